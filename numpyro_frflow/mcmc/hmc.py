"""One transition of Hamiltonian Monte Carlo for many chains, with delayed rejection.

A trajectory that is unstable is tried again in shorter steps (Modi, Barnett and Carpenter, 2024).
So a chain in a region of high curvature takes small steps, and the others need not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..flow.arrays import put, take
from ..flow.scale_factors import LowRankFactor
from .geometry import Geometry
from .trajectory import Integrator, State

# An error in the Hamiltonian, in nats. One in fifty would be accepted, and at an acceptance of 0.8
# a Gaussian never has it.
_UNSTABLE = 4.0
_REFINEMENTS = 1, 3, 9  # the steps that each try takes for one of the first
_ORDINARY = 20.0  # nats of kinetic energy, beyond twice what a trajectory began with


class Info(NamedTuple):
    """What happened in one transition of n chains. The first six are of the first trajectory."""

    step_size: float
    num_steps: int
    acceptance: Float[np.ndarray, " n"]  # its probability, and zero if it was unstable
    is_outside: Bool[np.ndarray, " n"]  # it ended beyond a hard bound
    jump: Float[np.ndarray, "n d"]  # from its start to its end
    velocity: Float[np.ndarray, "n d"]  # at its end
    refinement: Int[np.ndarray, " n"]  # of the last try
    is_divergent: Bool[np.ndarray, " n"]  # that was unstable too
    hamiltonian: Float[np.ndarray, " n"]  # the Hamiltonian where the chain now is


class _Phase(NamedTuple):
    state: State
    velocity: Float[np.ndarray, "n d"]
    kinetic: Float[np.ndarray, " n"]

    @property
    def hamiltonian(self) -> np.ndarray:
        return self.state.potential + self.kinetic


def init(integrate: Integrator, geometry: Geometry, points: Float[np.ndarray, "n d"]) -> State:
    """The state of chains at those points, for one gradient each."""
    position = geometry.centring.inverse(points)[0] - geometry.mean
    zeros = np.zeros_like(position)
    return integrate(State(position, *[zeros] * 5), zeros, 0.0, 1)[0]


def step(
    integrate: Integrator,
    scale_factor: LowRankFactor,
    state: State,
    step_size: float,
    num_steps: int,
    rng: np.random.Generator,
) -> tuple[State, Info]:
    """The chains after one transition, and what happened in it.

    The inverse mass matrix is L L', with L the `scale_factor`. A retry is accepted only if every
    longer step is unstable on the way back too. The reverse transition would then have come to the
    same step, so the posterior stays invariant.
    """

    def follow(start: _Phase, refinement: int) -> tuple[_Phase, np.ndarray]:
        """The end of each trajectory, and whether it was unstable."""
        size, count = step_size / refinement, num_steps * refinement
        state, velocity = integrate(start.state, start.velocity, size, count)
        end = _Phase(state, velocity, (scale_factor.solve(velocity) ** 2).sum(-1) / 2)
        is_stable = np.abs(end.hamiltonian - start.hamiltonian) < _UNSTABLE
        return end, ~(is_stable | _is_outside(start, end))

    noise = rng.standard_normal(state.position.shape)
    start = _Phase(state, scale_factor.apply(noise), (noise**2).sum(-1) / 2)
    tolerated, pending = rng.standard_exponential(len(noise)), np.arange(len(noise))
    new, refinements = take(start, pending), np.ones(len(noise), int)
    for tries, refinement in enumerate(_REFINEMENTS):
        end, is_unstable = follow(take(start, pending), refinement)
        error = end.hamiltonian - start.hamiltonian[pending]
        is_stable = np.abs(error) < _UNSTABLE
        if not tries:
            first, acceptance = end, np.where(is_stable, np.exp(-np.maximum(error, 0)), 0)
        accepted = np.flatnonzero(is_stable & (error < tolerated[pending]))
        for coarser in _REFINEMENTS[:tries]:
            if len(accepted):
                back = take(end._replace(velocity=-end.velocity), accepted)
                accepted = accepted[follow(back, coarser)[1]]
        put(new, pending[accepted], take(end, accepted))
        refinements[pending], pending = refinement, pending[is_unstable]
        if not len(pending):
            break
    return new.state, Info(
        step_size=step_size,
        num_steps=num_steps,
        acceptance=acceptance,
        is_outside=_is_outside(start, first),
        jump=first.state.position - state.position,
        velocity=first.velocity,
        refinement=refinements,
        is_divergent=np.isin(np.arange(len(noise)), pending),
        hamiltonian=new.hamiltonian,
    )


def _is_outside(start: _Phase, end: _Phase) -> np.ndarray:
    """Whether a trajectory has come to zero density at an ordinary speed. No step mends that."""
    return (end.state.potential == np.inf) & (end.kinetic < 2 * start.kinetic + _ORDINARY)
