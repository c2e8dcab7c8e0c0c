"""The posteriors of a stack, as targets whose points have a leading axis of data sets."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ...flow.arrays import Array
from ...flow.estimators import Jet
from ...target import Meter, Target

StackedEnergy = Callable[[np.ndarray, Array, int], Jet]  # (data sets, their points, order)


class Targets:
    """It counts the evaluations of each data set, as a `Meter` does for one."""

    def __init__(self, lead: Target, energy: StackedEnergy, size: int) -> None:
        self._lead, self._energy = lead, energy
        self._gradients, self._values = np.zeros((2, size), int)

    def of(self, members: np.ndarray) -> Target:
        """Only its energy is that of `members`."""

        def energy(points: Array, order: int) -> Jet:
            counts = self._gradients if order else self._values
            np.add.at(counts, members, points[0].size // self._lead.dim)
            return self._energy(members, points, order)

        return dataclasses.replace(self._lead, energy=energy)

    def meter(self, index: int) -> Meter:
        """A new one, which starts from what that data set has cost so far."""
        return Meter(int(self._gradients[index]), int(self._values[index]))
