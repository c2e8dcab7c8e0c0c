"""Test a fit that was found without a search, by whether new starts end in its modes.

A refit, Newton's method and a batch of data sets each begin in one basin, and would never see that
other data have moved the mass to another. This is the first round of the search, by the cheapest
descent that suits the target. If it leads anywhere else, the whole search follows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from ...flow.arrays import take
from ...flow.mixture import Mixture
from ...target import Target
from ..context import Context, Fit
from ..lbfgs import Place, in_lockstep, minimise
from .basins import NEGLIGIBLE, lie_in_any, lie_inside
from .flows import flow_from
from .neighbours import have_neighbours, neighbours
from .peaks import descend_to_peaks, may_seek_peaks
from .search import first_count, peaks_from
from .starts import draw_starts, finite_points, first_points, screen

_BATCH_POINTS = 16  # for each data set: one block of its compiled potential
_POINTS_ON_MANY_ROWS, _PASSES = 7, 80  # and gradients for each, where ten to sixty are usual
# So many may be lost, if they are so many nats a row behind. Far out, rounding stalls some.
_MAX_LOST, _LOST = 2, 0.1


def ends_agree(
    target: Target,
    means: Float[np.ndarray, "*batch K d"],
    ends: Float[np.ndarray, "*batch n d"],
    is_counted: Bool[np.ndarray, "*batch n"] | np.bool = np.True_,
) -> Bool[np.ndarray, "*batch"]:
    """Whether each end that counts lies in the mode of one of the means."""
    return (lie_in_any(target, means, ends) | ~is_counted).all(-1)


def restarts_agree(context: Context, fit: Fit) -> bool:
    """Whether new starts, and the neighbours of its heaviest component, all lie in its modes."""
    target, mixture = context.target, fit.approximation.mixture
    if len(neighbours(target, mixture.heaviest(), mixture.means, context.tuning.neighbours)):
        return False
    if may_seek_peaks(target) and target.has_many_rows and mixture.num_components == 1:
        return _agree_on_many_rows(context, mixture)
    return bool(ends_agree(target, mixture.means, _ends_of_restarts(context, fit)))


def restarts_agree_in_batch(
    context: Context, targets: Callable[[np.ndarray], Target], gaussians: Mixture
) -> np.ndarray:
    """`restarts_agree` for each of a batch of one-component mixtures.

    `targets(places)` is the target of some of them.
    """
    count = len(gaussians.means)
    whole = targets(np.arange(count))
    agree = ~have_neighbours(whole, gaussians, context.tuning.neighbours)
    if not may_seek_peaks(context.target):
        return agree
    points = np.tile(first_points(context.target, _BATCH_POINTS, context.rng), (count, 1, 1))
    ends = descend_to_peaks(context.target, targets, points)
    return agree & ends_agree(whole, gaussians.means, ends.point, ends.converged)


def _ends_of_restarts(context: Context, fit: Fit) -> np.ndarray:
    """Where new starts end, (n, d), by the cheapest descent that suits the target.

    Its steps are not those of the fit.
    """
    target = context.target
    if may_seek_peaks(target):
        peaks = peaks_from(context, first_count(target, context.tuning.search)).outcome
        means = peaks.mixture.means[:, 0]
        potentials = target(np.vstack([fit.approximation.mixture.heaviest().means, means]), 0).value
        # The neck of a funnel is denser than its mass, and is no sign of other modes.
        has_no_mass = peaks.negative_elbo > fit.negative_elbo + NEGLIGIBLE
        is_neck = has_no_mass & (potentials[1:] < potentials[0])
        return means[~is_neck]
    if target.order and not target.has_solver:
        return screen(context, stage=None).means
    ends = flow_from(context, draw_starts(context), stage=None).outcome
    return ends.mixture.means[ends.converged, 0]


def _agree_on_many_rows(context: Context, gaussian: Mixture) -> bool:
    """`restarts_agree` by L-BFGS, which takes few passes over the data.

    A descent that stops on the way must be well behind, and in the same mode.
    """
    target = context.target
    scale_factor = take(gaussian.scale_factors, 0)
    floor = target(gaussian.means, 0).value[0]
    lost = 0

    def has_arrived(place: Place) -> bool:
        return bool(lie_inside(gaussian, place.point[None])[0])

    def is_done(path: Sequence[Place]) -> bool:
        return has_arrived(path[-1]) or len(path) >= _PASSES

    def descend(start: np.ndarray, target: Target) -> Place:
        half_way = np.linalg.norm(gaussian.whiten(start[None])) / 2
        return minimise(target, start, scale_factor.scaled(half_way), floor, is_done)

    starts = finite_points(target, _POINTS_ON_MANY_ROWS, context.rng)
    for end in in_lockstep(target, [partial(descend, start) for start in starts]):
        if has_arrived(end):
            continue
        if end.potential < floor + NEGLIGIBLE * target.dim:
            return False
        if not ends_agree(target, gaussian.means, end.point[None]):
            lost += 1
            if lost > _MAX_LOST or end.potential < floor + _LOST * target.rows:
                return False
    return True
