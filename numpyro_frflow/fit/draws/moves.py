"""The last correction: batched Markov moves that use the fit as their metric.

A chain draws a component k by its responsibility and moves in that component's whitened
coordinates, where the Hamiltonian is |e|^2 / 2 + |p|^2 / 2 + V. The Gaussian part is integrated
exactly, as a rotation, so the step size depends only on what the fit missed (split HMC; Shahbaba
et al., 2014). Without gradients there is no kick, which leaves a Crank-Nicolson Metropolis move.
It is written in NumPy because a sampler in JAX would compile the model a second time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from ...flow.approximation import Approximation, pull_back
from ...flow.arrays import select, take
from ...flow.estimators import Energy, Jet
from ...flow.mixture import Mixture
from ..density.search import Search
from ..weights.proposals import Proposals

QUARTER_TURN = math.pi / 2
_DIVERGENCE = 1000.0
_PILOT = 8
_MAX_LEAPS = 64
_SUSPECTS = 16
_MAX_STORED = 1 << 26


class Chains(NamedTuple):
    points: np.ndarray
    energy: Jet


class Moved(NamedTuple):
    draws: np.ndarray  # (chain, draw, d)
    divergences: np.ndarray  # the share of divergent transitions before each draw
    ess: np.ndarray  # by watched coordinate, the lower of the mean's and the variance's
    r_hat: np.ndarray


def move(
    mixture: Mixture,
    energy: Energy,
    chains: Chains,
    step_size: float,
    num_leaps: int,
    rng: np.random.Generator,
) -> tuple[Chains, np.ndarray]:
    """One transition of every chain, and the error in each one's Hamiltonian."""
    count, single = len(chains.points), mixture.num_components == 1
    whitened = mixture.whiten(chains.points)
    terms = mixture.log_terms(whitened)
    labels = (terms + rng.gumbel(size=terms.shape)).argmax(0)
    position = whitened[labels, np.arange(count)]
    momentum = rng.standard_normal(position.shape)
    # An occasional short step frees a chain from a neck where the usual one diverges.
    angle = step_size * rng.uniform(0.8, 1.2, (count, 1))
    angle[rng.random(count) < 0.15] /= 3
    cosine, sine = np.cos(angle), np.sin(angle)

    def residual(state: Chains, position: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """V + |e|^2 / 2 up to a constant, and the gradient of V in e."""
        value, gradient, _ = state.energy
        if single:
            force = (
                0.0 if gradient is None else mixture.roots.apply_transpose(gradient)[0] - position
            )
            return value, force
        log_q, score, _ = mixture.log_prob_and_derivatives(state.points, state.energy.order)
        value = value + log_q + _half_square(position)
        if gradient is None:
            return value, 0.0
        return value, mixture.roots.apply_transpose(gradient + score)[labels, np.arange(count)]

    potential, force = residual(chains, position)
    before, state = potential + _half_square(momentum), chains
    for _ in range(num_leaps):
        momentum = momentum - angle / 2 * force
        position, momentum = (
            cosine * position + sine * momentum,
            cosine * momentum - sine * position,
        )
        points = mixture.place_each(labels, position)
        state = Chains(points, energy(points, chains.energy.order))
        potential, force = residual(state, position)
        momentum = momentum - angle / 2 * force
    error = np.nan_to_num(potential + _half_square(momentum) - before, nan=np.inf, posinf=np.inf)
    return select(rng.standard_exponential(count) > error, state, chains), error


def jump(mixture: Mixture, energy: Energy, chains: Chains, rng: np.random.Generator) -> Chains:
    """An independence move from the fit, which carries chains between its modes."""
    points = mixture.draw(rng, len(chains.points))
    trial = Chains(points, energy(points, chains.energy.order))
    before, after = (
        state.energy.value + mixture.log_prob(state.points) for state in (chains, trial)
    )
    return select(rng.standard_exponential(len(points)) > after - before, trial, chains)


class _Sampler:
    """Chains with their step size, their trajectory length and what is left of their budget."""

    def __init__(self, search: Search, approximation: Approximation, starts: np.ndarray) -> None:
        self.search, self.approximation = search, approximation
        self.energy, self.order = (
            pull_back(approximation, search.target),
            min(search.target.order, 1),
        )
        self.chains = Chains(starts, self.energy(starts, self.order))
        self.step_size, self.duration = 0.5, QUARTER_TURN
        self.leaps_left = int(np.clip(3e10 / search.target.work, 6e4, 3e5)) // len(starts)

    @property
    def num_leaps(self) -> int:
        return min(math.ceil(self.duration / self.step_size), _MAX_LEAPS) if self.order else 1

    def advance(self) -> np.ndarray:
        base, rng, leaps = self.approximation.base, self.search.rng, self.num_leaps
        step_size = min(self.step_size, self.duration / leaps)
        self.chains, error = move(base, self.energy, self.chains, step_size, leaps, rng)
        if base.num_components > 1:
            self.chains = jump(base, self.energy, self.chains, rng)
        self.leaps_left -= leaps
        return error

    def adapt(self) -> float:
        """Tune the step size, and return the worst lag-one autocorrelation seen meanwhile."""
        path, goal = [], 0.85 if self.order else 0.3
        for _ in range(_PILOT if self.order else 4 * _PILOT):
            acceptance = np.exp(-np.maximum(self.advance(), 0)).mean()
            self.step_size = min(self.step_size * math.exp(acceptance - goal), QUARTER_TURN)
            path.append(self.chains.points[:, self.search.target.watched])
        jumps = (np.diff(path, axis=0) ** 2).mean((0, 1))
        return float(np.nan_to_num(1 - jumps / (2 * np.var(path, axis=(0, 1))), nan=1.0).max())

    def sample(self, length: int, thinning: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws by chain, and the share of divergent transitions before each."""
        count, dim = self.chains.points.shape
        draws: np.ndarray = np.empty((count, length, dim), self.search.target.dtype)
        divergences = np.zeros((count, length))
        for index in range(length):
            for _ in range(thinning):
                divergences[:, index] += (self.advance() > _DIVERGENCE) * self.order / thinning
            draws[:, index] = self.approximation.push(self.chains.points)
        return draws, divergences


def run_chains(
    search: Search, approximation: Approximation, proposals: Proposals, wanted_ess: float
) -> Moved:
    """Warm up, lengthen trajectories while that helps, and sample within a budget."""
    search.journal.announce("moves")
    count = 64 if search.target.dim <= 2048 else 16
    sampler = _Sampler(search, approximation, _starts(search, approximation, proposals, count))
    reserve = 0.7 * sampler.leaps_left
    sampler.adapt()
    correlation = sampler.adapt()
    while (
        correlation > 0.6 and sampler.leaps_left > reserve and sampler.duration < 8 * QUARTER_TURN
    ):
        sampler.duration *= 2 if sampler.order else 1
        correlation = sampler.adapt()
    correlation = min(correlation, 0.99)
    least = math.ceil(max(search.options.num_samples, 4000) / count)
    repeats = round(wanted_ess * (1 + correlation) / (1 - correlation) / (count * least))
    repeats = max(1, min(repeats, sampler.leaps_left // (least * sampler.num_leaps)))
    stored = int(
        np.clip(_MAX_STORED // (8 * least * count * search.target.dim), 1, min(repeats, 3))
    )
    length, thinning = least * stored, repeats // stored
    draws, divergences = sampler.sample(length, thinning)
    while True:
        ess, r_hat = _mixing(draws[..., search.target.watched])
        affordable = min(
            sampler.leaps_left // (thinning * sampler.num_leaps),
            (_MAX_STORED - draws.size) // draws[:, 0].size,
        )
        if ess.min() >= 0.4 * wanted_ess or affordable < least / 2:
            return Moved(draws, divergences, ess, r_hat)
        shortfall = np.clip(0.55 * wanted_ess / max(ess.min(), 1) - 1, 0.5, 2)
        more = sampler.sample(min(affordable, math.ceil(shortfall * draws.shape[1])), thinning)
        draws, divergences = map(np.hstack, zip((draws, divergences), more, strict=True))


def _starts(
    search: Search, approximation: Approximation, proposals: Proposals, count: int
) -> np.ndarray:
    """By tempered weights, so that the chains start apart even when one weight dominates."""
    log_weights = proposals.log_target / max(1.0, count / max(proposals.ess, 1.0))
    order = np.argsort(-log_weights - search.rng.gumbel(size=len(proposals)))
    order = np.resize(order[: max(1, np.isfinite(log_weights).sum())], count)
    points, warp = take(proposals.points, order).astype(float), approximation.transform
    return points if warp is None else warp.inverse(points)


def _half_square(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows) / 2


def _mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The worse ESS and R-hat of the normal scores of the ranks, and of their magnitudes.

    Only the coordinates in which the chains differ most are worked out; the rest count as mixed.
    """
    size, dim = draws[..., 0].size, draws.shape[-1]
    scores = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    apart = np.maximum(scores.mean(1).var(0), 2.75 * np.abs(scores).mean(1).var(0))
    suspects = np.argsort(-np.nan_to_num(apart, nan=np.inf))[:_SUSPECTS]
    order = np.argsort(draws[..., suspects].reshape(size, -1), axis=0)
    scores = ndtri((np.argsort(order, axis=0) + 0.5) / size).reshape(*draws.shape[:2], -1)
    both = np.stack([scores, np.abs(scores)], axis=-1)
    found = np.nan_to_num(effective_sample_size(both))
    ess, r_hat = np.full(dim, float(size)), np.ones(dim)
    ess[suspects] = np.where(found < 0, size, found).min(-1)  # negative if strongly antithetic
    r_hat[suspects] = np.nan_to_num(split_gelman_rubin(both), nan=np.inf).max(-1)
    return ess, r_hat
