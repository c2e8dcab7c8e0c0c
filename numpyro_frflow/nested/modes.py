"""Modes that a nested fit leaves out. It can take in those of its scales, and no others."""

from __future__ import annotations

import numpy as np

from ..fit.context import Context, Fit
from ..fit.modes.basins import BARRIER
from ..flow.approximation import Approximation
from ..flow.arrays import concatenate, put, select, take
from ..flow.mixture import Mixture
from .design_points import (
    STEPS_FROM_A_GUESS,
    TOLERANCE,
    UNCONVERGED,
    DesignPoints,
    converge_field,
    negative_elbos,
)
from .explore import MAX_LOST_MASS, explore
from .field import FieldFlow, Gaussians
from .interpolation import Interpolation
from .locate import locate
from .mixtures import DEPTH
from .transform import Nesting

_ELSEWHERE = 5.0  # nats by which a second mode must beat what the fit expects of its place
_OTHER_SCALE = 4.0  # sds from each known mode, in some scale
_MAX_SCALE_MODES = 3  # each shapes the hyperparameters anew

_FIRST = 5.0  # sds from the mean, just past where the design points of a fit end
# Each offset is so many times the last, but a step and the whole way have limits on a log scale.
_GROWTH, _MAX_STEP, _REACH = 1.5, 1.0, 6.0
_DEEP = 30.0  # nats; a valley that is deeper is not crossed
_STEPS = 6  # of the field's flow at each design point


def with_other_modes(
    context: Context,
    flow: FieldFlow,
    fit: Fit,
    interpolation: Interpolation,
    others: Gaussians,
    sds: np.ndarray,
) -> Fit:
    """The fit with each further mode of its scales, from a scan of them or from `others`.

    Those are where other starts ended. `sds` are the hyperparameters' conditional ones.
    """
    target = context.target
    is_scale = target.is_constrained[flow.structure.hyperparameters] | target.is_bare
    modes, scale_modes = _one_gaussian(fit.approximation.base), None

    def located(design_point: DesignPoints) -> tuple[Interpolation, Fit]:
        return locate(context, flow, design_point, sds, check=lambda _: None)

    if fit.converged and fit.findings.lost_mass <= MAX_LOST_MASS:
        beyond = beyond_valleys(flow, interpolation, modes, is_scale)
        for index in range(len(beyond.negative_elbo)):
            design_points = located(take(beyond, [index]))[0].design_points
            others = concatenate(
                [others, take(design_points.gaussians, [design_points.negative_elbo.argmin()])]
            )

    while (pair := _best_other_mode(flow, fit, others)) is not None:
        hyperparameters, means, _ = pair.gaussians
        places = flow.structure.join(hyperparameters, means[:, None])[:, 0]
        offsets = np.abs(hyperparameters[1] - modes.means)
        scores = offsets / np.sqrt(modes.scale_factors.variances())
        if not (scores[:, is_scale] > _OTHER_SCALE).any(1).all():
            return fit.noting(second_mode=places, scale_modes=scale_modes)
        (more, other), scale_modes = located(take(pair, [1])), places
        if not other.converged or modes.num_components == _MAX_SCALE_MODES:
            return fit.noting(second_mode=places, scale_modes=scale_modes)
        modes = Mixture.even(*concatenate([modes[1:], other.approximation.base[1:]]))
        both = Interpolation.of(
            flow, concatenate([interpolation.design_points, more.design_points]), modes
        )
        fit, interpolation = explore(
            context, flow, both, other._replace(approximation=Approximation(modes))
        )
    return fit.noting(scale_modes=scale_modes)


def _one_gaussian(hyperparameters: Mixture) -> Mixture:
    """A diagonal Gaussian with the means and sds of a mixture."""
    mean, sds = hyperparameters.moments()
    return Mixture.even(mean[None], np.diag(sds))


def _best_other_mode(flow: FieldFlow, fit: Fit, others: Gaussians) -> DesignPoints | None:
    """The design points of the fit and of the best mode that it lacks, or None.

    The field flows on from each of `others`, at its own hyperparameters and at the fit's.
    """
    if not len(others.hyperparameters):
        return None
    fitted = fit.approximation
    nesting, centre = fitted.transform, fitted.base.heaviest().means
    assert isinstance(nesting, Nesting)
    own = nesting.gaussians(nesting.given(centre))
    starts = [
        own,
        others,
        others._replace(hyperparameters=centre.repeat(len(others.hyperparameters), 0)),
    ]
    design_points = converge_field(flow, concatenate(starts), TOLERANCE, STEPS_FROM_A_GUESS)

    ends, negative_elbo, decrement, _ = design_points
    given = nesting.given(ends.hyperparameters)
    offsets = ends.means - nesting.gaussians(given).means
    surprise = (given.scale_factor.solve(offsets[:, None]) ** 2).sum((1, 2)) / 2
    log_fit = fit.proposal.log_prob(ends.hyperparameters)
    behind, expected = negative_elbo - negative_elbo[0], log_fit[0] - log_fit + surprise
    is_second_mode = (behind < DEPTH) & (expected > np.maximum(behind, 0) + _ELSEWHERE + decrement)
    if not is_second_mode.any():
        return None
    return take(design_points, [0, np.where(is_second_mode, behind, np.inf).argmin()])


def beyond_valleys(
    flow: FieldFlow, interpolation: Interpolation, hyperparameters: Mixture, is_scale: np.ndarray
) -> DesignPoints:
    """For each side of each scale that has a valley, the best design point beyond it.

    Starts seldom find such a mode, since with the field held a scale can hardly move.
    `hyperparameters` is their fitted density, and `is_scale` says which of them are followed.
    """
    mean, sds = hyperparameters.moments()
    design_points, nesting = interpolation.design_points, interpolation.nesting
    directions = np.vstack(
        [np.eye(hyperparameters.dim)[is_scale], -np.eye(hyperparameters.dim)[is_scale]]
    )
    offsets = np.minimum(_FIRST * np.abs(directions) @ sds, _REACH)
    last, best = (
        take(design_points, np.full(len(offsets), design_points.negative_elbo.argmin()))
        for _ in range(2)
    )
    floor, crests = design_points.negative_elbo.min(), last.negative_elbo.copy()
    best.negative_elbo[:] = np.inf
    active = np.arange(len(offsets))
    while len(active):
        places = mean + offsets[active, None] * directions[active]
        moved = take(last.gaussians, active)._replace(hyperparameters=places)
        foreseen = nesting.gaussians(nesting.given(places))
        is_better = negative_elbos(flow, foreseen) < negative_elbos(flow, moved)
        fresh = converge_field(flow, select(is_better, foreseen, moved), UNCONVERGED, _STEPS)

        levels = fresh.negative_elbo
        is_best = (levels < crests[active] - BARRIER) & (levels < best.negative_elbo[active])
        put(best, active[is_best], take(fresh, is_best))
        put(last, active, fresh)
        crests[active] = np.maximum(crests[active], levels)
        goes_on = (is_best | (levels < floor + _DEEP)) & (offsets[active] < _REACH)
        active, offsets = active[goes_on], np.minimum(_GROWTH * offsets, offsets + _MAX_STEP)
    return take(best, np.isfinite(best.negative_elbo))
