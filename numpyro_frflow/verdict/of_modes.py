"""Modes that the draws lack, or hold in the wrong proportion."""

from __future__ import annotations

import numpy as np

from ..correction.modes import mode_labels
from ..fit.modes.basins import same_mode
from ..mcmc.jumps import clusters
from .inspection import Evidence, Fault

_MAX_WEIGHT_ERROR = 0.03  # of the mass; twice as much moves a median by 0.15 probits


def search_is_incomplete(evidence: Evidence) -> Fault | None:
    """It ended before it had reached each mode that matters several times."""
    places = evidence.fit.findings.more_modes
    return None if places is None else evidence.fault_at(places)


def nesting_lacks_a_mode(evidence: Evidence) -> Fault | None:
    """From another start, the field's flow ended in a mode that holds mass too."""
    places = evidence.fit.findings.rival
    return None if places is None else evidence.fault_at(places)


def components_lack_a_mode(evidence: Evidence) -> Fault | None:
    """The search found more modes than `num_components`, and no draw lies in one left out."""
    places, points = evidence.fit.findings.left_out, evidence.draws.points
    if places is None:
        return None
    nearest = points[np.linalg.norm((points - places[1]) / points.std(0), axis=1).argmin()]
    return (
        None
        if same_mode(evidence.target, places[1], nearest[None])[0]
        else evidence.fault_at(places)
    )


def draws_lack_a_mode(evidence: Evidence) -> Fault | None:
    """Given the others, one coordinate has a second mode."""
    found = evidence.unvisited
    return evidence.fault_at(found.places, found.mass) if found and found.is_a_mode else None


def chains_sit_in_modes(evidence: Evidence) -> Fault | None:
    """They did not mix, and their slowest coordinate has two modes."""
    run = evidence.draws.run
    if run is None or run.has_mixed or (found := clusters(run)) is None:
        return None
    means, _ = found
    return None if same_mode(evidence.target, means[0], means[1:])[0] else evidence.fault_at(means)


def modes_are_unweighed(evidence: Evidence) -> Fault | None:
    """The chains cannot cross, and the modes' masses were not measured or some were left out."""
    if evidence.fit.findings.scale_modes is not None and not evidence.draws.lean_on_the_fit:
        return evidence.fault_at(evidence.fit.findings.scale_modes)
    if not evidence.draws.weight_error > _MAX_WEIGHT_ERROR:
        return None
    fit = evidence.fit.approximation
    return evidence.fault_at(fit.means[np.unique(mode_labels(fit), return_index=True)[1][:2]])
