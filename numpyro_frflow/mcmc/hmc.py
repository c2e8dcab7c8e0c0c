"""One transition of Hamiltonian Monte Carlo for n chains, with delayed rejection, in JAX.

A trajectory that is unstable is tried again in shorter steps (Modi, Barnett and Carpenter, 2024).
So a chain in a region of high curvature takes small steps, and the others need not. A retry is
accepted only if every longer step is unstable on the way back too. The reverse transition would
then have come to the same step, so the posterior stays invariant.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..flow.arrays import Array, select
from .trajectory import Dynamics, End, Phase

# An error in the Hamiltonian, in nats. One in fifty would be accepted, and at an acceptance of 0.8
# a Gaussian never has it.
_UNSTABLE = 4.0
_ORDINARY = 20.0  # nats of kinetic energy, beyond twice what a trajectory began with

# The trajectories that a transition may need, in order, by the steps that each takes for one of the
# first. After each try come the longer steps again, on the way back from its end.
_REFINEMENTS = np.array([1, 3, 1, 9, 1, 3], np.int32)
_IS_BACK = np.array([False, False, True, False, True, True])
_ENDS_A_TRY = np.append(~_IS_BACK[1:], True)
MAX_TRAJECTORIES = len(_REFINEMENTS)


class Outcome(NamedTuple):
    """What became of each chain's proposal."""

    is_accepted: Bool[Array, " n"]
    acceptance: Float[Array, " n"]  # the first try's probability, and zero if it was unstable
    is_outside: Bool[Array, " n"]  # the first try ended beyond a hard bound
    refinement: Int[Array, " n"]  # of the last try
    is_divergent: Bool[Array, " n"]  # that was unstable too


class _Carry(NamedTuple):
    trajectory: Array  # the position of the next in `_REFINEMENTS`
    proposal: End  # of the last try
    refinement: Array
    needs_retry: Array
    is_candidate: Array  # it has passed Metropolis's test, and all on the way back so far
    is_accepted: Array
    num_gradients: Array


def transition(
    dynamics: Dynamics,
    start: Phase,
    tolerated: Float[Array, " n"],
    step_size: Array,
    num_steps: Array,
    max_trajectories: Array,
) -> tuple[End, Outcome, Int[Array, " n"]]:
    """Each chain's proposal, what became of it, and the gradients that it took.

    `start` has fresh velocities, and the `tolerated` errors are standard exponential draws.
    """

    def follow(last: _Carry) -> _Carry:
        refinement, is_back, ends_a_try = (
            jnp.asarray(own)[last.trajectory] for own in (_REFINEMENTS, _IS_BACK, _ENDS_A_TRY)
        )
        reverse = last.proposal.phase._replace(velocity=-last.proposal.phase.velocity)
        origin, is_needed = select(is_back, (reverse, last.is_candidate), (start, last.needs_retry))
        end, count = dynamics.leapfrog(
            origin, step_size / refinement, num_steps * refinement, is_needed
        )
        error = end.phase.energy_above(origin)
        is_stable = jnp.abs(error) < _UNSTABLE
        is_unstable = ~(is_stable | _is_outside(origin, end.phase))
        is_candidate = is_needed & jnp.where(is_back, is_unstable, is_stable & (error < tolerated))
        is_new = is_needed & ~is_back
        return _Carry(
            trajectory=last.trajectory + 1,
            proposal=select(is_new, end, last.proposal),
            refinement=jnp.where(is_new, refinement, last.refinement),
            needs_retry=jnp.where(is_new, is_unstable, last.needs_retry),
            is_candidate=is_candidate & ~ends_a_try,
            is_accepted=last.is_accepted | (is_candidate & ends_a_try),
            num_gradients=last.num_gradients + count * is_needed,
        )

    def goes_on(last: _Carry) -> Array:
        return (last.trajectory < max_trajectories) & (last.needs_retry | last.is_candidate).any()

    none, zeros = jnp.zeros(len(tolerated), bool), jnp.zeros(len(tolerated), np.int32)
    unset = jax.tree.map(jnp.zeros_like, End(start, start.position, start.position))
    last = jax.lax.while_loop(goes_on, follow, _Carry(0, unset, zeros, ~none, none, none, zeros))

    error, is_first = last.proposal.phase.energy_above(start), last.refinement == 1
    is_stable = is_first & (jnp.abs(error) < _UNSTABLE)
    outcome = Outcome(
        is_accepted=last.is_accepted,
        acceptance=jnp.where(is_stable, jnp.exp(-jnp.maximum(error, 0)), 0),
        is_outside=is_first & _is_outside(start, last.proposal.phase),
        refinement=last.refinement,
        is_divergent=last.needs_retry,
    )
    return last.proposal, outcome, last.num_gradients


def _is_outside(start: Phase, end: Phase) -> Array:
    """Whether a trajectory has come to zero density at an ordinary speed. No step mends that."""
    return ~jnp.isfinite(end.terms.sum(-1)) & (end.kinetic < 2 * start.kinetic + _ORDINARY)
