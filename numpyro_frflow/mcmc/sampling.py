"""Keep the draws of tuned chains, until their error is small or they will not mix.

A fixed number of draws is too few in a slow tail and too many elsewhere, and the user would have to
choose it. So the run is checked now and then, and goes on until the worst coordinate is as precise
as importance weights must be.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..flow.arrays import take
from ..importance.weights import MIN_ESS
from .diagnostics import Draws, Mixing, mixing
from .thinning import Thinned

# The ESS of a mean, as a share of the draws. For 4,000 it gives an error of 0.03 sd, as the gate
# asks of importance weights. A bound and an sd must be as precise.
ESS_SHARE = 0.28
_MAX_DIVERGENCES = 0.0025  # with more, the chains leave a neck unvisited


class SamplingTuning(NamedTuple):
    """When a run is checked, and how long it goes on once it has mixed.

    Attributes:
        min_length: The transitions from which the diagnostics can be worked out.
        growth: The least and the most factor on the length from one check to the next.
        patience: The multiple of their length up to which chains that have mixed go on, whatever
            that costs.
        least_final_ess: The ESS under which, by then, it has stopped growing.
    """

    min_length: int = 8
    growth: tuple[float, float] = 1.1, 2.0
    patience: int = 16
    least_final_ess: float = 1000.0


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
    budget_left: Callable[[], float]  # in evaluations of the model, for the chains to mix
    tuning: SamplingTuning
    is_abandoned: Callable[[Run], bool] = lambda _: False  # which stops it at once
    is_constrained: np.ndarray | bool = False  # for each coordinate


class Sampling(NamedTuple):
    """A run that is under way."""

    so_far: Callable[[], Run]  # which works out its diagnostics, unless it `is_checked`
    length: int  # the transitions of each chain
    next_check: int  # the length at which it may end
    num_draws: int  # so far
    wanted_draws: int
    is_checked: bool = False

    def expected_length(self, run: Run) -> float:
        """The length at which it should be precise, by the errors of some earlier part of it."""
        needed = run.shortfall(self.wanted_draws) * run.length
        return max(self.next_check, needed if math.isfinite(needed) else 0)


def collect(
    advance: Callable[[], Transition],
    plan: Plan,
    report: Callable[[Sampling], None],
    earlier: Run | None = None,
) -> Run:
    """The run at the first check that finds it precise, or that gives it up.

    That is the relative fixed-width rule (Flegal and Gong, 2015). It begins with the draws of any
    `earlier` run of the same chains, and its budget is for the transitions after those.
    """
    kept = _Kept(Thinned(plan.size)) if earlier is None else _Kept.of(earlier, plan.size)
    first, budget, tuning = kept.length, plan.budget_left(), plan.tuning
    length = max(plan.size * kept.transitions.stride, math.ceil(tuning.growth[0] * first))
    longest = None  # once the chains have mixed, in place of the budget

    def under_way(so_far: Callable[[], Run]) -> Sampling:
        count, each = np.size(kept.divergences), len(kept.transitions)
        return Sampling(so_far, kept.length, length, count * each, count * plan.size)

    def can_afford_more() -> bool:
        return longest is not None or plan.budget_left() > 0 or kept.length < tuning.min_length

    while True:
        while kept.length < length and can_afford_more():
            kept = kept.with_transition(advance())
            if kept.length >= tuning.min_length:
                report(under_way(partial(kept.as_run, plan.is_constrained)))
        run = kept.as_run(plan.is_constrained)
        shortfall = run.shortfall(len(run.draws) * plan.size)
        if run.has_mixed:
            longest = longest or tuning.patience * run.length
        most = longest or first + _affordable(run, first, budget, plan.budget_left())
        is_precise = run.has_mixed and shortfall <= 1
        is_hopeless = most <= run.length or run.ess * most / run.length < MIN_ESS
        if is_precise or is_hopeless or run.has_diverged or plan.is_abandoned(run):
            has_stalled = run.length == longest and run.ess < tuning.least_final_ess
            return run._replace(has_stalled=has_stalled)
        length = math.ceil(run.length * np.clip(shortfall, *tuning.growth))
        length = min(length, longest or length)
        report(under_way(partial(copy.copy, run))._replace(is_checked=True))
        del run  # or its draws would be held beside those of the next check


def _affordable(run: Run, first: int, budget: float, left: float) -> float:
    """The transitions after its `first` that a run's `budget` allows, at their cost so far.

    No chain gets more than the run has draws, which bounds the time of short ones.
    """
    return min((run.length - first) * budget / (budget - left), run.draws[..., 0].size)


class _Kept(NamedTuple):
    """The draws of a run that is under way."""

    transitions: Thinned[Transition]  # whose "diverging" counts the chain's earlier divergences
    divergences: np.ndarray | float = 0.0  # of each chain so far

    @classmethod
    def of(cls, run: Run, size: int) -> _Kept:
        """The draws of a run that goes on, with about as many transitions between any two."""
        held, flags = run.draws.shape[1], run.stats["diverging"]
        stride = round(run.length / held)
        # The divergences that thinning has merged are shared among the draws that show one.
        shares = flags * run.divergence_rate * stride / max(flags.mean(), 1 / flags.size)
        counted = Transition(run.draws, run.stats | {"diverging": shares.cumsum(1) - shares})
        items = (take(counted, np.s_[:, place]) for place in range(held))
        return cls(Thinned.of(items, max(size, held), stride), shares.sum(1))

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
