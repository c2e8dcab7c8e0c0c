"""Batched Markov moves that use the fit as their metric.

A chain draws a component k by its responsibility and moves in that component's whitened
coordinates, where the Hamiltonian is |e|^2 / 2 + |p|^2 / 2 + V. The Gaussian part is integrated
exactly, as a rotation, so the step size depends only on what the fit missed (split HMC; Shahbaba
et al., 2014). Without gradients there is no kick, which leaves a Crank-Nicolson Metropolis move.
It is written in NumPy because a sampler in JAX would compile the model a second time.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from ...flow.approximation import pull_back
from ...flow.arrays import select
from ...flow.estimators import Energy, Jet
from ...flow.mixture import Mixture
from ...importance.proposing import ProposalDensity
from ...target import Target

QUARTER_TURN = math.pi / 2  # gives an independent draw if the fit is exact
MANY_CHAINS = 64  # one batch of the model
FEW_CHAINS, _LARGE_DIM = 16, 2048  # in many dimensions, warming up each chain costs too much
_JITTER = 0.8, 1.2  # of the step size, so that no trajectory returns to its start
# An occasional short step frees a chain from a neck where the usual one diverges.
_SHORT_SHARE, _SHORTENING = 0.15, 3


class Chains(NamedTuple):
    points: np.ndarray
    energy: Jet


class Moved(NamedTuple):
    """Of each chain's Hamiltonian in one transition."""

    error: np.ndarray  # at the end of the trajectory
    energy: np.ndarray  # where the chain now is


class Tuning(NamedTuple):
    """What a kernel asks of whoever runs it."""

    chains: int
    acceptance: float
    transitions: int  # in a round of warm-up
    quantile: float = 1.0  # of the coordinates' autocorrelations, by which the chains are judged
    wariness: float = 0.0  # the rejections that a wild trajectory counts for
    max_step: float = QUARTER_TURN


class Kernel(Protocol):
    """A batch of chains, and how they move."""

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        """`starts`, (chains, d), are in the coordinates before the fit's transform."""

    @staticmethod
    def tuning(target: Target) -> Tuning:
        """How it is to be run on that target."""

    @property
    def whitened(self) -> np.ndarray:
        """Some of the coordinates that a trajectory moves."""

    def points(self) -> np.ndarray:
        """Where the chains are."""

    def advance(self, step_size: float, num_leaps: int) -> Moved:
        """One transition."""

    def retune(self, correlations: np.ndarray) -> bool:
        """Learn from the transitions since the last call. Returns whether it needs more.

        `correlations` are those of `whitened` over the same transitions, at lag one.
        """


class MixtureKernel:
    """A move within a component, and a jump between them."""

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._approximation, self._watched, self._rng = density.approximation, target.watched, rng
        self._base = density.approximation.base.prepared()
        self._landings = density.as_mixture().prepared()
        self._energy = pull_back(density.approximation, target)
        self._chains = Chains(starts, self._energy(starts, min(target.order, 1)))

    @staticmethod
    def tuning(target: Target) -> Tuning:
        """Without a gradient moves are cheap and short, so they are tuned as a random walk is."""
        chains = MANY_CHAINS if target.dim <= _LARGE_DIM else FEW_CHAINS
        if target.order:
            return Tuning(chains, acceptance=0.85, transitions=8)
        return Tuning(chains, acceptance=0.3, transitions=32)

    @property
    def whitened(self) -> np.ndarray:
        return self._chains.points[:, self._watched]

    def points(self) -> np.ndarray:
        return self._approximation.push(self._chains.points)

    def advance(self, step_size: float, num_leaps: int) -> Moved:
        base, rng = self._base, self._rng
        self._chains, moved = move(base, self._energy, self._chains, step_size, num_leaps, rng)
        if self._landings.num_components > 1:
            self._chains = jump(self._landings, self._energy, self._chains, rng)
        return moved

    def retune(self, correlations: np.ndarray) -> bool:
        return False


def move(
    mixture: Mixture,
    energy: Energy,
    chains: Chains,
    step_size: float,
    num_leaps: int,
    rng: np.random.Generator,
) -> tuple[Chains, Moved]:
    """The chains after one transition, and their Hamiltonians."""
    count, single = len(chains.points), mixture.num_components == 1
    whitened = mixture.whiten(chains.points)
    terms = mixture.log_terms(whitened)
    labels = (terms + rng.gumbel(size=terms.shape)).argmax(0)
    position = whitened[labels, np.arange(count)]
    momentum = rng.standard_normal(position.shape)
    angle = step_size * rng.uniform(*_JITTER, (count, 1))
    angle[rng.random(count) < _SHORT_SHARE] /= _SHORTENING
    cosine, sine = np.cos(angle), np.sin(angle)

    def residual(state: Chains, position: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """V + |e|^2 / 2 up to a constant, and the gradient of V in e."""
        value, gradient, _ = state.energy
        if single and gradient is None:
            return value, 0.0
        if single:
            return value, mixture.roots.apply_transpose(gradient)[0] - position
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
    is_accepted = rng.standard_exponential(count) > error
    return select(is_accepted, state, chains), Moved(
        error, before + np.where(is_accepted, error, 0)
    )


def jump(mixture: Mixture, energy: Energy, chains: Chains, rng: np.random.Generator) -> Chains:
    """An independence move, which carries chains between modes, and in and out of tails."""
    points = mixture.draw(rng, len(chains.points))
    trial = Chains(points, energy(points, chains.energy.order))
    before, after = (
        state.energy.value + mixture.log_prob(state.points) for state in (chains, trial)
    )
    return select(rng.standard_exponential(len(points)) > after - before, trial, chains)


def lag_one(path: np.ndarray) -> np.ndarray:
    """Each coordinate's autocorrelation over a few steps of many chains; one if it never moves."""
    jumps = (np.diff(path, axis=0) ** 2).mean((0, 1))
    return np.nan_to_num(1 - jumps / (2 * np.var(path, axis=(0, 1))), nan=1.0)


def _half_square(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows) / 2
