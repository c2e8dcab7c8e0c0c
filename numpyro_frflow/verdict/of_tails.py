"""Mass that lies beyond the draws, and a note on tails that make an sd noisy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .inspection import Fault, Inspection
from .sweep import MAX_UNVISITED_MASS

# Radii are in sds. The tail near one holds about its density times the radius in mass, and times
# the radius cubed in variance; each bound below is on that product.
_ENDLESS, _LEVEL_MASS = 2.0**20, 0.002
_FAR, _FAR_MASS = np.array([32.0, 256.0, 4096.0]), 0.025  # which is 1% of a Gaussian's mass
_FAR_VARIANCE = np.array([3.0, 0.1, 0.1])  # very far out a tail should hold none
# Draws beyond this share of a radius vouch for that multiple of their mass.
_SEEN, _SEEN_MARGIN = 1 / 4, 10
_SHELF_ERROR = 0.25  # of a shelf's mass, which is about 0.1 to 0.2 probits of a quantile on it

_MAX_KURTOSIS = 50.0  # there, the log sd of 4,000 exact draws has a standard error of 0.055
_BATCHES = 128  # of consecutive draws; the variance of their means is then within 12%
_MAX_COLUMNS = 512  # of one site whose kurtosis is worked out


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


def note_on_tails(inspection: Inspection, sites: Mapping[str, np.ndarray]) -> str:
    """A note that names the sites whose sd rests on a few draws or none. It may be empty."""
    (note,) = notes_on_kurtosis({name: draws[None] for name, draws in sites.items()}, 1)
    return note or _worded(has_far_variance(inspection))


def notes_on_kurtosis(sites: Mapping[str, np.ndarray], count: int) -> list[str]:
    """Such a note for each of `count` data sets, which lie along the first axis."""
    kurtoses = {name: _highest_kurtosis(x) for name, x in sites.items() if x.dtype.kind == "f"}

    def heavy_sites(place: int) -> Fault | None:
        heavy = [name for name in kurtoses if kurtoses[name][place] > _MAX_KURTOSIS]
        return Fault(sorted(heavy, key=lambda name: -kurtoses[name][place])) if heavy else None

    return [_worded(heavy_sites(place)) for place in range(count)]


def _worded(found: Fault | None) -> str:
    if found is None:
        return ""
    return (
        f"The posterior has heavy tails (most of all: {found.names}). "
        "Report quantiles there, since means and sds are noisy under any sampler."
    )


def _highest_kurtosis(values: np.ndarray) -> np.ndarray:
    """For each data set, the kurtosis that would make the sd of independent draws as noisy.

    The variance of a log sd is (kurtosis - 1) / 4n times the autocorrelation time of the squares.
    A chain lingers in a tail, so that product is estimated by batch means (Flegal and Jones, 2010).
    """
    rows = values.reshape(*values.shape[:2], -1).mT
    rows = rows[:, :: max(1, rows.shape[1] // _MAX_COLUMNS)].astype(float, order="C")
    squares = (rows - rows.mean(-1, keepdims=True)) ** 2
    length = max(1, squares.shape[-1] // _BATCHES)
    count = squares.shape[-1] // length
    means = squares[..., : count * length].reshape(*rows.shape[:2], count, length).mean(-1)
    kurtoses = 1 + length * (means / means.mean(-1, keepdims=True)).var(-1)
    # The draws of a site with few values, such as an indicator, have no tail.
    is_extreme = (rows == rows.min(-1, keepdims=True)) | (rows == rows.max(-1, keepdims=True))
    return np.nan_to_num(kurtoses).max(-1, initial=0, where=~is_extreme.all(-1))
