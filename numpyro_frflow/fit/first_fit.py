"""The fit that the options ask for, before any weights have judged it."""

from __future__ import annotations

import math

import numpy as np

from ..flow.approximation import Approximation, is_nested
from ..flow.arrays import Array
from ..flow.estimators import ValueAndGrad
from ..importance.gate import pilot
from . import transforms
from .context import AssessedFit, Fit, Search, assess
from .growth import polish, with_components
from .modes.restarts import restarts_agree
from .modes.search import Modes, find_modes

_RESUME_STEPS = 60  # a last fit that needs more is no better than a fresh start
_MAX_STEIN_FALLBACK_DIM = 30  # the Stein form's nodes grow as d^2
_MIN_ESS_FOR_A_CENTRE = 20  # it need only lie in the right half of the turn


def first_fit(
    search: Search, warm: Approximation | Fit | None, earlier: Modes | None = None
) -> AssessedFit:
    """`warm` is a density to start from, or a Gaussian that has been fitted already.

    Failing that, it searches for modes, and goes on from the `earlier` ones.
    """
    if isinstance(warm, Approximation) and is_nested(warm):
        warm = None
    elif isinstance(warm, Approximation):
        search = _centred(search, warm)
        warm = polish(search, warm, steps=_RESUME_STEPS)
    elif warm is not None:
        search.journal.record("flow", warm.negative_elbo, warm.approximation)
    if warm is not None and warm.converged and restarts_agree(search, warm):
        fit = warm
    else:
        search, fit = _from_starts(search, earlier)
    findings, options = fit.findings, search.options
    if fit.is_usable and isinstance(options.num_components, int):
        fit = with_components(search, fit, options.num_components)
    if fit.is_usable and options.layers:
        fit = _with_given_transform(search, fit.approximation)
    return assess(search, fit._replace(findings=findings))


def _from_starts(search: Search, earlier: Modes | None) -> tuple[Search, Fit]:
    """The search on the target as it was fitted, and the fit."""
    if search.target.periodic.any():
        rough = _polished_modes(search, earlier, is_thorough=False)
        search, earlier = _centred_by_weights(search, rough), None
    fit = _polished_modes(search, earlier)
    is_broken = fit.findings.nan_gradients is not None or not math.isfinite(fit.negative_elbo)
    if is_broken and _can_do_without_gradient(search):
        search = search.on_target_with(order=0)
        fit = _polished_modes(search)
    return search, fit


def _centred(search: Search, approximation: Approximation) -> Search:
    """With the seam of each angle opposite its mass."""
    heaviest = approximation.means[approximation.weights.argmax()]
    return search.on_target_with(centres=heaviest[search.target.periodic])


def _centred_by_weights(search: Search, fit: Fit) -> Search:
    """Mass that lay on the seam is in two parts, and a Gaussian over both has its mean opposite."""
    proposals = pilot(search.target, fit.proposal, search.rng)
    if proposals.ess < _MIN_ESS_FOR_A_CENTRE:
        return _centred(search, fit.approximation)
    turns = np.exp(1j * proposals.points[:, search.target.periodic])
    return search.on_target_with(centres=np.angle(proposals.weights @ turns))


def _can_do_without_gradient(search: Search) -> bool:
    target, options = search.target, search.options
    is_free = options.estimator == options.quadrature == "auto" and not search.family.has_own_nodes
    return is_free and target.order > 0 and target.dim <= _MAX_STEIN_FALLBACK_DIM


def _polished_modes(search: Search, earlier: Modes | None = None, is_thorough: bool = True) -> Fit:
    watch = _NanWatch(search)
    modes = find_modes(watch.search, earlier, is_thorough)
    fit = modes.fit(search)
    wanted = search.options.num_components
    left_out = modes.beyond(wanted) if fit.is_usable and isinstance(wanted, int) else None
    if fit.is_usable:
        watch = _NanWatch(search)  # afresh, since far from the mass overflow makes NaN anyway
        fit = _polished(watch.search, fit)
    nan_gradients = watch.seen if watch.seen.any() else None
    return fit.noting(more_modes=modes.doubts, left_out=left_out, nan_gradients=nan_gradients)


def _polished(search: Search, modes: Fit) -> Fit:
    base, wanted = modes.approximation.base, search.options.num_components
    if isinstance(wanted, int):
        base = base.heaviest(wanted)
    fit = polish(search, Approximation(search.family.adopt(base, search.rng)))
    return fit if math.isfinite(fit.negative_elbo) else modes._replace(converged=False)


def _with_given_transform(search: Search, start: Approximation) -> Fit:
    layers = search.options.layers
    search.journal.announce("transform")
    if start.transform is None:
        maps = [layer.identity(start.base.dim, search.rng) for layer in layers]
        start = transforms.framed(start.base, maps)
    return transforms.fit_transform(search, start, [layer.gamma for layer in layers], thorough=True)


class _NanWatch:
    """Its `search` notes the coordinates in which a gradient is NaN at a finite density."""

    def __init__(self, search: Search) -> None:
        self._potential, self.seen = search.target.potential, np.zeros(search.target.dim, bool)
        self.search = search.on_target_with(potential=self._watched)

    def _watched(self, points: Array, order: int) -> ValueAndGrad:
        found = self._potential(points, order)
        if found.gradient is not None and np.isnan(found.gradient).any():
            self.seen |= np.isnan(found.gradient[np.isfinite(found.value)]).any(0)
        return found
