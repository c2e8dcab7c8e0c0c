"""Mass that lies beyond the draws."""

from __future__ import annotations

import numpy as np

from .evidence import Evidence, Fault

# Radii are in sds. The tail near one holds about its density times the radius in mass, and times
# the radius cubed in variance; each bound below is on that product.
_ENDLESS, _LEVEL_MASS = 2.0**20, 0.002
_FAR, _FAR_MASS = np.array([32.0, 256.0, 4096.0]), 0.025  # which is 1% of a Gaussian's mass
_FAR_VARIANCE = np.array([3.0, 0.1, 0.1])  # very far out a tail should hold none
# Draws beyond this share of a radius vouch for that multiple of their mass.
_SEEN, _SEEN_MARGIN = 1 / 4, 10


def has_level_tail(evidence: Evidence) -> Fault | None:
    """There is still mass a million sds out along an axis."""
    return _denser_than(evidence, np.array([_ENDLESS]), np.array([_LEVEL_MASS / _ENDLESS]))


def has_far_mass(evidence: Evidence) -> Fault | None:
    """A tail holds enough mass to move a quantile, and far more than the draws give it."""
    distances = evidence.axes.distances
    seen = np.array([(distances > _SEEN * radius).mean(0) for radius in _FAR])
    return _denser_than(evidence, _FAR, (_FAR_MASS + _SEEN_MARGIN * seen) / _FAR[:, None])


def draws_lack_a_tail(evidence: Evidence) -> Fault | None:
    """Given the others, one coordinate has mass just beyond its last draw."""
    found = evidence.unvisited
    return evidence.fault_at(found.places, found.mass) if found and not found.is_a_mode else None


def has_far_variance(evidence: Evidence) -> Fault | None:
    """A tail far out holds much of the variance, if there is one."""
    return _denser_than(evidence, _FAR, _FAR_VARIANCE / _FAR**3)


def fit_stops_short(evidence: Evidence) -> Fault | None:
    """The gate found mass beyond the proposals, and no chains have gone there."""
    places = evidence.fit.findings.unreached
    if places is None or not evidence.draws.lean_on_the_fit:
        return None
    mean, sds = evidence.fit.approximation.mixture.moments()
    return evidence.fault_in((np.abs(places - mean) / sds).max(0))


def _denser_than(evidence: Evidence, radii: np.ndarray, bounds: np.ndarray) -> Fault | None:
    axes = evidence.axes.denser_than(radii, bounds)
    return evidence.fault_in(np.isin(np.arange(evidence.target.dim), axes)) if len(axes) else None
