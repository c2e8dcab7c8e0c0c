"""What becomes of a trajectory: Metropolis's test, and delayed rejection.

A trajectory that is unstable is tried again in shorter steps (Modi, Barnett and Carpenter, 2024).
So a chain in a region of high curvature takes small steps, and the others need not. A retry is
accepted only if every longer step is unstable on the way back too. The reverse transition would
then have come to the same step, so the posterior stays invariant.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .trajectory import End, Phase, Trajectory

# An error in the Hamiltonian, in nats. One in fifty would be accepted, and at an acceptance of 0.8
# a Gaussian never has it.
_UNSTABLE = 4.0
_ORDINARY = 20.0  # nats of kinetic energy, beyond twice what a trajectory began with
_REFINEMENTS = 1, 3, 9  # the steps that each try takes for one of the first


class Outcome(NamedTuple):
    """What became of the proposals of some chains."""

    is_accepted: Bool[np.ndarray, " n"]
    acceptance: Float[np.ndarray, " n"]  # the first try's probability, and zero if it was unstable
    is_outside: Bool[np.ndarray, " n"]  # the first try ended beyond a hard bound
    refinement: Int[np.ndarray, " n"]  # of the last try
    is_divergent: Bool[np.ndarray, " n"]  # that was unstable too


# It asks for trajectories, is sent their ends, and returns the proposal with its outcome.
Retry: TypeAlias = Generator[Trajectory, End, tuple[End, Outcome]]


def judge(start: Phase, end: Phase, tolerated: Float[np.ndarray, " n"]) -> Outcome:
    """The outcome of a first try. The `tolerated` errors are standard exponential draws."""
    error = end.energy_above(start)
    is_stable = np.abs(error) < _UNSTABLE
    # No step mends a trajectory that has come to zero density at an ordinary speed.
    is_outside = ~np.isfinite(end.terms.sum(-1)) & (end.kinetic < 2 * start.kinetic + _ORDINARY)
    return Outcome(
        is_accepted=is_stable & (error < tolerated),
        acceptance=np.where(is_stable, np.exp(-np.maximum(error, 0)), 0),
        is_outside=is_outside,
        refinement=np.ones(error.shape, int),
        is_divergent=~(is_stable | is_outside),
    )


def retry(first: Trajectory, tolerated: np.ndarray) -> Retry:
    """The rest of a transition whose `first` try was divergent. It is of one chain, n = 1."""
    for tries in range(1, len(_REFINEMENTS)):
        end = yield first.refined(_REFINEMENTS[tries])
        outcome = judge(first.start, end.phase, tolerated)
        if not outcome.is_divergent:
            break
    back = first._replace(start=end.phase._replace(velocity=-end.phase.velocity))
    is_accepted = outcome.is_accepted
    for refinement in _REFINEMENTS[:tries]:
        if is_accepted:
            returned = yield back.refined(refinement)
            is_accepted = judge(back.start, returned.phase, tolerated).is_divergent
    last = np.array([_REFINEMENTS[tries]])
    return end, Outcome(is_accepted, np.zeros(1), np.zeros(1, bool), last, outcome.is_divergent)
