"""The steps of a fit, as they happen."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..flow.approximation import Approximation
from ..target import Meter


class Record(NamedTuple):
    """One step of the fit."""

    stage: str
    free_energy: float
    num_components: int


# Told of each record, of the number of steps so far, and of the density if it is usable.
Listener = Callable[[Record, int, Approximation | None], None]


class Journal:
    """Can only be added to. All that a stage learns from it is how many steps are left."""

    def __init__(
        self, max_steps: int, listener: Listener | None = None, meter: Meter | None = None
    ) -> None:
        self._max_steps, self._listener = max_steps, listener or (lambda *_: None)
        self._meter = meter or Meter()
        self._records: list[Record] = []

    @property
    def history(self) -> tuple[Record, ...]:
        return tuple(self._records)

    @property
    def steps_left(self) -> int:
        return self._max_steps - len(self._records)

    def record(self, stage: str, free_energy: float, approximation: Approximation | None) -> None:
        """Spend one step. It has no `approximation` if it is of the search for params."""
        size = 1 if approximation is None else approximation.base.num_components
        record = Record(stage, float(free_energy), size)
        self._records.append(record)
        usable = approximation if np.isfinite(free_energy) else None
        self._listener(record, len(self._records), usable)

    def announce(
        self, stage: str, approximation: Approximation | None = None, detail: str = ""
    ) -> None:
        """Begin a stage, perhaps on a density. The `detail` is for the progress bar alone."""
        self._meter.begin(stage)
        last = self._records[-1] if self._records else Record(stage, math.nan, 0)
        self._listener(last._replace(stage=stage + detail), len(self._records), approximation)
