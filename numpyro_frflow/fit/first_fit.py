"""The first plain fit, from the modes or from a given density, before weights have steered it."""

from __future__ import annotations

import math

import numpy as np

from ..flow.approximation import Approximation, bijector_of
from . import transforms
from .context import AssessedFit, Context, Fit, assess
from .growth import converge, with_components
from .modes.search import Modes, find_modes
from .nan_gradients import NanWatch

_RESUME_STEPS = 60  # a last fit that needs more is no better than a fresh start
_MAX_STEIN_FALLBACK_DIM = 32  # the Stein form's nodes grow as d^2
_MIN_ESS_FOR_A_CENTRE = 20  # it need only lie in the right half of the turn


def flow_on(context: Context, warm: Approximation | Fit) -> tuple[Context, Fit]:
    """The context with its angles centred, and the fit that a plain density flows to.

    A Gaussian that has been fitted already stays as it is.
    """
    if isinstance(warm, Fit):
        context.history.record("flow", warm.negative_elbo, warm.approximation)
        return context, warm
    context = _centred(context, warm)
    return context, converge(context, warm, steps=_RESUME_STEPS)


def with_angles_centred(context: Context, earlier: Modes | None) -> Context:
    """The context with the seam of each angle opposite the mass of a rough fit."""
    return _centred_by_weights(context, fit_to_modes(context, earlier, is_thorough=False))


def in_asked_form(context: Context, fit: Fit) -> AssessedFit:
    """The fit with the components and maps that the options ask for, and its first proposals."""
    findings, options = fit.findings, context.options
    if fit.is_usable and isinstance(options.num_components, int):
        fit = with_components(context, fit, options.num_components)
    if fit.is_usable and options.layers:
        fit = _with_given_transform(context, fit.approximation)
    return assess(context, fit._replace(findings=findings))


def _centred(context: Context, approximation: Approximation) -> Context:
    """The context with the seam of each angle opposite the heaviest component."""
    heaviest = approximation.means[approximation.weights.argmax()]
    return context.on_target_with(centres=heaviest[context.target.periodic])


def _centred_by_weights(context: Context, fit: Fit) -> Context:
    """The same, by the weighted proposals of a fit.

    Mass that lay on the seam is in two parts, and a Gaussian over both has its mean opposite.
    """
    proposals = context.pilot(fit)
    if proposals.ess < _MIN_ESS_FOR_A_CENTRE:
        return _centred(context, fit.approximation)
    turns = np.exp(1j * proposals.points[:, context.target.periodic])
    return context.on_target_with(centres=np.angle(proposals.weights @ turns))


def can_do_without_gradient(context: Context) -> bool:
    """Whether the Stein form, which needs none, is allowed and affordable."""
    target, options = context.target, context.options
    is_free = options.estimator == options.quadrature == "auto" and not context.family.has_own_nodes
    return is_free and target.order > 0 and target.dim <= _MAX_STEIN_FALLBACK_DIM


def fit_to_modes(context: Context, earlier: Modes | None, is_thorough: bool = True) -> Fit:
    """A component in each mode, flowed to convergence, with what the search has left out.

    The search goes on from any `earlier` modes.
    """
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
