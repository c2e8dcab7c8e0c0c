"""Look for mass far out along each coordinate, where few proposals or none would fall."""

from __future__ import annotations

from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import bfgs
from ..flow.arrays import Array, chunks, take
from ..flow.estimators import Potential, ValueAndGrad
from ..flow.mixture import HALF_LOG_TWO_PI, Mixture
from ..target import Target

_SIDES = np.array([[-1], [1]])

REACH = 10.0  # in sds, where no proposal falls
_MAX_FAR_VARIANCE = 0.003  # as a share; a tail holds about its density times the reach cubed
# On a straight line the other coordinates are out of place. That may cost half a nat each, and
# this much in all, which leaves a long tail with half of a Gaussian's rise.
_MAX_SLACK = 12.0

_PROFILE_REACH = 4.5  # in sds; a ridge that is cut short before that may move a quantile
# Of its places, in sds. Only in few dimensions can components line a ridge and leave a short gap.
_SPACING_FOR_EACH_DIM, _SPACINGS = 1 / 8, (0.25, 1.5)
_PROFILE_STEPS, _PROFILE_SCALE = 40, 3.0  # the second is in a component's sds, and errs wide
_NUDGE = 0.03  # in the same units, for a gradient by differences


def in_long_tails(
    target: Target,
    potential: Potential,
    mixture: Mixture,
    axes: Int[np.ndarray, " m"] | None = None,
) -> Float[np.ndarray, "n d"]:
    """A point in each tail of `potential` that goes on far beyond the mixture in a straight line.

    The `axes` are the watched ones by default. Under a solver there is no probe, since a far point
    may take very long.
    """
    axes = (target.watched if axes is None else axes)[: 0 if target.has_solver else None]
    found = [np.empty((0, target.dim))]
    for part in chunks(len(axes), 4 * mixture.means.size, at_least=1):
        points, holds_variance = far_out(potential, mixture, axes[part], REACH)
        found.append(points[holds_variance])
    return np.vstack(found)


def far_out(
    potential: Potential, mixture: Mixture, axes: Int[np.ndarray, " n"], reach: float
) -> tuple[Float[np.ndarray, "*batch 2 n d"], Bool[np.ndarray, "*batch 2 n"]]:
    """Points `reach` sds to either side along each axis, and whether some variance lies at each.

    They leave from the outermost component, and go at least half as many of its own sds. The other
    coordinates are held, or take their mean given this one, whichever is denser.
    """
    (mean, sds), held = mixture.moments(), np.arange(mixture.dim) == axes[:, None]
    outermost = (_SIDES * mixture.means[..., None, axes]).argmax(-3)
    origins, following, variances = _lines(mixture, outermost, axes)
    ends = mean[..., None, axes] + reach * _SIDES * sds[..., None, axes]
    lengths = ends - np.vecdot(origins, held)
    lengths = _SIDES * np.maximum(_SIDES * lengths, reach / 2 * np.sqrt(variances))
    directions = held, following / variances[..., None]
    points = np.stack([origins + lengths[..., None] * own for own in directions], axis=-2)

    potentials = np.nan_to_num(potential(points, 0).value, nan=np.inf)
    densest = np.take_along_axis(points, potentials.argmin(-1)[..., None, None], axis=-2)[..., 0, :]
    level = potential(mixture.means, 0).value.min(-1) + min(mixture.dim / 2, _MAX_SLACK)
    densities = np.exp(level[..., None, None] - potentials.min(-1))
    return densest, reach**3 * densities > _MAX_FAR_VARIANCE


def profile(
    target: Target, potential: Potential, mixture: Mixture, axes: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The crest of a ridge, however it bends, with a coordinate held at each place of a grid.

    Returns the points, their potentials, and the log volumes that turn a density there into the
    coordinate's marginal one, for each of its sds. That is Laplace's approximation (Tierney and
    Kadane, 1986), with the shape of the component that is nearest to that place.
    """
    mean, sds = mixture.moments()
    reaches = np.arange(_PROFILE_REACH, 0, -np.clip(_SPACING_FOR_EACH_DIM * len(mean), *_SPACINGS))
    places = mean[axes] + (_SIDES * reaches).reshape(-1, 1) * sds[axes]
    offsets = places - mixture.means[:, None, axes]
    labels = (offsets**2 / mixture.scale_factors.variances()[:, None, axes]).argmin(0)
    origins, following, variances = _lines(mixture, labels, axes)
    lengths = np.take_along_axis(offsets, labels[None], axis=0)[0] / variances
    starts = (origins + lengths[..., None] * following).reshape(-1, 1, mixture.dim)
    scale_factors = take(mixture.scale_factors.dense(), labels.ravel())
    rows = np.arange(labels.size)
    normals = scale_factors.matrix[rows, np.resize(axes, labels.size), None]
    normals = normals / np.sqrt(variances).reshape(-1, 1, 1)
    # Each moves in the whitened coordinates of its component, with its own axis projected out.
    bases = scale_factors.matrix - scale_factors.matrix @ normals.mT @ normals

    def potentials(groups: np.ndarray) -> Potential:
        return partial(_within, potential, target.order > 0, starts[groups], bases[groups])

    scales = np.full(mixture.dim, _PROFILE_SCALE)
    ends = bfgs.minimise(potentials, 0 * starts, scales, _PROFILE_STEPS, target.precision)
    stretches = np.log(sds[axes] / np.sqrt(variances)).ravel()
    log_volumes = scale_factors.log_det() + (mixture.dim - 1) * HALF_LOG_TWO_PI + stretches
    return (starts + ends.point @ bases.mT)[:, 0], ends.potential[:, 0], log_volumes


def _within(
    potential: Potential,
    has_gradient: bool,
    starts: np.ndarray,
    bases: np.ndarray,
    z: Array,
    order: int,
) -> ValueAndGrad:
    """The potential at start + basis z, and its gradient in z."""
    points = starts + z @ bases.mT
    value, gradient, _ = potential(points, int(has_gradient))
    if gradient is not None:
        return ValueAndGrad(value, gradient @ bases)
    ahead, behind = (potential(points + own * bases.mT, 0).value for own in (_NUDGE, -_NUDGE))
    return ValueAndGrad(value, (ahead - behind)[:, None] / (2 * _NUDGE))


def _lines(
    mixture: Mixture, labels: Int[np.ndarray, "*batch m n"], axes: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "*batch m n d"], Float[np.ndarray, "*batch m n d"], np.ndarray]:
    """The mean of each component, its covariances with the axis, and its variance there."""
    held = 1.0 * (np.arange(mixture.dim) == axes[:, None])
    covariances = mixture.scale_factors.apply(mixture.scale_factors.apply_transpose(held))
    following = np.take_along_axis(covariances, labels[..., None], axis=-3)
    origins = np.take_along_axis(mixture.means[..., None, :], labels[..., None], axis=-3)
    return origins, following, np.vecdot(following, held)
