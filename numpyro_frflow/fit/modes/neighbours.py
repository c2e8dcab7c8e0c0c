"""Other modes that lie one simple change away from a known one.

- A mirror image flips some signs, as a product of loadings and scores allows.
- One coordinate takes a value from its prior, which may hold a spike or lie past a bound.
- An angle that has stopped at the seam of its turn goes on from the other side.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...families import conditional_sds, family_of
from ...flow.angles import wrapped
from ...flow.mixture import Mixture
from ...target import Target
from .basins import APART, BARRIER, NEGLIGIBLE, lie_in_any, same_mode

_SHORT_AXIS = 12  # the most factors, say, of which each is flipped alone
_MAX_BLOCKS, _MAX_ELEMENTS = 64, 1 << 21
_FALL = APART / 2  # nats by which the mode's own Gaussian must fall at a mirror image
_HARDLY = 0.1  # of that fall, by which the posterior may

_PRIOR_DRAWS = 16  # for each coordinate; they come within a twelfth of a turn of most angles
_FOLLOWED = 10.0  # sds, up to which the other coordinates follow the one that is moved
_MAX_TESTED, _MAX_NEIGHBOURS = 32, 8


def neighbours(target: Target, mode: Mixture, known: np.ndarray) -> np.ndarray:
    """Points, (n, d), near a one-component mixture and in other modes than those of `known`.

    They lie apart from each other, and those of least potential come first.
    """
    points, rises = _in_other_modes(target, mode)
    points = points[np.argsort(rises)[: np.isfinite(rises).sum()]]
    kept: list[np.ndarray] = []
    for point in points[~lie_in_any(target, known, points)]:
        offsets = mode.scale_factors.solve(np.reshape(kept, (-1, target.dim)) - point)
        if len(kept) < _MAX_NEIGHBOURS and ((offsets**2).sum(-1) > APART + target.dim).all():
            kept.append(point)
    return np.reshape(kept, (-1, target.dim))


def have_neighbours(target: Target, modes: Mixture) -> np.ndarray:
    """Whether each of a batch of one-component mixtures has any."""
    return np.isfinite(_in_other_modes(target, modes)[1]).any(-1)


def _in_other_modes(target: Target, mode: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the rise of the potential at each, which is infinite unless it is a neighbour."""
    mean, none = mode.means, mode.means[..., :0, :]
    if target.has_solver:
        return none, none[..., 0]
    images = _mirror_images(target, mode)
    turned = wrapped(mean, target.periodic, target.centres) if target.periodic.any() else none
    points = np.concatenate([images, turned, _with_prior_values(target, mode)], -2)
    falls = (mode.whiten(points)[..., 0, :, :] ** 2).sum(-1) / 2
    potentials = target(np.concatenate([mean, points], -2), 0).value
    rises = potentials[..., 1:] - potentials[..., :1]

    is_image = np.arange(points.shape[-2]) < images.shape[-2]
    is_dense = np.where(is_image, (falls > _FALL) & (rises < _HARDLY * falls), rises < NEGLIGIBLE)
    surprises = np.where(is_dense & (falls - rises > BARRIER), falls - rises, 0)
    count = min(_MAX_TESTED, np.count_nonzero(surprises, axis=-1).max())
    tested = np.argsort(-surprises)[..., :count]
    points = np.take_along_axis(points, tested[..., None], -2)
    rises = np.take_along_axis(np.where(surprises > 0, rises, np.inf), tested, -1)
    return points, np.where(same_mode(target, mean, points), np.inf, rises)


def _mirror_images(target: Target, mode: Mixture) -> np.ndarray:
    """The mean with each block flipped, (..., n, d).

    Each comes again with every coordinate flipped that a Newton step would then flip.
    """
    mean, is_free = mode.means, ~(target.is_constrained | target.periodic)
    blocks = list(_blocks(target))[: min(_MAX_BLOCKS, _MAX_ELEMENTS // target.dim)]
    flips = np.zeros((len(blocks), target.dim), bool)
    for own, block in zip(flips, blocks, strict=True):
        own[block] = is_free[block]
    points = np.where(flips, -mean, mean)
    if not (blocks and target.order):
        return points
    steps = target(points, 1).gradient * conditional_sds(mode) ** 2
    flips = flips | (is_free & (mean * (mean - steps) < 0))
    return np.concatenate([points, np.where(flips, -mean, mean)], -2)


def _blocks(target: Target) -> Iterator[np.ndarray]:
    """The coordinates of each real site, and of its slices along short axes. Large sites first."""
    for site in sorted(target.sites, key=lambda site: -site.size):
        if site.size and not site.is_constrained:
            places = np.arange(site.part.start, site.part.stop).reshape(site.shape)
            yield places
            for axis, length in enumerate(site.shape):
                if 1 < length <= _SHORT_AXIS:
                    yield from np.moveaxis(places, axis, 0)


def _with_prior_values(target: Target, mode: Mixture) -> np.ndarray:
    """The mean with one coordinate moved. On many rows only near values are worth a pass."""
    mean, dim = mode.means, target.dim
    if not family_of(mode).is_complete or _PRIOR_DRAWS * dim**2 > _MAX_ELEMENTS:
        return mean[..., :0, :]
    covariance, values = mode.covariances[..., 0, :, :], target.prior_draws(np.arange(_PRIOR_DRAWS))
    variances, moves = mode.scale_factors.variances(), values - mean
    is_near = moves**2 < _FOLLOWED**2 * variances
    is_wanted = is_near if target.has_many_rows else np.isfinite(moves)
    rows, axes = np.nonzero(is_wanted.reshape(-1, *values.shape).any(0))
    following = (covariance / variances.mT)[..., axes, :]
    directions = np.where(is_near[..., rows, axes, None], following, np.eye(dim)[axes])
    return mean + moves[..., rows, axes, None] * directions
