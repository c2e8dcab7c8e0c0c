"""Split HMC (Shahbaba et al., 2014), in coordinates in which the fit is a standard normal.

There the Hamiltonian is |e|^2 / 2 + |p|^2 / 2 + V. The Gaussian part is integrated exactly, as a
rotation, so the step size depends only on V, which is what the fit missed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..flow.arrays import select
from ..flow.estimators import Potential, ValueAndGrad

_JITTER = 0.8, 1.2  # of the step size, so that no trajectory returns to its start
# An occasional short step frees a chain from a neck where the usual one diverges.
_SHORT_SHARE, _SHORTENING = 0.15, 3


class State(NamedTuple):
    """Where n chains are, (n, d), with the potential there."""

    points: np.ndarray
    potential: ValueAndGrad


class Info(NamedTuple):
    """What one transition did to each chain's Hamiltonian."""

    error: np.ndarray  # at the end of the trajectory
    hamiltonian: np.ndarray  # where the chain now is


def step(
    potential: Potential, chains: State, step_size: float, num_steps: int, rng: np.random.Generator
) -> tuple[State, Info]:
    """The chains after one transition, and their Hamiltonians."""
    state, momentum = chains, rng.standard_normal(chains.points.shape)
    angle = random_angles(step_size, len(momentum), rng)
    cosine, sine = np.cos(angle), np.sin(angle)
    before = state.potential.value + _half_square(momentum)
    kick = angle / 2 * (state.points - state.potential.gradient)
    for _ in range(num_steps):
        momentum += kick
        points = cosine * state.points + sine * momentum
        momentum = cosine * momentum - sine * state.points
        state = State(points, potential(points, 1))
        kick = angle / 2 * (points - state.potential.gradient)
        momentum += kick
    return accept(chains, state, before, state.potential.value + _half_square(momentum), rng)


def random_angles(step_size: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """A step size for each of `count` chains, (count, 1)."""
    angles = step_size * rng.uniform(*_JITTER, (count, 1))
    angles[rng.random(count) < _SHORT_SHARE] /= _SHORTENING
    return angles


def accept(
    old: State, new: State, before: np.ndarray, after: np.ndarray, rng: np.random.Generator
) -> tuple[State, Info]:
    """The chains after Metropolis's test of the Hamiltonians `before` and `after`."""
    error = np.nan_to_num(after - before, nan=np.inf, posinf=np.inf)
    is_accepted = rng.standard_exponential(len(error)) > error
    return select(is_accepted, new, old), Info(error, np.where(is_accepted, after, before))


def _half_square(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows) / 2
