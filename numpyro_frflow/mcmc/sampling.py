"""Keep the draws of tuned chains, until their error is small or they will not mix."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..importance.weights import MIN_ESS
from .diagnostics import Draws, Mixing, mixing
from .thinning import Thinned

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
    kept = _Kept(Thinned(plan.size))
    length, ess_rate, budget = plan.size, plan.ess_rate, plan.budget_left()
    began, announced = time.perf_counter(), -math.inf
    longest = None  # once the chains have mixed, in place of the budget
    while True:
        while kept.length < length and (
            longest or plan.budget_left() > 0 or kept.length < _MIN_LENGTH
        ):
            kept = kept.with_transition(advance())
            if (now := time.perf_counter()) > announced + _ANNOUNCED:
                announced, left = now, (now - began) * (length / kept.length - 1)
                announce(f"least ESS {ess_rate * kept.length:.0f}, {left:.0f} s left")
        run = kept.as_run(plan.is_constrained)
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


class _Kept(NamedTuple):
    """The draws of a run that is under way."""

    transitions: Thinned[Transition]  # whose "diverging" counts the chain's earlier divergences
    divergences: np.ndarray | int = 0  # of each chain so far

    @property
    def length(self) -> int:
        return self.transitions.length

    def with_transition(self, transition: Transition) -> _Kept:
        points, stats = transition
        before = np.broadcast_to(self.divergences, len(points))
        counted = Transition(points, stats | {"diverging": before})
        return _Kept(self.transitions.with_item(counted), before + stats["diverging"])

    def as_run(self, is_constrained: np.ndarray | bool) -> Run:
        draws, stats = self.transitions.stacked()
        stats["diverging"] = np.diff(np.column_stack([stats["diverging"], self.divergences])) > 0
        rate = float(np.sum(self.divergences) / (len(draws) * self.length))
        return Run(draws, stats, mixing(draws, is_constrained), rate, self.length)
