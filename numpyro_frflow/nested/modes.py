"""Modes that a nested fit leaves out. It can take in those of its scales, and no others."""

from __future__ import annotations

import numpy as np

from ..fit.context import Fit, Search
from ..fit.modes.basins import BARRIER
from ..flow.approximation import Approximation
from ..flow.arrays import concatenate, put, select, take
from ..flow.mixture import Mixture
from .design_points import STEPS_FROM_A_GUESS, TOLERANCE, UNSETTLED, Knots, negative_elbos, settle
from .explore import MAX_LOST_MASS, shape
from .field import FieldFlow, Gaussians
from .interpolation import Interpolation
from .locate import locate
from .mixtures import DEPTH
from .transform import Nesting

_ELSEWHERE = 5.0  # nats by which a rival must beat what the fit expects of its place
_OTHER_SCALE = 4.0  # sds from each known mode, in some scale
_MAX_SCALE_MODES = 3  # each shapes the hubs anew

_FIRST = 5.0  # sds from the mean, just past where the knots of a fit end
# Each offset is so many times the last, but a step and the whole way have limits on a log scale.
_GROWTH, _MAX_STEP, _REACH = 1.5, 1.0, 6.0
_DEEP = 30.0  # nats; a valley that is deeper is not crossed
_STEPS = 6  # of the field's flow at each knot


def with_rivals(
    search: Search,
    flow: FieldFlow,
    fit: Fit,
    interpolation: Interpolation,
    others: Gaussians,
    sds: np.ndarray,
) -> Fit:
    """The fit with each further mode of its scales, from a scan of them or from `others`.

    Those are where other starts ended. `sds` are the hubs' conditional ones.
    """
    is_scale = search.target.is_constrained[flow.structure.pattern.hubs] | search.target.is_bare
    modes, scale_modes = _one_gaussian(fit.approximation.base), None

    def located(knot: Knots) -> tuple[Interpolation, Fit]:
        return locate(search, flow, knot, sds, check=lambda _: None)

    if fit.converged and fit.findings.lost_mass <= MAX_LOST_MASS:
        beyond = beyond_valleys(flow, interpolation, modes, is_scale)
        for index in range(len(beyond.negative_elbo)):
            knots = located(take(beyond, [index]))[0].knots
            others = concatenate([others, take(knots.gaussians, [knots.negative_elbo.argmin()])])

    while (pair := _best_rival(flow, fit, others)) is not None:
        places = flow.structure.join(pair.gaussians.hubs, pair.gaussians.means[:, None])[:, 0]
        scores = np.abs(pair.gaussians.hubs[1] - modes.means) / np.sqrt(modes.roots.variances())
        if not (scores[:, is_scale] > _OTHER_SCALE).any(1).all():
            return fit.noting(rival=places, scale_modes=scale_modes)
        (more, other), scale_modes = located(take(pair, [1])), places
        if not other.converged or modes.num_components == _MAX_SCALE_MODES:
            return fit.noting(rival=places, scale_modes=scale_modes)
        modes = Mixture.even(*concatenate([modes[1:], other.approximation.base[1:]]))
        both = Interpolation.of(flow, concatenate([interpolation.knots, more.knots]), modes)
        fit, interpolation = shape(
            search, flow, both, other._replace(approximation=Approximation(modes))
        )
    return fit.noting(scale_modes=scale_modes)


def _one_gaussian(hubs: Mixture) -> Mixture:
    """With the means and sds of a mixture."""
    mean, sds = hubs.moments()
    return Mixture.even(mean[None], np.diag(sds))


def _best_rival(flow: FieldFlow, fit: Fit, others: Gaussians) -> Knots | None:
    """Flow the field on from each of `others`, at its own hubs and at the fit's.

    Returns the knot of the fit and that of the best rival, if one has mass where the fit has none.
    """
    if not len(others.hubs):
        return None
    fitted = fit.approximation
    nesting, centre = fitted.transform, fitted.base.heaviest().means
    assert isinstance(nesting, Nesting)
    own = nesting.gaussians(nesting.given(centre))
    starts = [own, others, others._replace(hubs=centre.repeat(len(others.hubs), 0))]
    knots = settle(flow, concatenate(starts), TOLERANCE, STEPS_FROM_A_GUESS)

    ends, negative_elbo, speed, _ = knots
    given = nesting.given(ends.hubs)
    offsets = ends.means - nesting.gaussians(given).means
    surprise = (given.root.solve(offsets[:, None]) ** 2).sum((1, 2)) / 2
    log_fit = fit.proposal.log_prob(ends.hubs)
    behind, expected = negative_elbo - negative_elbo[0], log_fit[0] - log_fit + surprise
    is_rival = (behind < DEPTH) & (expected > np.maximum(behind, 0) + _ELSEWHERE + speed)
    return take(knots, [0, np.where(is_rival, behind, np.inf).argmin()]) if is_rival.any() else None


def beyond_valleys(
    flow: FieldFlow, interpolation: Interpolation, hubs: Mixture, is_scale: np.ndarray
) -> Knots:
    """For each side of each scale that has a valley, the best knot beyond it.

    `hubs` is their fitted density, and `is_scale` says which of them are followed.
    """
    (mean, sds), knots, nesting = hubs.moments(), interpolation.knots, interpolation.nesting
    directions = np.vstack([np.eye(hubs.dim)[is_scale], -np.eye(hubs.dim)[is_scale]])
    offsets = np.minimum(_FIRST * np.abs(directions) @ sds, _REACH)
    last, best = (
        take(knots, np.full(len(offsets), knots.negative_elbo.argmin())) for _ in range(2)
    )
    floor, crests = knots.negative_elbo.min(), last.negative_elbo.copy()
    best.negative_elbo[:] = np.inf
    active = np.arange(len(offsets))
    while len(active):
        places = mean + offsets[active, None] * directions[active]
        moved = take(last.gaussians, active)._replace(hubs=places)
        foreseen = nesting.gaussians(nesting.given(places))
        is_better = negative_elbos(flow, foreseen) < negative_elbos(flow, moved)
        fresh = settle(flow, select(is_better, foreseen, moved), UNSETTLED, _STEPS)

        levels = fresh.negative_elbo
        is_best = (levels < crests[active] - BARRIER) & (levels < best.negative_elbo[active])
        put(best, active[is_best], take(fresh, is_best))
        put(last, active, fresh)
        crests[active] = np.maximum(crests[active], levels)
        goes_on = (is_best | (levels < floor + _DEEP)) & (offsets[active] < _REACH)
        active, offsets = active[goes_on], np.minimum(_GROWTH * offsets, offsets + _MAX_STEP)
    return take(best, np.isfinite(best.negative_elbo))
