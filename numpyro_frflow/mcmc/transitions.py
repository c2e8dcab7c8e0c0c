"""The transitions of n chains, of which those that retry do not hold up the others.

Each compiled call is a turn, in which all chains take about as many steps. A retry takes many, and
so goes on over several turns, while the other chains begin new transitions and run ahead. In
lockstep, retries of one trajectory in fifty would double the time of sixteen chains.

Transitions are given out in each chain's own order, and none is dropped, so the draws do not
depend on how long each took.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..flow.arrays import Array, put, take
from . import hmc
from .kernel import Kernel
from .trajectory import End, Trajectory

Jumped = Callable[[Kernel, End], End]  # some chains -> those chains after any jumps


class Steps(NamedTuple):
    """Those of a trajectory, or of one for each chain."""

    size: Array
    count: Array


class Info(NamedTuple):
    """One transition of n chains: where they now are, and what happened."""

    point: Float[np.ndarray, "n d"]  # x
    gradient: Float[np.ndarray, "n d"]  # of the potential in x
    potential: Float[np.ndarray, " n"]  # this and the next are as in `Phase`
    log_density: Float[np.ndarray, " n"]
    hamiltonian: Float[np.ndarray, " n"]
    step_size: Float[np.ndarray, " n"]  # this and the next are of the first try
    num_steps: Int[np.ndarray, " n"]
    outcome: hmc.Outcome
    # From the start to the end of the first try, and at that end. Neither holds if it was unstable.
    jump: Float[np.ndarray, "n d"]
    velocity: Float[np.ndarray, "n d"]


def transitions(
    kernel: Kernel,
    points: Float[np.ndarray, "n d"],
    draw_steps: Callable[[], Steps],
    jumped: Jumped | None,
    rng: np.random.Generator,
    lead: int,
) -> Iterator[Info]:
    """Transitions from those points, without end.

    Before each, `jumped` may move the chains. One may be `lead` transitions ahead of the last.
    """
    turns, counts = _Turns(kernel, points, rng), np.zeros(len(points), int)
    # The last transitions of each chain, by their numbers, and a place for one that is unfinished.
    recent, size = None, lead + 2
    for number in itertools.count():
        while counts.min() <= number:
            if len(ready := turns.idle(counts <= number + lead)):
                turns.begin(ready, jumped, draw_steps())
            info, is_finished = turns.follow(ready)
            recent = recent or jax.tree.map(lambda a: np.empty((size, *a.shape), a.dtype), info)
            put(recent, (counts % size, np.arange(len(points))), info)
            counts += is_finished
        yield jax.tree.map(np.copy, take(recent, number % size))


class _Retry(NamedTuple):
    """The transition of one chain, while it is under way."""

    before: End
    logic: hmc.Retry


class _Turns:
    """The chains between two turns. All is changed in place, since copies would take as long."""

    def __init__(self, kernel: Kernel, points: np.ndarray, rng: np.random.Generator) -> None:
        self._kernel, self._rng, self._retries = kernel, rng, dict[int, _Retry]()
        self._state = kernel.init(points)  # of a retry, where its trajectory has come to
        self._first, self._left = (
            Steps(np.zeros(len(points)), np.zeros(len(points), int)) for _ in range(2)
        )

    def idle(self, among: Bool[np.ndarray, " n"]) -> np.ndarray:
        """Those of some chains that have no retry under way."""
        return np.setdiff1d(np.flatnonzero(among), list(self._retries), assume_unique=True)

    def begin(self, chains: np.ndarray, jumped: Jumped | None, steps: Steps) -> None:
        """Give those chains new velocities, and the steps of a first try."""
        if jumped is not None:
            put(self._state, chains, jumped(self._kernel, take(self._state, chains)))
        phase = self._state.phase
        phase.velocity[chains], phase.kinetic[chains] = self._kernel.velocities(
            len(chains), self._rng
        )
        put((self._first, self._left), chains, (steps, steps))

    def follow(self, begun: np.ndarray) -> tuple[Info, Bool[np.ndarray, " n"]]:
        """One turn, and whether it has finished each chain's transition.

        It lasts as long as the tries that have `begun`, and without any as long as the retries.
        """
        before, left = self._state, self._left
        taken = np.minimum(left.count, left.count[begun].max(initial=0) or left.count.max())
        end = self._kernel.follow(Trajectory(before.phase, left.size * (taken > 0), taken))
        left.count[:] = (left.count - taken) * np.isfinite(end.phase.kinetic)

        tolerated = self._rng.standard_exponential(len(taken))
        outcome = hmc.judge(before.phase, end.phase, tolerated)
        moved = end.phase.position - before.phase.position, end.phase.velocity.copy()
        self._state, is_finished, stays = end, np.zeros(len(taken), bool), taken == 0
        stays[begun] = ~outcome.is_accepted[begun]
        put(end, stays, take(before, stays))  # a step of zero would spread an infinite gradient
        is_finished[begun] = ~outcome.is_divergent[begun]

        for chain in [own for own in self._retries if not left.count[own]]:
            if (found := self._go_on(chain)) is not None:
                put(outcome, [chain], found)
                is_finished[chain] = True
        for chain in begun[outcome.is_divergent[begun]]:
            own, steps, its_tolerated = take((before, self._first, tolerated), [chain])
            logic = hmc.retry(Trajectory(own.phase, *steps), its_tolerated)
            self._retries[chain] = _Retry(own, logic)
            self._set_out(chain, next(logic))
        potential = end.phase.potential
        values = potential, end.phase.log_density, potential + end.phase.kinetic
        return Info(end.point, end.gradient, *values, *self._first, outcome, *moved), is_finished

    def _go_on(self, chain: int) -> hmc.Outcome | None:
        """Hand a retry the end of its trajectory. Returns its outcome, if it needs no other."""
        before, logic = self._retries[chain]
        try:
            self._set_out(chain, logic.send(take(self._state, [chain])))
        except StopIteration as finished:
            proposal, outcome = finished.value
            put(self._state, [chain], proposal if outcome.is_accepted else before)
            del self._retries[chain]
            return outcome
        return None

    def _set_out(self, chain: int, trajectory: Trajectory) -> None:
        put((self._state.phase, self._left), [chain], trajectory)
