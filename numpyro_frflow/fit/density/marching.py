"""Scouts that go on down a neck, for as long as mass lies ahead."""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import concatenate, take
from .search import Search
from .springs import STEPS_IN_PLACE, Scouts, Springs, batch_size, moved_to, send_out

_STRIDE, _STRIDES, _MARCHES = 2.0, 4, 5  # in a scout's widths; so many at once; so many times
_AHEAD = 0.001  # of the mass; to leave it out moves the quantile at 2.5% by 0.02 probits
_COVERED = 1.5  # widths, beyond which a scout proposes too little
_SLIGHT = 3e-5  # of the mass, within a width of a scout that has marched too far


def marched(search: Search, fit: Approximation, log_evidence: float, scouts: Scouts) -> Scouts:
    """With more beyond each foremost one, in a neck that is too narrow for one to cover."""
    front = scouts
    for _ in range(0 if search.target.has_solver else _MARCHES):
        front = _foremost(front)
        ahead = _mass_ahead(front)
        count = min(int((ahead > _AHEAD).sum()), batch_size(fit) // _STRIDES)
        if not count:
            break
        front = take(front, np.repeat(np.argsort(-ahead)[:count], _STRIDES))
        (axes, sides, _, slacks), widths = front.springs, front.widths
        slopes = np.maximum(front.slopes, 0)
        slacks = np.maximum(slacks, np.minimum(_STRIDE * widths, 1 / slopes))
        places = front.places + sides * _STRIDE * widths * np.tile(1 + np.arange(_STRIDES), count)
        springs = Springs(axes, sides, places + sides * slopes * slacks**2, slacks)
        starts = moved_to(front.gaussians, axes, places)
        front = send_out(search, fit, log_evidence, springs, starts, STEPS_IN_PLACE)
        front = take(front, front.log_densities + np.log(front.widths) > np.log(_SLIGHT))
        scouts = concatenate([scouts, front])
    return scouts


def _foremost(scouts: Scouts) -> Scouts:
    """Of each tail."""
    springs = scouts.springs
    order = np.argsort(-springs.sides * scouts.places)
    return take(
        scouts, order[np.unique((springs.axes + springs.sides / 4)[order], return_index=True)[1]]
    )


def _mass_ahead(scouts: Scouts) -> np.ndarray:
    """Beyond what each covers, if the tail goes on as it falls there."""
    slopes = np.maximum(scouts.slopes, 0)
    return np.nan_to_num(np.exp(scouts.log_densities - slopes * _COVERED * scouts.widths) / slopes)
