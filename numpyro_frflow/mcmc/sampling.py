"""Keep the draws of tuned chains, until their error is small or they will not mix."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from ..flow.arrays import evenly, put, take
from ..importance.weights import MIN_ESS
from .diagnostics import Draws, Mixing, mixing

Item = TypeVar("Item")

# The ESS of a mean, as a share of the draws. For 4,000 it gives an error of 0.03 sd, as the gate
# asks of importance weights. A bound and an sd must be as precise.
ESS_SHARE = 0.28
# Chains that have mixed go on to that error whatever it costs, for up to so many times as long.
# If their ESS is then still under that least one, it has stopped growing.
_PATIENCE, _LEAST_FINAL_ESS = 16, 1000

_MAX_DIVERGENCES = 0.0025  # with more, the chains leave a neck unvisited
_MIN_LENGTH = 8  # transitions, from which the diagnostics can be worked out
_MARGIN, _GROWTH = 1.1, (1.1, 2.0)  # on the length that the error so far asks for, and its bounds
_ANNOUNCED = 0.2  # seconds between two reports of progress


class Thinned(Generic[Item]):
    """Evenly spaced items, pytrees of arrays, of a sequence whose length is not known in advance.

    It holds under twice `size` items, by dropping every other one whenever it is full. They are
    copied into one block, since the memory of many small arrays is seldom returned to the system.
    """

    _block: Item

    def __init__(self, size: int) -> None:
        self._size, self._stride, self._count, self._held = size, 1, 0, 0

    def add(self, item: Item) -> None:
        if not self._count:
            self._block = jax.tree.map(
                lambda leaf: np.empty((2 * self._size, *leaf.shape), leaf.dtype), item
            )
        if self._count % self._stride == 0:
            put(self._block, self._held, item)
            self._held += 1
        self._count += 1
        if self._held == 2 * self._size:
            for row in range(self._size):  # one overlapping assignment would copy them first
                put(self._block, row, take(self._block, 2 * row))
            self._held, self._stride = self._size, 2 * self._stride

    @property
    def places(self) -> np.ndarray:
        """The positions of the `spaced` items in the sequence."""
        return self._stride * evenly(min(self._size, self._held), self._held)

    def spaced(self) -> list[Item]:
        """`size` items from all along the sequence, or the whole of a shorter one.

        They are views, which a later `add` may overwrite.
        """
        return [take(self._block, place // self._stride) for place in self.places]


class Transition(NamedTuple):
    """One transition of n chains."""

    points: np.ndarray  # (n, d)
    stats: dict[str, np.ndarray]  # each (n,), under ArviZ's names, and always with "diverging"


class Run(NamedTuple):
    """Evenly spaced draws of each chain."""

    draws: Draws
    stats: dict[str, np.ndarray]  # each (chains, draws); "diverging" is of any up to the next draw
    mixing: Mixing
    divergence_rate: float  # over all transitions
    length: int  # the transitions of each chain
    has_stalled: bool = False  # it seemed to have mixed, and far more draws added little

    @property
    def ess(self) -> float:
        """The least ESS, of the bulk or a tail of any coordinate."""
        return float(self.mixing.ess.min())

    def shortfall(self, size: int) -> float:
        """The factor by which its largest error variance exceeds that allowed for `size` draws."""
        return self.mixing.error**2 * ESS_SHARE * size

    @property
    def has_mixed(self) -> bool:
        """Whether the ESS and R-hat allow the draws to be reported."""
        return self.ess >= MIN_ESS and self.mixing.agree and not self.has_stalled

    @property
    def has_diverged(self) -> bool:
        """Whether too many transitions have diverged."""
        return self.divergence_rate > _MAX_DIVERGENCES

    @property
    def is_sound(self) -> bool:
        """Whether it has mixed, and has not diverged."""
        return self.has_mixed and not self.has_diverged


class Plan(NamedTuple):
    """How long a run is to be."""

    size: int  # the draws of each chain to return
    ess_rate: float  # that is expected of a transition, to show until the first check
    budget_left: Callable[[], float]  # in evaluations of the model, for the chains to mix
    is_abandoned: Callable[[Run], bool] = lambda _: False  # which stops it at once
    is_constrained: np.ndarray | bool = False  # for each coordinate


def collect(advance: Callable[[], Transition], plan: Plan, announce: Callable[[str], None]) -> Run:
    """The run at the first check that finds it precise, or that gives it up.

    That is the relative fixed-width rule (Flegal and Gong, 2015).
    """
    points, stats = Thinned[np.ndarray](plan.size), list[dict[str, np.ndarray]]()
    length, ess_rate, budget = plan.size, plan.ess_rate, plan.budget_left()
    began, announced = time.perf_counter(), -math.inf
    longest = None  # once the chains have mixed, in place of the budget
    while True:
        while len(stats) < length and (
            longest or plan.budget_left() > 0 or len(stats) < _MIN_LENGTH
        ):
            transition = advance()
            points.add(transition.points)
            stats.append(transition.stats)
            if (now := time.perf_counter()) > announced + _ANNOUNCED:
                announced, left = now, (now - began) * (length / len(stats) - 1)
                announce(f"least ESS {ess_rate * len(stats):.0f}, {left:.0f} s left")
        run = _run(points, stats, plan)
        shortfall = run.shortfall(len(run.draws) * plan.size)
        if run.has_mixed:
            longest = longest or _PATIENCE * run.length
        is_precise = run.has_mixed and shortfall <= 1
        growth = longest / run.length if longest else _affordable(run, budget, plan.budget_left())
        is_hopeless = growth <= 1 or run.ess * growth < MIN_ESS
        if is_precise or is_hopeless or run.has_diverged or plan.is_abandoned(run):
            return run._replace(has_stalled=run.length == longest and run.ess < _LEAST_FINAL_ESS)
        ess_rate = run.ess / run.length
        length = math.ceil(run.length * np.clip(_MARGIN * shortfall, *_GROWTH))
        length = min(length, longest or length)
        del run  # or its draws would be held beside those of the next check


def _affordable(run: Run, budget: float, left: float) -> float:
    """The multiple of its length that the `budget` with which it began allows.

    No chain gets more transitions than the run has draws, which bounds the time of short ones.
    """
    return min(budget / (budget - left), run.draws[..., 0].size / run.length)


def _run(points: Thinned[np.ndarray], stats: list[dict[str, np.ndarray]], plan: Plan) -> Run:
    draws = np.stack(points.spaced(), axis=1)
    every = {name: np.stack([own[name] for own in stats], axis=1) for name in stats[0]}
    thinned = {name: own[:, points.places] for name, own in every.items()}
    thinned["diverging"] = np.logical_or.reduceat(every["diverging"], points.places, axis=1)
    return Run(
        draws,
        thinned,
        mixing(draws, plan.is_constrained),
        float(every["diverging"].mean()),
        len(stats),
    )
