"""The fit that the options ask for, before any weights have judged it."""

from __future__ import annotations

import dataclasses
import math

from ...flow.approximation import Approximation
from ..context import Context, Fit
from ..families import family_of
from ..weights.assessment import pilot
from . import growth, warping
from .descent import refine
from .starts import find_modes

_MAX_STEIN_FALLBACK_DIM = 30


def first_fit(context: Context, warm: Approximation | Fit | None) -> Fit:
    """`warm` is a density to start from, or a Gaussian that has been fitted already."""
    fit = _resumed(context, warm) if isinstance(warm, Approximation) else warm
    if fit is None or not fit.converged:
        fit = _modes(context)
    elif not context.history:
        context.record("flow", fit.free_energy, fit.approximation)
    if fit.is_usable and isinstance(context.options.num_components, int):
        fit = _fill(context, fit, context.options.num_components)
    if fit.is_usable and context.options.layers:
        fit = _given_transform(context, fit)
    return fit


def _resumed(context: Context, start: Approximation) -> Fit:
    _centre_angles(context, start)
    return polish(context, start, steps=60)


def _centre_angles(context: Context, approximation: Approximation) -> None:
    """Put the seam of each angle opposite its mass."""
    heaviest = approximation.means[approximation.weights.argmax()]
    context.target.centres = heaviest[context.target.periodic]


def _modes(context: Context) -> Fit:
    target = context.target
    fit = _polished_modes(context)
    if target.periodic.any():
        _centre_angles(context, fit.approximation)
        fit = _polished_modes(context)
    broken = target.nan_gradients.any() or not math.isfinite(fit.free_energy)
    can_switch = context.options.estimator == "auto" and context.options.quadrature == "auto"
    small = not context.family.has_own_nodes and target.dim <= _MAX_STEIN_FALLBACK_DIM
    if broken and context.order and can_switch and small:
        context.order = 0
        fit = _polished_modes(context)
    elif target.nan_gradients.any():
        context.nan_gradients = target.nan_gradients.copy()
    return fit


def _polished_modes(context: Context) -> Fit:
    found, wanted = find_modes(context), context.options.num_components
    if not found.is_usable:
        return found
    context.target.nan_gradients[:] = False  # far from the mass, overflow makes them anyway
    base = found.approximation.base
    if isinstance(wanted, int):
        base = growth.heaviest(base, wanted)
    fit = polish(context, Approximation(context.family.adopt(base, context.rng)))
    return fit if math.isfinite(fit.free_energy) else found._replace(converged=False)


def polish(context: Context, start: Approximation, stage: str = "flow", steps: int = 200) -> Fit:
    tolerance = 1e-3 if context.options.correction is None else 5e-3
    dim = start.base.dim
    if family_of(start.base).is_noisy:
        fit = refine(context, stage, start, tolerance * max(1.0, dim / 10), min(steps, 80))
        if not fit.runaway:  # short steps average out the noise of the nodes
            calm = refine(context, stage, fit.approximation, math.inf, 8, max_step=0.3)
            fit = calm._replace(converged=fit.converged)
    else:
        fit = refine(context, stage, start, tolerance * max(1.0, dim / 10), steps)
    if context.options.num_components != "auto" or fit.runaway:
        return fit
    base = growth.simplify(fit.approximation.base)
    return fit._replace(approximation=dataclasses.replace(fit.approximation, base=base))


def _fill(context: Context, fit: Fit, count: int) -> Fit:
    """Exactly `count` components. Overshooting and merging back evens out their places."""
    if fit.approximation.base.num_components == count:
        return fit
    peak = count + (min(count + 2, 8) if context.target.dim <= growth.MAX_DIM else 0)
    while (present := fit.approximation.base.num_components) < peak:
        more = min(peak - present, max(3, present))
        grown = growth.add_components(context, fit.approximation, pilot(context, fit), more)
        fit = refine(context, "growth", grown, 1e-3, 20)
    start = dataclasses.replace(
        fit.approximation, base=growth.simplify(fit.approximation.base, count)
    )
    return refine(context, "growth", start, 2e-5 * start.base.dim**2, 400)


def _given_transform(context: Context, fit: Fit) -> Fit:
    start, layers = fit.approximation, context.options.layers
    if start.transform is None:
        maps = [layer.identity(start.base.dim, context.rng) for layer in layers]
        start = warping.framed(start.base, maps)
    return warping.fit_transform(context, start, [layer.gamma for layer in layers], thorough=True)
