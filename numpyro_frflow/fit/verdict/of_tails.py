"""Mass that lies beyond the draws."""

from __future__ import annotations

import numpy as np

from ...flow.arrays import evenly
from ..density.mirages import are_mirages
from ..density.ridges import is_thin_ridge
from ..density.scouts import unreached_variance
from .evidence import Evidence, Fault

_MAX_UNREACHED_VARIANCE = 0.02  # small, since scouts give only a lower bound

# Radii are in sds. The tail near one holds about its density times the radius in mass, and times
# the radius cubed in variance; each bound below is on that product.
_ENDLESS, _LEVEL_MASS = 2.0**20, 0.002
_FAR, _FAR_MASS = np.array([32.0, 256.0, 4096.0]), 0.025  # which is 1% of a Gaussian's mass
_FAR_VARIANCE = np.array([3.0, 0.1, 0.1])  # very far out a tail should hold none
# Draws beyond this share of a radius vouch for that multiple of their mass.
_SEEN, _SEEN_MARGIN = 1 / 4, 10

_ONE_SD = 0.84, 0.16  # the quantiles of a Gaussian
_ORIGINS = 6  # a heavy tail must show from each
_PROBED_ELEMENTS = 4096  # axes times dimensions, which bounds the cost
_SOLVER_REACH = 4  # in unconstrained units, within which a solver is likely to finish


def has_level_tail(evidence: Evidence) -> Fault | None:
    """There is still mass a million sds out along an axis."""
    return _Axes(evidence).denser_than(np.array([_ENDLESS]), np.array([_LEVEL_MASS / _ENDLESS]))


def has_far_mass(evidence: Evidence) -> Fault | None:
    """A tail holds enough mass to move a quantile, and far more than the draws give it."""
    axes = _Axes(evidence)
    seen = np.array([(axes.distances > _SEEN * radius).mean(0) for radius in _FAR])
    return axes.denser_than(_FAR, (_FAR_MASS + _SEEN_MARGIN * seen) / _FAR[:, None])


def has_far_variance(evidence: Evidence) -> Fault | None:
    """A tail far out holds much of the variance, if there is one."""
    return _Axes(evidence).denser_than(_FAR, _FAR_VARIANCE / _FAR**3)


def ridge_goes_on(evidence: Evidence) -> Fault | None:
    """Scouts find mass along a thin ridge, past the last draws."""
    approximation, draws = evidence.density.fit.approximation, evidence.draws
    if not is_thin_ridge(approximation):
        return None
    log_evidence = draws.proposals.log_evidence
    beyond = unreached_variance(evidence.search, approximation, draws.points, log_evidence)
    return evidence.fault_in(beyond) if beyond.max() > _MAX_UNREACHED_VARIANCE else None


class _Axes:
    """Coordinates along which the density is probed."""

    def __init__(self, evidence: Evidence) -> None:
        target, points, self._evidence = evidence.target, evidence.draws.points, evidence
        self._axes = target.watched[:: max(1, len(target.watched) * target.dim // _PROBED_ELEMENTS)]
        self._values = points[:, self._axes]
        self._sds = np.subtract(*np.quantile(self._values, _ONE_SD, axis=0)) / 2
        # Draws and not the mean, since the density at the middle of a funnel's neck is unbounded.
        self._origins = points[evenly(_ORIGINS, len(points))].astype(float)

    @property
    def distances(self) -> np.ndarray:
        """Of the draws from their median, in sds."""
        return np.abs(self._values - np.median(self._values, axis=0)) / self._sds

    def denser_than(self, radii: np.ndarray, bounds: np.ndarray) -> Fault | None:
        """Where the density at a radius exceeds that share of the density at each origin."""
        target = self._evidence.target
        steps = np.multiply.outer([-radii, radii], self._sds)
        least_rises = np.broadcast_to(-np.log(bounds).reshape(len(radii), -1), steps.shape)
        axes = np.broadcast_to(self._axes, steps.shape)
        is_dense = (steps != 0) & (np.abs(steps) < (_SOLVER_REACH if target.has_solver else np.inf))

        def moved(origin: np.ndarray) -> np.ndarray:
            probes = np.tile(origin, (is_dense.sum(), 1))
            probes[np.arange(len(probes)), axes[is_dense]] += steps[is_dense]
            return probes

        for origin in self._origins:
            if is_dense.any():
                energies = target(np.vstack([origin, moved(origin)]), 0).value
                is_dense[is_dense] = energies[1:] - energies[0] < least_rises[is_dense]
        is_dense[is_dense] = ~are_mirages(target, origin, moved(origin))
        if not is_dense.any():
            return None
        return self._evidence.fault_in(np.isin(np.arange(target.dim), axes[is_dense]))
