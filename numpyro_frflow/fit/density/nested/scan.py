"""Follow each scale outwards, past the end of its mass, in case its density rises again.

Starts seldom find a second mode of a scale: with the field held, a scale can hardly move.
"""

from __future__ import annotations

import numpy as np

from ....flow.arrays import put, select, take
from ....flow.field import FieldFlow
from ....flow.mixture import Mixture
from ...modes.basins import BARRIER
from .interpolation import Interpolation
from .knots import UNSETTLED, Knots, free_energies, settle

_FIRST = 5.0  # sds from the mean, just past where the knots of a fit end
# Each offset is so many times the last, but a step and the whole way have limits on a log scale.
_GROWTH, _MAX_STEP, _REACH = 1.5, 1.0, 6.0
_DEEP = 30.0  # nats; a valley that is deeper is not crossed
_STEPS = 6  # of the field's flow at each knot


def beyond_valleys(
    flow: FieldFlow, interpolation: Interpolation, hubs: Mixture, is_scale: np.ndarray
) -> Knots:
    """For each side of each scale that has a valley, the best knot beyond it.

    `hubs` is their fitted density, and `is_scale` says which of them are followed.
    """
    (mean, sds), knots, nesting = hubs.moments(), interpolation.knots, interpolation.nesting
    directions = np.vstack([np.eye(hubs.dim)[is_scale], -np.eye(hubs.dim)[is_scale]])
    offsets = np.minimum(_FIRST * np.abs(directions) @ sds, _REACH)
    last, best = (take(knots, np.full(len(offsets), knots.free_energy.argmin())) for _ in range(2))
    floor, crests = knots.free_energy.min(), last.free_energy.copy()
    best.free_energy[:] = np.inf
    active = np.arange(len(offsets))
    while len(active):
        places = mean + offsets[active, None] * directions[active]
        moved = take(last.gaussians, active)._replace(hubs=places)
        foreseen = nesting.gaussians(nesting.given(places))
        is_better = free_energies(flow, foreseen) < free_energies(flow, moved)
        fresh = settle(flow, select(is_better, foreseen, moved), UNSETTLED, _STEPS)

        levels = fresh.free_energy
        is_best = (levels < crests[active] - BARRIER) & (levels < best.free_energy[active])
        put(best, active[is_best], take(fresh, is_best))
        put(last, active, fresh)
        crests[active] = np.maximum(crests[active], levels)
        goes_on = (is_best | (levels < floor + _DEEP)) & (offsets[active] < _REACH)
        active, offsets = active[goes_on], np.minimum(_GROWTH * offsets, offsets + _MAX_STEP)
    return take(best, np.isfinite(best.free_energy))
