"""Follow each hyperparameter outwards by design points, far beyond the mass that is known.

With the field held a scale can hardly move, so neither starts nor chains find what lies out there:
a second mode beyond a valley, or the long shelf that a vague prior leaves near zero. The negative
ELBO of the field shows both, as a profile of the hyperparameter's marginal density.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fit.context import Context
from ..fit.modes.basins import BARRIER
from ..flow.arrays import concatenate, select, take
from ..flow.mixture import Mixture
from ..target import Target
from .design_points import TOLERANCE, UNCONVERGED, DesignPoints, converge_field, negative_elbos
from .field import FieldFlow, Gaussians
from .interpolation import Interpolation


class ScanTuning(NamedTuple):
    """Where a ray's design points lie, and where it ends. Offsets are from the peak.

    Attributes:
        first_sds: The first offset, in sds, just past where the design points of a fit end.
        growth: The factor from each offset to the next.
        reach: The offset within which valleys are sought. Beyond it only a shelf is followed.
        max_step: The longest step within that reach, on a log scale.
        furthest: The offset at which an exponential underflows.
        deep: The nats below the peak at which a valley is not crossed.
        field_steps: The steps of the field's flow at each design point.
        clear_fall: The nats in one step that cannot be the error of a design point.
        negligible_mass: The mass beyond a ray that falls so clearly, at which it ends.
        max_stiffness: The most that a marginal sd of the field may be over its conditional one.
            The precision's factor loses the square of that.
        min_floats: The fewest floats within a conditional sd.
    """

    first_sds: float = 5.0
    growth: float = 1.5
    reach: float = 6.0
    max_step: float = 1.0
    furthest: float = 700.0
    deep: float = 30.0
    field_steps: int = 6
    clear_fall: float = 0.5
    negligible_mass: float = 1e-3
    max_stiffness: float = 1e6
    min_floats: int = 10


class Ray(NamedTuple):
    """Design points ever further out along one hyperparameter. The first lies within the mass."""

    axis: int
    points: DesignPoints
    floor: float  # the negative ELBO at the peak
    peak_density: float  # the marginal one of that hyperparameter
    centre: float  # of the peak
    tuning: ScanTuning

    @property
    def places(self) -> np.ndarray:
        return self.points.gaussians.hyperparameters[:, self.axis]

    @property
    def depths(self) -> np.ndarray:
        """The nats below the peak at each place."""
        return self.points.negative_elbo - self.floor

    @property
    def first_far(self) -> int:
        """The index of the first place that only a shelf would have mass beyond."""
        return int((np.abs(self.places - self.centre) < self.tuning.reach).sum())

    @property
    def beyond_a_valley(self) -> int | None:
        """The index of the best point that lies beyond a valley, if any does."""
        depths = np.r_[0, self.depths[1:]]
        is_beyond = depths < np.maximum.accumulate(depths) - BARRIER
        return int(np.where(is_beyond, depths, np.inf).argmin()) if is_beyond.any() else None

    @property
    def masses(self) -> np.ndarray:
        """The share of the mass between each place and the next, with the peak's as one part."""
        return self._odds / (1 + self._odds.sum())

    @property
    def far_mass(self) -> float:
        """The share of the mass beyond the place `first_far`."""
        return float(self.masses[self.first_far :].sum())

    @property
    def _odds(self) -> np.ndarray:
        """Those masses over the peak's, by the trapezoid rule on the log density."""
        means = (self.depths[1:] + self.depths[:-1]) / 2
        return self.peak_density * np.exp(-means) * np.abs(np.diff(self.places))

    @property
    def mass_beyond(self) -> float:
        """The mass past the last place, if the density goes on as in the last step.

        It is infinite if that was level.
        """
        if len(self.depths) < 2 or self.depths[-1] > self.tuning.deep:
            return 0.0
        fall, step = np.diff(self.depths)[-1], abs(np.diff(self.places)[-1])
        length = step / fall if fall > TOLERANCE else np.inf
        return float(self.peak_density * np.exp(-self.depths[-1]) * length / (1 + self._odds.sum()))


