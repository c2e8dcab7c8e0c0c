"""Modes that the draws lack, or hold in the wrong proportion."""

from __future__ import annotations

import numpy as np

from ..density.ridges import mode_labels
from .evidence import Evidence, Fault

_MAX_WEIGHT_ERROR = 0.03  # of the mass; twice as much moves a median by 0.15 probits


def search_is_incomplete(evidence: Evidence) -> Fault | None:
    """It ended before it had reached each mode that matters several times."""
    places = evidence.density.more_modes
    return None if places is None else evidence.fault_at(places)


def nesting_lacks_a_mode(evidence: Evidence) -> Fault | None:
    """From another start, the field's flow ended in a mode that holds mass too."""
    places = evidence.density.rival
    return None if places is None else evidence.fault_at(places)


def draws_lack_a_mode(evidence: Evidence) -> Fault | None:
    """Given the others, one coordinate has a second mode."""
    found = evidence.unvisited
    return evidence.fault_at(found.places, found.mass) if found and found.is_a_mode else None


def modes_are_unweighed(evidence: Evidence) -> Fault | None:
    """The chains cannot cross, and the modes' masses were not measured or some were left out."""
    if evidence.density.scale_modes is not None and not evidence.draws.lean_on_the_fit:
        return evidence.fault_at(evidence.density.scale_modes)
    if not evidence.draws.weight_error > _MAX_WEIGHT_ERROR:
        return None
    fit = evidence.density.fit.approximation
    order = np.argsort(-fit.weights)
    firsts = np.sort(np.unique(mode_labels(fit)[order], return_index=True)[1])
    return evidence.fault_at(fit.means[order[firsts[:2]]])
