"""The chains' trajectories, compiled with a model, with NumPy on both sides.

The geometry and the steps are arguments, so they are compiled once for a model.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..flow.angles import confine_angles
from ..flow.arrays import Array
from ..flow.estimators import ValueAndGrad
from ..target import RoutineResult, Target, TracedPotential
from .geometry import Geometry
from .trajectory import Dynamics, End, Phase, Trajectory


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

    def init(self, points: Float[np.ndarray, "n d"]) -> End:
        """Chains at rest at those points, for one gradient each."""
        position, zeros = self.geometry.centring.inverse(points)[0], np.zeros(points.shape)
        start = Phase(position - self.geometry.mean, zeros, zeros, None, None)
        return self.follow(Trajectory(start, np.zeros(len(points)), np.ones(len(points), int)))

    def velocities(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Random velocities, (count, d), and their kinetic energies."""
        noise = rng.standard_normal((count, self.target.dim))
        return self.geometry.scale_factor.apply(noise), np.einsum("nd,nd->n", noise, noise) / 2

    def follow(self, trajectory: Trajectory) -> End:
        """Where those trajectories end."""
        start, target = trajectory.start, self.target
        found = self.compiled((self._shared,), np.column_stack([*start[:3], *trajectory[1:]]))
        point, gradient, *phase = (
            np.require(own, float, "W") for own in (found.point, found.gradient, *found.rest)
        )
        if target.periodic.any():
            unconfined = ValueAndGrad(0.0, gradient)
            confined = confine_angles(unconfined, point, target.periodic, target.centres)
            gradient = np.asarray(confined.gradient)
        return End(Phase(*phase), point, gradient)

    @cached_property
    def _shared(self) -> np.ndarray:
        """All in one, since each array that crosses to a device costs as much as several steps."""
        leaves = jax.tree.leaves((self.geometry, self.target.centres))
        return np.concatenate([*map(np.ravel, leaves)], dtype=self.target.dtype)


def _compile(target: Target, like: Geometry, block: int) -> Callable:
    leaves, structure = jax.tree.flatten((like, target.centres))
    shapes, traced = tuple(map(np.shape, leaves)), jax.dtypes.canonicalize_dtype(float)
    shared = jax.ShapeDtypeStruct([sum(map(np.size, leaves))], traced)
    row = jax.ShapeDtypeStruct([3 * target.dim + 2], traced)
    name = "leapfrog", structure, shapes, target.periodic.tobytes()
    routine = partial(_leapfrog, structure, shapes, target.periodic)
    return target.compile(name, routine, (shared,), row, block)


def _leapfrog(
    structure: Any,
    shapes: tuple,
    periodic: np.ndarray,
    potential: TracedPotential,
    shared: tuple,
    rows: Array,
) -> RoutineResult:
    """`Dynamics.leapfrog` of flat arrays. The rest is the phases at the ends."""
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    leaves = map(jnp.reshape, jnp.split(shared[0], edges), shapes)
    geometry, centres = jax.tree.unflatten(structure, leaves)
    position, velocity, acceleration = jnp.split(rows[:, :-2], 3, axis=1)
    start = Phase(position, velocity, acceleration, None, None)
    # Under `jit`, so that the model is traced once.
    dynamics = Dynamics(jax.jit(potential), geometry, periodic, centres)
    end, taken = dynamics.leapfrog(Trajectory(start, rows[:, -2], rows[:, -1].astype(np.int32)))
    return RoutineResult(end.point, end.phase.model_terms, end.gradient, taken, end.phase)
