"""The fit that the options ask for, before any weights have steered it."""

from __future__ import annotations

import math

import numpy as np

from ..flow.approximation import Approximation, bijector_of, is_nested
from ..importance.gate import pilot
from . import transforms
from .context import AssessedFit, Context, Fit, assess
from .growth import converge, with_components
from .modes.restarts import restarts_agree
from .modes.search import Modes, find_modes
from .nan_gradients import NanWatch

_RESUME_STEPS = 60  # a last fit that needs more is no better than a fresh start
_MAX_STEIN_FALLBACK_DIM = 32  # the Stein form's nodes grow as d^2
_MIN_ESS_FOR_A_CENTRE = 20  # it need only lie in the right half of the turn


def first_fit(
    context: Context, warm: Approximation | Fit | None, earlier: Modes | None = None
) -> AssessedFit:
    """That fit, with its first proposals.

    `warm` is a density to start from, or a Gaussian that has been fitted already. Failing that, it
    searches for modes, and goes on from the `earlier` ones.
    """
    if isinstance(warm, Approximation) and is_nested(warm):
        warm = None
    elif isinstance(warm, Approximation):
        context = _centred(context, warm)
        warm = converge(context, warm, steps=_RESUME_STEPS)
    elif warm is not None:
        context.history.record("flow", warm.negative_elbo, warm.approximation)
    if warm is not None and warm.converged and restarts_agree(context, warm):
        fit = warm
    else:
        context, fit = _from_starts(context, earlier)
    findings, options = fit.findings, context.options
    if fit.is_usable and isinstance(options.num_components, int):
        fit = with_components(context, fit, options.num_components)
    if fit.is_usable and options.layers:
        fit = _with_given_transform(context, fit.approximation)
    return assess(context, fit._replace(findings=findings))


def _from_starts(context: Context, earlier: Modes | None) -> tuple[Context, Fit]:
    """The context with the target as it was fitted, and the fit."""
    if context.target.periodic.any():
        rough = _fit_to_modes(context, earlier, is_thorough=False)
        context, earlier = _centred_by_weights(context, rough), None
    fit = _fit_to_modes(context, earlier)
    is_broken = fit.findings.nan_gradients is not None or not math.isfinite(fit.negative_elbo)
    if is_broken and _can_do_without_gradient(context):
        context = context.on_target_with(order=0)
        fit = _fit_to_modes(context)
    return context, fit


def _centred(context: Context, approximation: Approximation) -> Context:
    """The context with the seam of each angle opposite the heaviest component."""
    heaviest = approximation.means[approximation.weights.argmax()]
    return context.on_target_with(centres=heaviest[context.target.periodic])


def _centred_by_weights(context: Context, fit: Fit) -> Context:
    """The same, by the weighted proposals of a fit.

    Mass that lay on the seam is in two parts, and a Gaussian over both has its mean opposite.
    """
    proposals = pilot(context.target, fit.proposal, context.rng)
    if proposals.ess < _MIN_ESS_FOR_A_CENTRE:
        return _centred(context, fit.approximation)
    turns = np.exp(1j * proposals.points[:, context.target.periodic])
    return context.on_target_with(centres=np.angle(proposals.weights @ turns))


def _can_do_without_gradient(context: Context) -> bool:
    target, options = context.target, context.options
    is_free = options.estimator == options.quadrature == "auto" and not context.family.has_own_nodes
    return is_free and target.order > 0 and target.dim <= _MAX_STEIN_FALLBACK_DIM


def _fit_to_modes(context: Context, earlier: Modes | None = None, is_thorough: bool = True) -> Fit:
    watch = NanWatch(context)
    modes = find_modes(watch.context, earlier, is_thorough)
    fit = modes.fit(context)
    if modes.nan_gradients is not None:
        return fit._replace(negative_elbo=math.inf).noting(nan_gradients=modes.nan_gradients)
    wanted = context.options.num_components
    left_out = modes.beyond(wanted) if fit.is_usable and isinstance(wanted, int) else None
    if fit.is_usable:
        watch = NanWatch(context)  # afresh, since far from the mass overflow makes NaN anyway
        fit = _converged(watch.context, fit)
    nan_gradients = watch.seen if watch.seen.any() else None
    return fit.noting(more_modes=modes.unfinished, left_out=left_out, nan_gradients=nan_gradients)


def _converged(context: Context, modes: Fit) -> Fit:
    base, wanted = modes.approximation.base, context.options.num_components
    if isinstance(wanted, int):
        base = base.heaviest(wanted)
    fit = converge(context, Approximation(context.family.adopt(base, context.rng)))
    return fit if math.isfinite(fit.negative_elbo) else modes._replace(converged=False)


def _with_given_transform(context: Context, start: Approximation) -> Fit:
    layers = context.options.layers
    context.history.announce("transform")
    bijector = bijector_of(start)
    if bijector is None or len(bijector.maps) != len(layers):  # as in a file of an older release
        maps = [layer.identity(start.base.dim, context.rng) for layer in layers]
        start = transforms.in_whitened_coordinates(start.mixture, maps)
    return transforms.fit_transform(context, start, [layer.gamma for layer in layers])