def scan(
    context: Context, flow: FieldFlow, interpolation: Interpolation, peak: Mixture
) -> list[Ray]:
    """A ray to each side of each hyperparameter that may be the log of a scale.

    `peak` is a Gaussian at their mode.
    """
    target, tuning = context.target, context.tuning.scan
    (mean, sds), known = peak.moments(), interpolation.design_points
    is_scanned = target.is_constrained[flow.structure.hyperparameters] | (sds < tuning.reach)
    axes, signs = np.tile(np.flatnonzero(is_scanned), 2), np.repeat([1, -1], is_scanned.sum())
    offsets = np.minimum(tuning.first_sds * sds[axes], tuning.reach)
    floor, densities = known.negative_elbo.min(), 1 / (np.sqrt(2 * np.pi) * sds)
    rays = []
    for axis, move in zip(axes, signs * offsets, strict=True):
        origin = _origin(known, axis, mean[axis], move, tuning)
        rays.append(Ray(axis, origin, floor, densities[axis], mean[axis], tuning))
    active = np.arange(len(rays))
    while len(active):
        last = concatenate([take(rays[index].points.gaussians, [-1]) for index in active])
        places = last.hyperparameters.copy()
        places[np.arange(len(active)), axes[active]] = (mean[axes] + signs * offsets)[active]
        is_far = offsets[active] > tuning.reach
        fresh = _design_points(flow, interpolation, last, places, is_far.any(), tuning)
        is_sound = np.isfinite(fresh.negative_elbo)
        if is_far.any():
            is_sound &= ~is_far | _is_resolved(target, flow, fresh, tuning)
        for row, index in zip(np.flatnonzero(is_sound), active[is_sound], strict=True):
            points = concatenate([rays[index].points, take(fresh, [row])])
            rays[index] = rays[index]._replace(points=points)
        goes_on = np.array([_goes_on(rays[i], offsets[i]) for i in active[is_sound]], bool)
        # A long step may have passed over the end of the mass, to where no field converges.
        steps = offsets - [abs(ray.places[-1] - ray.centre) for ray in rays]
        too_long = active[~is_sound & is_far & (steps[active] > tuning.max_step)]
        onwards = active[is_sound][goes_on]
        offsets[too_long] -= steps[too_long] / 2
        offsets[onwards] = _next(offsets[onwards], tuning)
        active = np.union1d(onwards, too_long)
    return rays


def _next(offsets: np.ndarray, tuning: ScanTuning) -> np.ndarray:
    steps = (tuning.growth - 1) * offsets
    return offsets + np.where(offsets < tuning.reach, np.minimum(steps, tuning.max_step), steps)


def _origin(
    known: DesignPoints, axis: int, centre: float, move: float, tuning: ScanTuning
) -> DesignPoints:
    """The design point from which a ray leaves: far along its first `move`, and on the ridge.

    The other hyperparameters stay there, since they settle as a scale vanishes.
    """
    shares = (known.gaussians.hyperparameters[:, axis] - centre) / move
    is_short_of_it = shares < tuning.growth**-0.5
    scores = np.where(is_short_of_it, tuning.first_sds**2 * shares, -np.inf) - known.negative_elbo
    return take(known, [scores.argmax()])


def _design_points(
    flow: FieldFlow,
    interpolation: Interpolation,
    last: Gaussians,
    places: np.ndarray,
    is_fine: bool,
    tuning: ScanTuning,
) -> DesignPoints:
    """Those at `places`, each from the interpolation or the `last` field, whichever is better."""
    nesting, moved = interpolation.nesting, last._replace(hyperparameters=places)
    foreseen = nesting.gaussians(nesting.given(places))
    is_better = negative_elbos(flow, foreseen) < negative_elbos(flow, moved)
    tolerance = TOLERANCE if is_fine else UNCONVERGED
    return converge_field(flow, select(is_better, foreseen, moved), tolerance, tuning.field_steps)


def _is_resolved(
    target: Target, flow: FieldFlow, points: DesignPoints, tuning: ScanTuning
) -> np.ndarray:
    """Whether each field has converged, and is not too narrow for floating point."""
    _, means, precisions = points.gaussians
    scale_factor = flow.structure.factorise(precisions)
    conditional = flow.structure.conditional_sds(precisions)[:, 0]
    least = np.maximum(
        scale_factor.apply(flow.nodes).std(1) / tuning.max_stiffness,
        tuning.min_floats * np.finfo(target.storage).eps * np.abs(means),
    )
    has_converged = scale_factor.is_positive & (points.decrement < UNCONVERGED)
    return has_converged & (conditional > least).all(1)


def _goes_on(ray: Ray, offset: float) -> bool:
    """Whether a ray that has come so far from the mean may yet show a mode or a shelf."""
    tuning, is_climbing = ray.tuning, ray.beyond_a_valley == len(ray.depths) - 1
    if offset < tuning.reach:
        return is_climbing or ray.depths[-1] < tuning.deep
    is_falling = np.diff(ray.depths)[-1] > tuning.clear_fall
    has_ended = is_falling and ray.mass_beyond < tuning.negligible_mass
    return offset < tuning.furthest and ray.depths[-1] < tuning.deep and not has_ended
