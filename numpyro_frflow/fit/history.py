"""The steps of a fit, and the events by which it tells a listener how far it has come."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..flow.approximation import Approximation
from ..mcmc.sampling import Sampling
from ..target import EvaluationCounter

if TYPE_CHECKING:
    from .state import State


class Record(NamedTuple):
    """One step of the fit."""

    stage: str
    free_energy: float  # the negative ELBO
    num_components: int


class Event(NamedTuple):
    """A moment of a fit."""

    stage: str
    records: Sequence[Record]  # the steps so far
    detail: str = ""
    approximation: Approximation | None = None  # the density that a step has reached, if usable
    state: Callable[[], State] | None = None  # from which the fit could go on
    num_draws: int = 0  # that this state would give
    has_chain_draws: bool = False  # they are the draws of chains
    sampling: Sampling | None = None  # if chains are keeping their draws
    worst_sites: Callable[[np.ndarray], list[str]] | None = None  # of those chains' target


Listener = Callable[[Event], None]


class History:
    """The steps of a fit, as they happen. A stage learns from it only how many are left."""

    def __init__(
        self,
        max_steps: int,
        listener: Listener | None = None,
        counter: EvaluationCounter | None = None,
        earlier: Sequence[Record] = (),
    ) -> None:
        self._max_steps, self._listener = max_steps, listener or (lambda _: None)
        self._counter = counter or EvaluationCounter()
        self._records, self._marks = list(earlier), dict[str, Any]()

    @property
    def records(self) -> tuple[Record, ...]:
        return tuple(self._records)

    @property
    def steps_left(self) -> int:
        return self._max_steps - len(self._records)

    def record(self, stage: str, negative_elbo: float, approximation: Approximation | None) -> None:
        """Spend one step. It has no `approximation` if it is of the search for params."""
        size = 1 if approximation is None else approximation.base.num_components
        self._records.append(Record(stage, float(negative_elbo), size))
        usable = approximation if np.isfinite(negative_elbo) else None
        self._listener(Event(stage, self._records, f"negative ELBO {negative_elbo:.6g}", usable))

    def announce(self, stage: str, detail: str = "") -> None:
        """Begin a stage. The `detail` is for the progress bar alone."""
        self._counter.begin(stage)
        self._listener(Event(stage, self._records, detail))

    def publish(self, stage: str, state: Callable[[], State], **fields: Any) -> None:
        """Offer the listener a state, which is built only if it asks. `fields` are of `Event`."""
        marks = self._marks
        event = Event(stage, self._records, state=lambda: state()._replace(**marks), **fields)
        self._listener(event)

    def marking(self, **fields: Any) -> History:
        """The same history, whose states have these fields, of which no stage need know."""
        marked = copy.copy(self)
        marked._marks = self._marks | fields
        return marked
