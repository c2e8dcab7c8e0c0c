"""Look for mass far out along each coordinate, where few proposals or none would fall.

Weights can look perfect and lack a whole tail, since they show only where proposals fall. One probe
goes out in a straight line. The other follows a ridge that bends, by profiling the other
coordinates out.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .. import bfgs
from ..flow.approximation import Approximation, pull_back
from ..flow.arrays import Array, chunks, take
from ..flow.estimators import Potential, ValueAndGrad
from ..flow.mixture import HALF_LOG_TWO_PI, Mixture
from ..target import Target
from .proposals import ProposalDensity

_SIDES = np.array([[-1], [1]])

REACH = 10.0  # in sds, where no proposal falls

_NUDGE = 0.03  # in a component's sds, for a gradient by differences


class ProbesTuning(NamedTuple):
    """How far the probes go, and what they count as mass.

    Attributes:
        max_far_variance: The share of the variance that a tail may hold beyond the straight probe.
            That is about its density there times the reach cubed.
        max_slack: The most nats allowed for the other coordinates, which are out of place on a
            straight line and may cost half a nat each. It leaves a long tail half of a Gaussian's
            rise.
        profile_reach: The sds out to which a ridge is followed. One that is cut short before that
            may move a quantile.
        spacing_for_each_dim: The sds between its places, for each coordinate. Only in few
            dimensions can components line a ridge and leave a short gap.
        spacings: The least and the most sds between them.
        profile_steps: The steps of BFGS at each place.
        profile_scale: The scale of those, in a component's sds. It errs wide.
        max_profile_dim: The dimension up to which ridges are profiled, since a step costs d^2.
        max_profile_axes: The most coordinates that are.
        min_density: The marginal density, for each sd, that counts as mass. A Gaussian has 0.06% of
            its mass beyond that.
        max_weight: The multiple of an even weight at which under one proposal falls where it
            matters.
    """

    max_far_variance: float = 0.003
    max_slack: float = 12.0
    profile_reach: float = 4.5
    spacing_for_each_dim: float = 1 / 8
    spacings: tuple[float, float] = (0.25, 1.5)
    profile_steps: int = 40
    profile_scale: float = 3.0
    max_profile_dim: int = 64
    max_profile_axes: int = 20
    min_density: float = 0.002
    max_weight: float = 30.0


def find_unreached(
    target: Target, density: ProposalDensity, log_evidence: float, tuning: ProbesTuning
) -> Float[np.ndarray, "n d"] | None:
    """Points at which there is mass that the fit's proposals do not reach, if there are any."""
    (approximation, defensive), base = density, density.approximation.base
    potential = pull_back(approximation, target)
    points = in_long_tails(target, potential, base if defensive is None else defensive, tuning)
    if not len(points) and is_non_gaussian(approximation) and target.dim <= tuning.max_profile_dim:
        axes = np.arange(min(target.dim, tuning.max_profile_axes))
        points, potentials, log_volumes = profile(target, potential, base, axes, tuning)
        log_densities = -potentials - log_evidence
        has_mass = log_densities + log_volumes > math.log(tuning.min_density)
        is_missed = log_densities - density.log_prob(points) > math.log(tuning.max_weight)
        points = points[has_mass & is_missed]
    return approximation.push(points) if len(points) else None


def is_non_gaussian(approximation: Approximation) -> bool:
    """Whether it took more than a Gaussian, so that a tail may leave the straight line."""
    return approximation.transform is not None or approximation.base.num_components > 1


def in_long_tails(
    target: Target,
    potential: Potential,
    mixture: Mixture,
    tuning: ProbesTuning,
    axes: Int[np.ndarray, " m"] | None = None,
) -> Float[np.ndarray, "n d"]:
    """A point in each tail of `potential` that goes on far beyond the mixture in a straight line.

    The `axes` are the watched ones by default. Under a solver there is no probe, since a far point
    may take very long.
    """
    axes = (target.watched if axes is None else axes)[: 0 if target.has_solver else None]
    found = [np.empty((0, target.dim))]
    for part in chunks(len(axes), 4 * mixture.means.size, at_least=1):
        points, holds_variance = far_out(potential, mixture, axes[part], REACH, tuning)
        found.append(points[holds_variance])
    return np.vstack(found)


def far_out(
    potential: Potential,
    mixture: Mixture,
    axes: Int[np.ndarray, " n"],
    reach: float,
    tuning: ProbesTuning,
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
    level = potential(mixture.means, 0).value.min(-1) + min(mixture.dim / 2, tuning.max_slack)
    densities = np.exp(level[..., None, None] - potentials.min(-1))
    return densest, reach**3 * densities > tuning.max_far_variance


def profile(
    target: Target,
    potential: Potential,
    mixture: Mixture,
    axes: Int[np.ndarray, " n"],
    tuning: ProbesTuning,
) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The crest of a ridge, however it bends, with a coordinate held at each place of a grid.

    Returns the points, their potentials, and the log volumes that turn a density there into the
    coordinate's marginal one, for each of its sds. That is Laplace's approximation (Tierney and
    Kadane, 1986), with the shape of the component that is nearest to that place.
    """
    mean, sds = mixture.moments()
    spacing = np.clip(tuning.spacing_for_each_dim * len(mean), *tuning.spacings)
    reaches = np.arange(tuning.profile_reach, 0, -spacing)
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

    scales = np.full(mixture.dim, tuning.profile_scale)
    ends = bfgs.minimise(potentials, 0 * starts, scales, tuning.profile_steps, target.precision)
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
