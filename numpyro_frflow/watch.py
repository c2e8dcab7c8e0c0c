"""Follow a running fit: remember how far it has come, stop it in time, and call for checkpoints."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence

from .fit.history import Event, Listener, Record
from .fit.state import State
from .flow.approximation import Approximation
from .flow.arrays import Array, concatenate
from .flow.estimators import ValueAndGrad
from .interrupts import raise_if_interrupted
from .target import Target

_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 60.0, 0.04  # between two, and the most of the time
_BATCH_SECONDS, _MIN_BATCH = 0.2, 64  # of the values between two looks at the clock


class TimeIsUp(BaseException):
    """The deadline has come. It unwinds the fit as Ctrl-C does, and so is no `Exception` either."""


class Watch:
    """A listener to one fit.

    Args:
        show: Another listener, which hears of each event too.
        deadline: The reading of `time.perf_counter` by which the draws should be reported.
        checkpoint: It gets this watch about once a minute.
    """

    def __init__(
        self, show: Listener, deadline: float, checkpoint: Callable[[Watch], None] | None = None
    ) -> None:
        self._show, self._deadline, self._checkpoint = show, deadline, checkpoint
        self._due = time.perf_counter() + _CHECKPOINT_SECONDS
        self._seconds_per_value = 0.0
        self.records: Sequence[Record] = ()
        self.approximation: Approximation | None = None  # the last usable one of a step
        self._latest: Event | None = None  # the last with a state, from which to go on
        self._of_chains: Event | None = None  # the last whose state has the draws of chains

    @property
    def has_begun(self) -> bool:
        """Whether there is anything from which to draw."""
        return self.approximation is not None or self._latest is not None

    def latest_state(self) -> State | None:
        """The state from which the fit would go on, or None while its density is unfinished."""
        return _state_of(self._latest)

    def best_state(self) -> State | None:
        """The state with the best draws. Those of chains last until there are newer ones."""
        return _state_of(self._best)

    @property
    def has_moved_on(self) -> bool:
        """Whether the fit has left those draws behind, as to warm up again."""
        return self._best is not self._latest

    def __call__(self, event: Event) -> None:
        self.records, self.approximation = event.records, event.approximation or self.approximation
        if event.state is not None:
            self._latest = event
            self._of_chains = event if event.has_chain_draws else self._of_chains
        self._show(event)
        raise_if_interrupted()
        self._check_time()
        if self._checkpoint and self.has_begun and (began := time.perf_counter()) > self._due:
            self._checkpoint(self)
            now = time.perf_counter()
            self._due = now + max(_CHECKPOINT_SECONDS, (now - began) / _CHECKPOINT_SHARE)

    @contextlib.contextmanager
    def finishing(self) -> Iterator[None]:
        """A context with no stop and no checkpoint, for the work that either would only repeat."""
        times, self._deadline, self._due = (self._deadline, self._due), math.inf, math.inf
        yield
        self._deadline, self._due = times

    def forget_draws(self) -> None:
        """Drop the states so far, since the model was not evaluated rightly for them."""
        self._latest = self._of_chains = None

    def timed(self, target: Target) -> Target:
        """The target, or if there is a deadline a copy that raises `TimeIsUp` between batches."""
        if math.isinf(self._deadline):
            return target

        def potential(points: Array, order: int) -> ValueAndGrad:
            self._check_time()
            if order or points.ndim != 2 or len(points) < _MIN_BATCH:
                return target.potential(points, order)
            parts, done = [], 0
            while done < len(points):
                self._check_time()
                affordable = _BATCH_SECONDS / (self._seconds_per_value or math.inf)
                some, began = points[done:][: max(_MIN_BATCH, int(affordable))], time.perf_counter()
                parts.append(target.potential(some, order))
                if len(some) >= _MIN_BATCH:  # fewer are padded
                    self._seconds_per_value = (time.perf_counter() - began) / len(some)
                done += len(some)
            return concatenate(parts)

        return dataclasses.replace(
            target,
            potential=potential,
            non_centred=lambda names: self.timed(target.non_centred(names)),
        )

    @property
    def _best(self) -> Event | None:
        return self._of_chains or self._latest

    def _check_time(self) -> None:
        """Raise `TimeIsUp` once just the time is left to run the model at each draw so far."""
        reserve = 0.0 if self._best is None else self._best.num_draws * self._seconds_per_value
        if self.has_begun and time.perf_counter() + reserve > self._deadline:
            raise TimeIsUp


def _state_of(event: Event | None) -> State | None:
    return None if event is None or event.state is None else event.state()
