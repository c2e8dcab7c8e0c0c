"""The chains' transition, compiled with a model, with NumPy on both sides.

The geometry, the steps and the noise are arguments, so it is compiled once for a model.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..flow.angles import confine_angles
from ..flow.arrays import Array, select
from ..flow.estimators import ValueAndGrad
from ..target import RoutineResult, Target, TracedPotential
from . import hmc
from .geometry import Geometry
from .trajectory import Dynamics, Phase

_ADDED_TERMS = 2  # of a `Phase`, after the model's own


class State(NamedTuple):
    """Where n chains are, under one geometry. The first three are as in `Phase`."""

    position: Float[np.ndarray, "n d"]
    acceleration: Float[np.ndarray, "n d"]
    terms: Float[np.ndarray, "n m"]
    point: Float[np.ndarray, "n d"]  # x
    gradient: Float[np.ndarray, "n d"]  # of the potential in x

    @property
    def potential(self) -> Float[np.ndarray, " n"]:
        """That of y, up to a constant. Like the next, it is infinite where the model fails."""
        return _total(self.terms)

    @property
    def potential_of_point(self) -> Float[np.ndarray, " n"]:
        return _total(self.terms[:, :-1])

    @property
    def log_density(self) -> Float[np.ndarray, " n"]:
        """The model's own, without the angles' window."""
        return -_total(self.terms[:, :-_ADDED_TERMS])


class Info(NamedTuple):
    """What happened in one transition of n chains."""

    step_size: float
    num_steps: int
    outcome: hmc.Outcome
    jump: Float[np.ndarray, "n d"]  # from the start to the proposal
    velocity: Float[np.ndarray, "n d"]  # at the proposal
    hamiltonian: Float[np.ndarray, " n"]  # where the chain now is


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """Moves any number of chains under one geometry."""

    target: Target
    geometry: Geometry
    block: int  # the chains on one core
    compiled: Callable

    @classmethod
    def of(cls, target: Target, geometry: Geometry, block: int) -> Kernel:
        """The kernel. The first for a model and a rank of the metric compiles."""
        return cls(target, geometry, block, _compile(target, geometry, block))

    def under(self, geometry: Geometry) -> Kernel:
        """The kernel of another geometry."""
        if geometry.scale_factor.rank != self.geometry.scale_factor.rank:
            return Kernel.of(self.target, geometry, self.block)
        return dataclasses.replace(self, geometry=geometry)

    def init(self, points: Float[np.ndarray, "n d"]) -> State:
        """The state of chains at those points, for one gradient each."""
        position = self.geometry.centring.inverse(points)[0] - self.geometry.mean
        rest = np.zeros((len(points), _row_size(self.target) - position.shape[1]))
        return self._propose(np.hstack([position, rest]), 0.0, 1, max_trajectories=1)[0]

    def step(
        self, state: State, step_size: float, num_steps: int, rng: np.random.Generator
    ) -> tuple[State, Info]:
        """The chains after one transition, and what happened in it."""
        noise = rng.standard_normal(state.position.shape)
        tolerated = rng.standard_exponential((len(noise), 1))
        rows = np.hstack([state.position, state.acceleration, noise, state.terms, tolerated])
        new, velocity, kinetic, outcome = self._propose(rows, step_size, num_steps)
        jump, new = new.position - state.position, select(outcome.is_accepted, new, state)
        return new, Info(step_size, num_steps, outcome, jump, velocity, new.potential + kinetic)

    def _propose(
        self,
        rows: np.ndarray,
        step_size: float,
        num_steps: int,
        max_trajectories: int = hmc.MAX_TRAJECTORIES,
    ) -> tuple[State, np.ndarray, np.ndarray, hmc.Outcome]:
        """The proposals, their velocities, the kinetic energies that stand, and the outcomes."""
        steps, target = np.array([step_size, num_steps, max_trajectories]), self.target
        found = self.compiled((self._shared, steps), rows)
        end, outcome = found.rest
        point, gradient, position, velocity, acceleration, terms, kinetic = (
            own.astype(float, copy=False) for own in (found.point, found.gradient, *end)
        )
        if target.periodic.any():
            unconfined = ValueAndGrad(0.0, gradient)
            gradient = confine_angles(unconfined, point, target.periodic, target.centres).gradient
        return State(position, acceleration, terms, point, gradient), velocity, kinetic, outcome

    @cached_property
    def _shared(self) -> np.ndarray:
        """All in one, since each array that crosses to a device costs as much as several steps."""
        leaves = jax.tree.leaves((self.geometry, self.target.centres))
        return np.concatenate([*map(np.ravel, leaves)], dtype=self.target.dtype)


def _compile(target: Target, like: Geometry, block: int) -> Callable:
    leaves, structure = jax.tree.flatten((like, target.centres))
    shapes, traced = tuple(map(np.shape, leaves)), jax.dtypes.canonicalize_dtype(float)
    shared = tuple(jax.ShapeDtypeStruct([n], traced) for n in (sum(map(np.size, leaves)), 3))
    name = "transition", structure, shapes, target.periodic.tobytes()
    routine = partial(_transition, structure, shapes, target.periodic)
    row = jax.ShapeDtypeStruct([_row_size(target)], traced)
    return target.compile(name, routine, shared, row, block)


def _transition(
    structure: Any,
    shapes: tuple,
    periodic: np.ndarray,
    potential: TracedPotential,
    shared: tuple,
    rows: Array,
) -> RoutineResult:
    """`hmc.transition` of flat arrays. The rest is the proposals' phases, and the outcomes."""
    flat, steps = shared
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    leaves = map(jnp.reshape, jnp.split(flat, edges), shapes)
    geometry, centres = jax.tree.unflatten(structure, leaves)
    edges = np.r_[len(periodic) * np.arange(1, 4), rows.shape[1] - 1]
    position, acceleration, noise, terms, tolerated = jnp.split(rows, edges, axis=1)

    velocity, kinetic = geometry.scale_factor.apply(noise), (noise**2).sum(-1) / 2
    start = Phase(position, velocity, acceleration, terms, kinetic)
    # Under `jit`, so that the model is traced once.
    dynamics = Dynamics(jax.jit(potential), geometry, periodic, centres)
    (end, point, gradient), outcome, counts = hmc.transition(
        dynamics, start, tolerated[:, 0], *steps
    )
    end = end._replace(kinetic=jnp.where(outcome.is_accepted, end.kinetic, kinetic))
    return RoutineResult(point, end.terms[:, :-_ADDED_TERMS], gradient, counts, (end, outcome))


def _row_size(target: Target) -> int:
    """That of a chain's position, acceleration, noise, terms and tolerated error."""
    return 3 * target.dim + target.num_sums + _ADDED_TERMS + 1


def _total(terms: np.ndarray) -> np.ndarray:
    total = terms.sum(-1)
    return np.where(np.isfinite(total), total, np.inf)
