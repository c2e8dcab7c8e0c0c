"""Tune and run a batch of Markov chains within a budget."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation, pull, pull_back
from ...target import Target
from ..options import Options
from ..weights.assessment import MIN_DRAWS, wanted_ess
from ..weights.proposals import Proposals
from .mixing import ess_and_r_hat
from .moves import Chains, jump, move

_CHAINS = 64  # one batch of the model
_LARGE_DIM, _LARGE_CHAINS = 2048, 16  # there, warming up each chain costs too much
# The budget in gradients: as many as that work buys, but within about what NUTS would spend.
_WORK, _MIN_GRADIENTS, _MAX_GRADIENTS = 3e10, 6e4, 3e5
_RESERVE = 0.7  # of the budget, which tuning leaves for sampling
_MAX_STORED = 1 << 26  # values, half a gigabyte

_QUARTER_TURN = math.pi / 2  # gives an independent draw if the fit is exact
_MAX_DURATION, _MAX_LEAPS = 8 * _QUARTER_TURN, 64  # longer ones would leave too few draws
_DIVERGENCE = 1000.0  # nats, as in Stan and NumPyro
_STICKY = 0.6  # a lag-one autocorrelation above which longer trajectories are tried
_MAX_CORRELATION = 0.99  # a short pilot cannot measure a higher one

# Beyond the draws that are returned, a few times as many are kept for balanced thinning.
_MAX_SURPLUS, _ROOM_TO_EXTEND = 3, 8
# Shares of the wanted ESS. That of the worst coordinate is a noisy minimum, so less will do.
_ENOUGH, _AIM = 0.4, 0.55


class _Tuning(NamedTuple):
    acceptance: float
    transitions: int


# Without a gradient moves are cheap and short, so they are tuned as a random walk is.
_HMC, _METROPOLIS = _Tuning(0.85, 8), _Tuning(0.3, 32)


class Mixing(NamedTuple):
    ess: np.ndarray  # by watched coordinate, the lower of the mean's and the variance's
    r_hat: np.ndarray
    divergence_rate: float


class Run(NamedTuple):
    draws: np.ndarray  # (chain, draw, d)
    divergences: np.ndarray  # the share of divergent transitions before each draw
    mixing: Mixing


def run_chains(
    target: Target,
    approximation: Approximation,
    proposals: Proposals,
    options: Options,
    rng: np.random.Generator,
) -> Run:
    """Start at some of the proposals, warm up, and sample until mixed or out of budget."""
    count, wanted = _CHAINS if target.dim <= _LARGE_DIM else _LARGE_CHAINS, wanted_ess(options)
    starts = pull(approximation, _starts(proposals, count, rng))
    sampler = _Sampler(target, approximation, starts, rng)
    correlation = min(sampler.warm_up(), _MAX_CORRELATION)

    least = math.ceil(max(options.num_samples, MIN_DRAWS) / count)
    needed = wanted * (1 + correlation) / (1 - correlation)
    repeats = max(1, min(round(needed / (count * least)), sampler.affords(least)))
    room = _MAX_STORED // (_ROOM_TO_EXTEND * least * count * target.dim)
    surplus = max(1, min(room, repeats, _MAX_SURPLUS))
    thinning = repeats // surplus
    draws, divergences = sampler.sample(least * surplus, thinning)
    while True:
        ess, r_hat = ess_and_r_hat(draws[..., target.watched])
        room = (_MAX_STORED - draws.size) // draws[:, 0].size
        affordable = min(sampler.affords(thinning), room)
        if ess.min() >= _ENOUGH * wanted or affordable < least / 2:
            return Run(draws, divergences, Mixing(ess, r_hat, float(divergences.mean())))
        shortfall = np.clip(_AIM * wanted / max(ess.min(), 1) - 1, 0.5, 2)
        length = min(affordable, math.ceil(shortfall * draws.shape[1]))
        more_draws, more_divergences = sampler.sample(length, thinning)
        draws = np.hstack([draws, more_draws])
        divergences = np.hstack([divergences, more_divergences])


def _starts(proposals: Proposals, count: int, rng: np.random.Generator) -> np.ndarray:
    """By tempered weights, so that the chains start apart even when one weight dominates."""
    log_weights = proposals.log_target / max(1.0, count / max(proposals.ess, 1.0))
    order = np.argsort(-log_weights - rng.gumbel(size=len(proposals)))
    finite = order[: max(1, np.isfinite(log_weights).sum())]
    return proposals.points[np.resize(finite, count)]


class _Sampler:
    """Chains with their step size, their trajectory length and what is left of their budget."""

    def __init__(
        self,
        target: Target,
        approximation: Approximation,
        starts: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._approximation, self._rng = target, approximation, rng
        self._energy, self._has_gradient = pull_back(approximation, target), target.order > 0
        self._chains = Chains(starts, self._energy(starts, int(self._has_gradient)))
        self._step_size, self._duration = 0.5, _QUARTER_TURN
        budget = int(np.clip(_WORK / target.work, _MIN_GRADIENTS, _MAX_GRADIENTS))
        self._leaps_left = budget // len(starts)

    def affords(self, transitions: int) -> int:
        """How many times the budget allows that many transitions."""
        return self._leaps_left // (transitions * self._num_leaps)

    def warm_up(self) -> float:
        """Lengthen trajectories while the chains stick. Returns their autocorrelation."""
        reserve = _RESERVE * self._leaps_left
        self._adapt()
        correlation = self._adapt()
        while (
            correlation > _STICKY and self._leaps_left > reserve and self._duration < _MAX_DURATION
        ):
            if self._has_gradient:
                self._duration *= 2
            correlation = self._adapt()
        return correlation

    def sample(self, length: int, thinning: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws by chain, and the share of divergent transitions before each."""
        count, dim = self._chains.points.shape
        draws = np.empty((count, length, dim), self._target.dtype)
        divergences = np.zeros((count, length))
        for index in range(length):
            for _ in range(thinning):
                errors = self._advance()
                if self._has_gradient:
                    divergences[:, index] += (errors > _DIVERGENCE) / thinning
            draws[:, index] = self._approximation.push(self._chains.points)
        return draws, divergences

    @property
    def _num_leaps(self) -> int:
        if not self._has_gradient:
            return 1
        return min(math.ceil(self._duration / self._step_size), _MAX_LEAPS)

    def _advance(self) -> np.ndarray:
        """One transition. Returns the error in each chain's Hamiltonian."""
        base, rng, leaps = self._approximation.base, self._rng, self._num_leaps
        step_size = min(self._step_size, self._duration / leaps)
        self._chains, errors = move(base, self._energy, self._chains, step_size, leaps, rng)
        if base.num_components > 1:
            self._chains = jump(base, self._energy, self._chains, rng)
        self._leaps_left -= leaps
        return errors

    def _adapt(self) -> float:
        """Tune the step size, and return the worst lag-one autocorrelation seen meanwhile."""
        tuning, path = _HMC if self._has_gradient else _METROPOLIS, []
        for _ in range(tuning.transitions):
            acceptance = np.exp(-np.maximum(self._advance(), 0)).mean()
            self._step_size *= math.exp(acceptance - tuning.acceptance)
            self._step_size = min(self._step_size, _QUARTER_TURN)
            path.append(self._chains.points[:, self._target.watched])
        jumps = (np.diff(path, axis=0) ** 2).mean((0, 1))
        correlations = 1 - jumps / (2 * np.var(path, axis=(0, 1)))
        return float(np.nan_to_num(correlations, nan=1.0).max())
