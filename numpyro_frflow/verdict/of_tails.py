"""Mass that lies beyond the draws."""

from __future__ import annotations

import numpy as np

from ..importance.weights import MAX_UNVISITED_MASS
from .inspection import Fault, Inspection

# Radii are in sds. The tail near one holds about its density times the radius in mass, and times
# the radius cubed in variance; each bound below is on that product.
_ENDLESS, _LEVEL_MASS = 2.0**20, 0.002
_FAR, _FAR_MASS = np.array([32.0, 256.0, 4096.0]), 0.025  # which is 1% of a Gaussian's mass
_FAR_VARIANCE = np.array([3.0, 0.1, 0.1])  # very far out a tail should hold none
# Draws beyond this share of a radius vouch for that multiple of their mass.
_SEEN, _SEEN_MARGIN = 1 / 4, 10
_SHELF_ERROR = 0.25  # of a shelf's mass, which is about 0.1 to 0.2 probits of a quantile on it


def has_level_tail(inspection: Inspection) -> Fault | None:
    """A fault if there is still mass a million sds out along an axis."""
    return _denser_than(inspection, np.array([_ENDLESS]), np.array([_LEVEL_MASS / _ENDLESS]))


def has_open_shelf(inspection: Inspection) -> Fault | None:
    """A fault if mass lies further out along a hyperparameter than a nested fit could follow."""
    places = inspection.fit.findings.open_shelf
    return None if places is None else inspection.fault_at(places)


def draws_lack_a_shelf(inspection: Inspection) -> Fault | None:
    """A fault if chains that left the nested fit behind have far less on a shelf than it has."""
    shelf, draws = inspection.fit.findings.shelf, inspection.draws
    if shelf is None or draws.lean_on_the_fit:
        return None
    near, far = shelf.places[:, shelf.axis]
    share = ((draws.points[:, shelf.axis] - far) * (far - near) > 0).mean()
    is_short = shelf.mass - share > max(MAX_UNVISITED_MASS, _SHELF_ERROR * shelf.mass)
    return inspection.fault_at(shelf.places, shelf.mass, share) if is_short else None


def has_far_mass(inspection: Inspection) -> Fault | None:
    """A fault if a tail holds enough mass to move a quantile, and the draws give it far less."""
    distances = inspection.axes.distances
    seen = np.array([(distances > _SEEN * radius).mean(0) for radius in _FAR])
    return _denser_than(inspection, _FAR, (_FAR_MASS + _SEEN_MARGIN * seen) / _FAR[:, None])


def draws_lack_a_tail(inspection: Inspection) -> Fault | None:
    """A fault if one coordinate, given the others, has mass just beyond its last draw."""
    found = inspection.unvisited
    return inspection.fault_at(found.places, found.mass) if found and not found.is_a_mode else None


def has_far_variance(inspection: Inspection) -> Fault | None:
    """A fault if a tail far out holds much of the variance."""
    return _denser_than(inspection, _FAR, _FAR_VARIANCE / _FAR**3)


def fit_stops_short(inspection: Inspection) -> Fault | None:
    """A fault if the gate found mass beyond the proposals, and no chains have gone there."""
    places = inspection.fit.findings.unreached
    if places is None or not inspection.draws.lean_on_the_fit:
        return None
    mean, sds = inspection.fit.approximation.mixture.moments()
    return inspection.fault_in((np.abs(places - mean) / sds).max(0))


def _denser_than(inspection: Inspection, radii: np.ndarray, bounds: np.ndarray) -> Fault | None:
    axes = inspection.axes.denser_than(radii, bounds)
    is_denser = np.isin(np.arange(inspection.target.dim), axes)
    return inspection.fault_in(is_denser) if len(axes) else None
