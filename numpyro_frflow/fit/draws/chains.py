"""Tune and run a batch of Markov chains within a budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...flow.approximation import is_nested, pull
from ...target import Target
from ..fitted import Fit
from ..options import Options
from ..weights.assessment import MIN_DRAWS, wanted_ess
from ..weights.proposals import MIN_ESS, Proposals
from .mixing import ess_and_r_hat, lag_one
from .moves import AIM, ENOUGH, QUARTER_TURN, Kernel, MixtureKernel, Tuning
from .nested_moves import NestedKernel

# The budget in gradients: as many as that work buys, but within about what NUTS would spend.
_WORK, _MIN_GRADIENTS, _MAX_GRADIENTS = 3e10, 6e4, 3e5
_RESERVE = 0.7  # of the budget, which tuning leaves for sampling
MAX_STORED = 1 << 26  # values, half a gigabyte

_MAX_DURATION, _MAX_LEAPS = 8 * QUARTER_TURN, 64  # longer ones would leave too few draws
_DIVERGENCE = 1000.0  # nats, as in Stan and NumPyro
MAX_DIVERGENCES = 0.01  # more than that leave a neck unvisited
_TRIAL = 16  # transitions, which show that share
_WILD = 20.0  # nats; a step that gives such errors diverges a little further out in the tail
_STICKY = 0.6  # a lag-one autocorrelation above which longer trajectories are tried
_REVIEW, _SHORTFALL = 8, 0.08  # transitions, and four standard errors of their acceptance
_MAX_CORRELATION = 0.99  # a short pilot cannot measure a higher one


class Mixing(NamedTuple):
    ess: np.ndarray  # by watched coordinate, the lower of the mean's and the variance's
    r_hat: np.ndarray
    divergence_rate: float
    weight_error: float = 0.0  # of a mode's share of the draws, if the chains cannot cross


class Run(NamedTuple):
    draws: np.ndarray  # (chain, draw, d)
    divergences: np.ndarray  # the share of divergent transitions before each draw
    mixing: Mixing

    @classmethod
    def abandoned(
        cls, target: Target, draws: np.ndarray, divergences: np.ndarray, rate: float = 0.0
    ) -> Run:
        """It says where the mass is, and counts as unmixed."""
        count = len(target.watched)
        return cls(draws, divergences, Mixing(np.zeros(count), np.full(count, np.inf), rate))


def run_chains(
    target: Target,
    fit: Fit,
    proposals: Proposals,
    options: Options,
    rng: np.random.Generator,
) -> Run:
    """Start at some of the proposals, warm up, and sample until mixed or out of budget.

    If NUTS can follow, they are abandoned as soon as they look hopeless.
    """
    kind = NestedKernel if is_nested(fit.approximation) else MixtureKernel
    tuning, wanted = kind.tuning(target), wanted_ess(options)
    count = tuning.chains
    starts = pull(fit.approximation, _starts(proposals, count, rng))
    sampler = _Sampler(target, kind(target, fit, starts, rng), tuning)
    may_give_up = options.may_run_nuts(target.order)

    def transitions(correlation: float) -> float:
        """That each chain needs for the wanted ESS."""
        correlation = min(correlation, _MAX_CORRELATION)
        return wanted * (1 + correlation) / (1 - correlation) / count

    def is_hopeless(correlation: float) -> bool:
        return may_give_up and not sampler.affords(math.ceil(AIM * transitions(correlation)))

    correlation = sampler.warm_up(is_hopeless)
    if is_hopeless(correlation):
        return Run.abandoned(target, *sampler.sample(_TRIAL, 1))
    least = math.ceil(max(options.num_samples, MIN_DRAWS) / count)
    thinning = max(
        1, min(round(tuning.aim * transitions(correlation) / least), sampler.affords(least))
    )
    trial = math.ceil(_TRIAL / thinning)
    draws, divergences = sampler.sample(trial, thinning)
    if may_give_up and divergences.mean() > MAX_DIVERGENCES:
        return Run.abandoned(target, draws, divergences)
    length = least - trial
    while True:
        more_draws, more_divergences = sampler.sample(length, thinning)
        draws = np.hstack([draws, more_draws])
        divergences = np.hstack([divergences, more_divergences])
        ess, r_hat = ess_and_r_hat(draws[..., target.watched])
        room = (MAX_STORED - draws.size) // draws[:, 0].size
        affordable = min(sampler.affords(thinning), room)
        falls_short = may_give_up and ess.min() * (1 + affordable / draws.shape[1]) < MIN_ESS
        if ess.min() >= ENOUGH * wanted or affordable < least / 2 or falls_short:
            return Run(draws, divergences, Mixing(ess, r_hat, float(divergences.mean())))
        shortfall = np.clip(AIM * wanted / max(ess.min(), 1) - 1, 0.5, 2)
        length = min(affordable, math.ceil(shortfall * draws.shape[1]))


def _starts(proposals: Proposals, count: int, rng: np.random.Generator) -> np.ndarray:
    """By tempered weights, so that the chains start apart even when one weight dominates."""
    log_weights = proposals.log_target / max(1.0, count / max(proposals.ess, 1.0))
    order = np.argsort(-log_weights - rng.gumbel(size=len(proposals)))
    finite = order[: max(1, np.isfinite(log_weights).sum())]
    return proposals.points[np.resize(finite, count)]


class _Sampler:
    """Chains with their step size, their trajectory length and what is left of their budget."""

    def __init__(self, target: Target, kernel: Kernel, tuning: Tuning) -> None:
        self._target, self._kernel, self._tuning = target, kernel, tuning
        self._count = len(kernel.whitened)
        self._has_gradient = target.order > 0
        self._step_size, self._duration = 0.5, QUARTER_TURN
        budget = int(np.clip(_WORK / target.work, _MIN_GRADIENTS, _MAX_GRADIENTS))
        self._leaps_left = budget // self._count

    def affords(self, transitions: int) -> int:
        """How many times the budget allows that many transitions."""
        return self._leaps_left // (transitions * self._num_leaps)

    def warm_up(self, is_hopeless: Callable[[float], bool]) -> float:
        """Lengthen trajectories while the chains stick. Returns their autocorrelation."""
        reserve = _RESERVE * self._leaps_left
        self._kernel.retune(self._adapt())
        correlations = self._adapt()
        while self._kernel.retune(correlations) and self._leaps_left > reserve:
            correlations = self._adapt()
        correlation = np.quantile(correlations, self._tuning.quantile)
        while (
            correlation > _STICKY and self._leaps_left > reserve and self._duration < _MAX_DURATION
        ):
            if self._has_gradient:
                self._duration *= 2
            correlation = np.quantile(self._adapt(), self._tuning.quantile)
            if is_hopeless(float(correlation)):
                break
        return float(correlation)

    def sample(self, length: int, thinning: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws by chain, and the share of divergent transitions before each."""
        count, dim = self._count, self._target.dim
        draws = np.empty((count, length, dim), self._target.dtype)
        divergences = np.zeros((count, length))
        scores: list[float] = []
        for index in range(length):
            for _ in range(thinning):
                errors = self._advance()
                if len(scores) < _REVIEW:
                    scores.append(self._acceptance(errors))
                    self._review(scores)
                if self._has_gradient:
                    divergences[:, index] += (errors > _DIVERGENCE) / thinning
            draws[:, index] = self._kernel.points()
        return draws, divergences

    @property
    def _num_leaps(self) -> int:
        if not self._has_gradient:
            return 1
        return min(math.ceil(self._duration / self._step_size), _MAX_LEAPS)

    def _advance(self) -> np.ndarray:
        leaps = self._num_leaps
        self._leaps_left -= leaps
        return self._kernel.advance(min(self._step_size, self._duration / leaps), leaps)

    def _acceptance(self, errors: np.ndarray) -> float:
        scores = np.exp(-np.maximum(errors, 0)) - self._tuning.wariness * (errors > _WILD)
        return max(0.0, scores.mean())

    def _review(self, scores: list[float]) -> None:
        """Add a leap if too little is accepted. Among few, one is more than warm-up can judge."""
        is_due = self._has_gradient and len(scores) == _REVIEW
        if is_due and np.mean(scores) < self._tuning.acceptance - _SHORTFALL:
            halfway = self._num_leaps + 1 / 2  # to the next count, where no rounding can blur it
            self._step_size = min(self._step_size, self._duration / halfway)

    def _adapt(self) -> np.ndarray:
        """Tune the step size, and return the lag-one autocorrelations seen meanwhile."""
        tuning, path = self._tuning, []
        for _ in range(tuning.transitions):
            self._step_size *= math.exp(self._acceptance(self._advance()) - tuning.acceptance)
            self._step_size = min(self._step_size, tuning.max_step)
            path.append(self._kernel.whitened)
        return lag_one(np.array(path))
