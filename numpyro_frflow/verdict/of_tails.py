"""Mass that lies beyond the draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..importance.weights import MAX_UNVISITED_MASS
from ..nested.transform import Nesting
from .inspection import Fault, Inspection


class TailsTuning(NamedTuple):
    """How far out the density is probed, and how much of it may be left there.

    Radii are in sds. The tail near one holds about its density times the radius in mass, and times
    the radius cubed in variance. The bounds are on those products.

    Attributes:
        endless: The radius at which a proper posterior has no mass.
        level_mass: The bound there.
        far: The radii at which a tail may hold mass that the draws lack.
        far_mass: The bound there, which is 1% of a Gaussian's mass.
        far_variance: The bound on the variance at each. Very far out a tail should hold none.
        seen: The share of a radius beyond which draws vouch for the mass there.
        seen_margin: The multiple of their own mass that they vouch for.
        shelf_error: The share of a shelf's mass that draws may lack, which is about 0.1 to 0.2
            probits of a quantile on it.
    """

    endless: float = 2.0**20
    level_mass: float = 0.002
    far: tuple[float, ...] = 32.0, 256.0, 4096.0
    far_mass: float = 0.025
    far_variance: tuple[float, ...] = 3.0, 0.1, 0.1
    seen: float = 1 / 4
    seen_margin: float = 10.0
    shelf_error: float = 0.25


def has_level_tail(inspection: Inspection) -> Fault | None:
    """A fault if there is still mass a million sds out along an axis."""
    radii = np.array([inspection.tuning.tails.endless])
    return _denser_than(inspection, radii, inspection.tuning.tails.level_mass / radii)


def has_open_shelf(inspection: Inspection) -> Fault | None:
    """A fault if mass lies further out along a hyperparameter than a nested fit could follow."""
    places = inspection.fit.findings.open_shelf
    return None if places is None else _fault_of_a_shelf(inspection, places)


def draws_lack_a_shelf(inspection: Inspection) -> Fault | None:
    """A fault if chains that left the nested fit behind have far less on a shelf than it has."""
    shelf, draws = inspection.fit.findings.shelf, inspection.draws
    if shelf is None or draws.lean_on_the_fit:
        return None
    near, far = shelf.places[:, shelf.axis]
    share = ((draws.points[:, shelf.axis] - far) * (far - near) > 0).mean()
    allowed = max(MAX_UNVISITED_MASS, inspection.tuning.tails.shelf_error * shelf.mass)
    is_short = shelf.mass - share > allowed
    return _fault_of_a_shelf(inspection, shelf.places, shelf.mass, share) if is_short else None


def has_far_mass(inspection: Inspection) -> Fault | None:
    """A fault if a tail holds enough mass to move a quantile, and the draws give it far less."""
    distances, tuning = inspection.axes.distances, inspection.tuning.tails
    radii = np.array(tuning.far)
    seen = np.array([(distances > tuning.seen * radius).mean(0) for radius in radii])
    masses = tuning.far_mass + tuning.seen_margin * seen
    return _denser_than(inspection, radii, masses / radii[:, None])


def draws_lack_a_tail(inspection: Inspection) -> Fault | None:
    """A fault if one coordinate, given the others, has mass just beyond its last draw."""
    found = inspection.unvisited
    return inspection.fault_at(found.places, found.mass) if found and not found.is_a_mode else None


def has_far_variance(inspection: Inspection) -> Fault | None:
    """A fault if a tail far out holds much of the variance."""
    radii = np.array(inspection.tuning.tails.far)
    return _denser_than(inspection, radii, inspection.tuning.tails.far_variance / radii**3)


def fit_stops_short(inspection: Inspection) -> Fault | None:
    """A fault if the gate found mass beyond the proposals, and no chains have gone there."""
    places = inspection.fit.findings.unreached
    if places is None or not inspection.draws.lean_on_the_fit:
        return None
    mean, sds = inspection.fit.approximation.mixture.moments()
    return inspection.fault_in((np.abs(places - mean) / sds).max(0))


def _fault_of_a_shelf(inspection: Inspection, places: np.ndarray, *figures: float) -> Fault:
    """A fault at a hyperparameter, although the field may move further along the shelf."""
    nesting = inspection.fit.approximation.transform
    assert isinstance(nesting, Nesting)
    return inspection.fault_at(places, *figures, among=nesting.structure.is_hyperparameter)


def _denser_than(inspection: Inspection, radii: np.ndarray, bounds: np.ndarray) -> Fault | None:
    axes = inspection.axes.denser_than(radii, bounds)
    is_denser = np.isin(np.arange(inspection.target.dim), axes)
    return inspection.fault_in(is_denser) if len(axes) else None
