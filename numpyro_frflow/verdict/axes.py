"""The density far out along the coordinates, beside the density at the draws.

An improper posterior can give draws that look well mixed, since they stay near where they began.
But its density never falls off, which a few values at great distances show.
"""

from __future__ import annotations

import numpy as np

from ..fit.cancellation import are_cancellation_errors
from ..flow.arrays import evenly
from ..importance.lines import along_lines
from ..target import Target

_ONE_SD = 0.84, 0.16  # the quantiles of a Gaussian
_ORIGINS = 6  # a heavy tail must show from each
_PROBED_ELEMENTS = 4096  # axes times dimensions, which bounds the cost
_SOLVER_REACH = 4  # in unconstrained units, within which a solver is likely to finish
ENDED = 100.0  # nats by which a tail has fallen, after which it is not followed further


class Axes:
    """Probes of the density along the coordinates, from a few of the draws.

    The rises from the first are kept, since several checks ask for the same.
    """

    def __init__(self, target: Target, points: np.ndarray) -> None:
        self._target = target
        self._axes = target.watched[:: max(1, len(target.watched) * target.dim // _PROBED_ELEMENTS)]
        self._values = points[:, self._axes]
        self._sds = np.subtract(*np.quantile(self._values, _ONE_SD, axis=0)) / 2
        # Draws and not the mean, since the density at the middle of a funnel's neck is unbounded.
        self._origins = points[evenly(_ORIGINS, len(points))].astype(float)
        self._known: dict[tuple, np.ndarray] = {}

    @property
    def distances(self) -> np.ndarray:
        """How many sds the draws lie from their median, (draws, axes)."""
        return np.abs(self._values - np.median(self._values, axis=0)) / self._sds

    def denser_than(self, radii: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The coordinates where the density at a radius exceeds that share of it at each origin."""
        steps = np.multiply.outer([-1, 1], np.outer(radii, self._sds))
        least_rises = np.broadcast_to(-np.log(bounds).reshape(len(radii), -1), steps.shape)
        if tuple(radii) not in self._known:
            self._known[tuple(radii)] = self._outwards(steps)
        is_dense = self._known[tuple(radii)] < least_rises
        for origin in self._origins[1:]:
            is_dense = self._rises(origin, steps, is_dense) < least_rises
        is_dense[is_dense] = ~are_cancellation_errors(
            self._target, origin, origin + self._moves(steps, is_dense)
        )
        return np.broadcast_to(self._axes, steps.shape)[is_dense]

    def _outwards(self, steps: np.ndarray) -> np.ndarray:
        """The rises from the first origin, for as long as each tail goes on."""
        reach = _SOLVER_REACH if self._target.has_solver else np.inf
        rises, goes_on = np.empty(steps.shape), self._sds != 0
        for ring, own in enumerate(steps.swapaxes(0, 1)):
            rises[:, ring] = self._rises(self._origins[0], own, goes_on & (np.abs(own) < reach))
            goes_on = rises[:, ring] < ENDED
        return rises

    def _rises(self, origin: np.ndarray, steps: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The rise of the potential at each step, and infinity at those not wanted."""
        rises = np.full(steps.shape, np.inf)
        if wanted.any():
            moves = np.vstack([0 * origin, self._moves(steps, wanted)])
            potentials = along_lines(self._target, origin, moves, np.ones(1))[:, 0]
            rises[wanted] = potentials[1:] - potentials[0]
        return rises

    def _moves(self, steps: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Each of the wanted steps as a move along its axis, (n, d)."""
        axes = np.broadcast_to(self._axes, steps.shape)[wanted]
        return np.where(np.arange(self._target.dim) == axes[:, None], steps[wanted, None], 0)
