"""Modes that the draws lack, or hold in the wrong proportion."""

from __future__ import annotations

import numpy as np

from ..correction.modes import mode_labels, modes_of
from ..fit.modes.basins import same_mode
from ..importance.weights import MAX_UNVISITED_MASS
from ..mcmc.jumps import clusters
from .inspection import Fault, Inspection


def search_is_incomplete(inspection: Inspection) -> Fault | None:
    """A fault if the search ended before it had reached each mode several times."""
    places = inspection.fit.findings.more_modes
    return (
        None if places is None or inspection.draws.combines_modes else inspection.fault_at(places)
    )


def nesting_lacks_a_mode(inspection: Inspection) -> Fault | None:
    """A fault if the field's flow from another start ended in a mode with mass."""
    places = inspection.fit.findings.second_mode
    return None if places is None else inspection.fault_at(places)


def components_lack_a_mode(inspection: Inspection) -> Fault | None:
    """A fault if `num_components` left out a mode, and no draw lies in it."""
    places, points = inspection.fit.findings.left_out, inspection.draws.points
    if places is None:
        return None
    nearest = points[np.linalg.norm((points - places[1]) / points.std(0), axis=1).argmin()]
    is_visited = same_mode(inspection.target, places[1], nearest[None])[0]
    return None if is_visited else inspection.fault_at(places)


def draws_lack_a_mode(inspection: Inspection) -> Fault | None:
    """A fault if one coordinate, given the others, has a mode that the draws lack."""
    found = inspection.unvisited
    return inspection.fault_at(found.places, found.mass) if found and found.is_a_mode else None


def chains_sit_in_modes(inspection: Inspection) -> Fault | None:
    """A fault if chains that have failed lie in two modes.

    Those are the clusters of their slowest coordinate, or else modes of the fit.
    """
    run = inspection.draws.run
    if run is None or run.is_sound:
        return None
    found = None if run.has_mixed else clusters(run)
    means = _in_modes_of_the_fit(inspection) if found is None else found[0]
    if len(means) < 2 or same_mode(inspection.target, means[0], means[1:])[0]:
        return None
    return inspection.fault_at(means)


def _in_modes_of_the_fit(inspection: Inspection) -> np.ndarray:
    """The means of the draws in the first two of the fit's modes that have any, (up to 2, d)."""
    modes, points = modes_of(inspection.fit.approximation), inspection.draws.points
    labels = np.zeros(len(points)) if modes is None else modes.labels(points)
    return np.array([points[labels == own].mean(0, float) for own in np.unique(labels)[:2]])


def modes_are_unweighed(inspection: Inspection) -> Fault | None:
    """A fault if the chains have not been in all the modes that the fit found."""
    if inspection.fit.findings.scale_modes is not None and not inspection.draws.lean_on_the_fit:
        return inspection.fault_at(inspection.fit.findings.scale_modes)
    if not inspection.draws.unvisited_weight > MAX_UNVISITED_MASS:
        return None
    fit = inspection.fit.approximation
    return inspection.fault_at(fit.means[np.unique(mode_labels(fit), return_index=True)[1][:2]])
