"""Other modes that lie one simple change away from a known one.

Random starts seldom find a mode whose basin is a sliver, or one of many copies. Without these
moves, which form a variable neighbourhood search (Mladenovic and Hansen, 1997), a fit with a
spike-and-slab prior or a factor's sign is wrong, and passes every check.

- A mirror image flips some signs, as a product of loadings and scores allows.
- One coordinate takes a value from its prior, which may hold a spike or lie past a bound.
- An angle that has stopped at the seam of its turn goes on from the other side.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...families import conditional_sds, family_of
from ...flow.angles import wrapped
from ...flow.mixture import Mixture
from ...target import Target
from .basins import APART, BARRIER, NEGLIGIBLE, lie_in_any, same_mode

_FALL = APART / 2  # nats by which the mode's own Gaussian must fall at a mirror image


class NeighboursTuning(NamedTuple):
    """Which changes are tried, and which results count.

    Attributes:
        short_axis: The longest axis of a site whose slices, such as factors, are flipped one by
            one.
        max_blocks: The most sites and slices that are flipped.
        max_elements: A bound on the points of one kind times their dimension.
        prior_draws: The values tried in each coordinate. They come within a twelfth of a turn of
            most angles.
        followed_sds: The move up to which the other coordinates follow the one that is moved.
        image_rise: The share of the Gaussian's own fall by which the posterior may fall at a mirror
            image.
        max_tested: The points that are tested for a barrier on the way to them.
        max_neighbours: The most that are returned.
    """

    short_axis: int = 12
    max_blocks: int = 64
    max_elements: int = 1 << 21
    prior_draws: int = 16
    followed_sds: float = 10.0
    image_rise: float = 0.1
    max_tested: int = 32
    max_neighbours: int = 8


def neighbours(
    target: Target, mode: Mixture, known: np.ndarray, tuning: NeighboursTuning
) -> np.ndarray:
    """Points, (n, d), near a one-component mixture and in other modes than those of `known`.

    They lie apart from each other, and those of least potential come first.
    """
    points, rises = _in_other_modes(target, mode, tuning)
    points = points[np.argsort(rises)[: np.isfinite(rises).sum()]]
    kept: list[np.ndarray] = []
    for point in points[~lie_in_any(target, known, points)]:
        offsets = mode.scale_factors.solve(np.reshape(kept, (-1, target.dim)) - point)
        if len(kept) < tuning.max_neighbours and ((offsets**2).sum(-1) > APART + target.dim).all():
            kept.append(point)
    return np.reshape(kept, (-1, target.dim))


def have_neighbours(target: Target, modes: Mixture, tuning: NeighboursTuning) -> np.ndarray:
    """Whether each of a batch of one-component mixtures has any."""
    return np.isfinite(_in_other_modes(target, modes, tuning)[1]).any(-1)


def _in_other_modes(
    target: Target, mode: Mixture, tuning: NeighboursTuning
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the rise of the potential at each, which is infinite unless it is a neighbour."""
    mean, none = mode.means, mode.means[..., :0, :]
    if target.has_solver:
        return none, none[..., 0]
    images = _mirror_images(target, mode, tuning)
    turned = wrapped(mean, target.periodic, target.centres) if target.periodic.any() else none
    points = np.concatenate([images, turned, _with_prior_values(target, mode, tuning)], -2)
    falls = (mode.whiten(points)[..., 0, :, :] ** 2).sum(-1) / 2
    potentials = target(np.concatenate([mean, points], -2), 0).value
    rises = potentials[..., 1:] - potentials[..., :1]

    is_image = np.arange(points.shape[-2]) < images.shape[-2]
    is_like_the_mode = (falls > _FALL) & (rises < tuning.image_rise * falls)
    is_dense = np.where(is_image, is_like_the_mode, rises < NEGLIGIBLE)
    surprises = np.where(is_dense & (falls - rises > BARRIER), falls - rises, 0)
    count = min(tuning.max_tested, np.count_nonzero(surprises, axis=-1).max())
    tested = np.argsort(-surprises)[..., :count]
    points = np.take_along_axis(points, tested[..., None], -2)
    rises = np.take_along_axis(np.where(surprises > 0, rises, np.inf), tested, -1)
    return points, np.where(same_mode(target, mean, points), np.inf, rises)


def _mirror_images(target: Target, mode: Mixture, tuning: NeighboursTuning) -> np.ndarray:
    """The mean with each block flipped, (..., n, d).

    Each comes again with every coordinate flipped that a Newton step would then flip.
    """
    mean, is_free = mode.means, ~(target.is_constrained | target.periodic)
    most = min(tuning.max_blocks, tuning.max_elements // target.dim)
    blocks = list(_blocks(target, tuning))[:most]
    flips = np.zeros((len(blocks), target.dim), bool)
    for own, block in zip(flips, blocks, strict=True):
        own[block] = is_free[block]
    points = np.where(flips, -mean, mean)
    if not (blocks and target.order):
        return points
    steps = target(points, 1).gradient * conditional_sds(mode) ** 2
    flips = flips | (is_free & (mean * (mean - steps) < 0))
    return np.concatenate([points, np.where(flips, -mean, mean)], -2)


def _blocks(target: Target, tuning: NeighboursTuning) -> Iterator[np.ndarray]:
    """The coordinates of each real site, and of its slices along short axes. Large sites first."""
    for site in sorted(target.sites, key=lambda site: -site.size):
        if site.size and not site.is_constrained:
            places = np.arange(site.part.start, site.part.stop).reshape(site.shape)
            yield places
            for axis, length in enumerate(site.shape):
                if 1 < length <= tuning.short_axis:
                    yield from np.moveaxis(places, axis, 0)


def _with_prior_values(target: Target, mode: Mixture, tuning: NeighboursTuning) -> np.ndarray:
    """The mean with one coordinate moved. On many rows only near values are worth a pass."""
    mean, dim = mode.means, target.dim
    if not family_of(mode).is_complete or tuning.prior_draws * dim**2 > tuning.max_elements:
        return mean[..., :0, :]
    covariance = mode.covariances[..., 0, :, :]
    values = target.prior_draws(np.arange(tuning.prior_draws))
    variances, moves = mode.scale_factors.variances(), values - mean
    is_near = moves**2 < tuning.followed_sds**2 * variances
    is_wanted = is_near if target.has_many_rows else np.isfinite(moves)
    rows, axes = np.nonzero(is_wanted.reshape(-1, *values.shape).any(0))
    following = (covariance / variances.mT)[..., axes, :]
    directions = np.where(is_near[..., rows, axes, None], following, np.eye(dim)[axes])
    return mean + moves[..., rows, axes, None] * directions
