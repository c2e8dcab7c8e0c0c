"""Hamiltonian trajectories of many chains in lockstep, each in one compiled call.

The geometry, the steps and their number are arguments, so it is compiled once for a model.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..flow.angles import confine_angles
from ..flow.arrays import Array
from ..flow.estimators import ValueAndGrad
from ..target import RoutineResult, Target, TracedPotential
from .geometry import Geometry


class State(NamedTuple):
    """Where n chains are, under one geometry."""

    position: Float[Array, "n d"]  # y less the geometry's mean
    acceleration: Float[Array, "n d"]  # -S times the gradient in y
    potential: Float[Array, " n"]  # of y, up to a constant; infinite where the model fails
    point: Float[Array, "n d"]  # x
    gradient: Float[Array, "n d"]  # of the potential in x
    log_density: Float[Array, " n"]  # of x


# (state, velocities, step size, number of steps) -> the state and the velocities at the end
Integrator = Callable[[State, np.ndarray, float, int], tuple[State, np.ndarray]]


def compile_integrator(
    target: Target, likely: Geometry, block: int
) -> Callable[[Geometry], Integrator]:
    """The leapfrog integrator of a geometry, for any number of chains, `block` of them to a core.

    That for the rank of the `likely` geometry begins to compile at once, in the background.
    """
    by_rank = {likely.scale_factor.rank: _compile(target, likely, block)}

    def under(geometry: Geometry) -> Integrator:
        if geometry.scale_factor.rank not in by_rank:
            by_rank[geometry.scale_factor.rank] = _compile(target, geometry, block)
        leaves = map(np.ravel, jax.tree.leaves((geometry, target.centres)))
        return partial(
            by_rank[geometry.scale_factor.rank], np.concatenate([*leaves], dtype=target.dtype)
        )

    return under


def _compile(target: Target, like: Geometry, block: int) -> Callable:
    """An integrator that first takes the arrays of a geometry, as one."""
    leaves, structure = jax.tree.flatten((like, target.centres))
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    # Each array that crosses to the device costs as much as several steps of a small model.
    traced = jax.dtypes.canonicalize_dtype(float)
    shared = tuple(jax.ShapeDtypeStruct([n], traced) for n in (sum(map(np.size, leaves)), 2))
    name = "leapfrog", structure, shapes, target.periodic.tobytes()
    routine = partial(_leapfrog, structure, shapes, target.periodic)
    row = jax.ShapeDtypeStruct([3, target.dim], traced)
    compiled = target.compile(name, routine, shared, row, block)

    def integrate(
        geometry: np.ndarray, state: State, velocity: np.ndarray, step_size: float, num_steps: int
    ) -> tuple[State, np.ndarray]:
        starts = np.stack([state.position, state.acceleration, velocity], axis=1)
        found = compiled((geometry, np.array([step_size, num_steps])), starts)
        point, gradient, position, acceleration, velocity, log_jacobian = (
            own.astype(float, copy=False) for own in (found.point, found.gradient, *found.rest)
        )
        value = found.sums.sum(-1, dtype=float)
        value[~np.isfinite(value)] = np.inf
        potential = value - log_jacobian
        if target.periodic.any():
            unconfined = ValueAndGrad(potential, gradient)
            potential, gradient, _ = confine_angles(
                unconfined, point, target.periodic, target.centres
            )
        return State(position, acceleration, potential, point, gradient, -value), velocity

    return integrate


class _Carry(NamedTuple):
    count: Array
    position: Array
    acceleration: Array
    velocity: Array
    point: Array
    gradient: Array
    sds: Array  # of the effects; their product is the Jacobian


def _leapfrog(
    structure: Any,
    shapes: tuple,
    periodic: np.ndarray,
    potential: TracedPotential,
    shared: tuple,
    starts: Float[Array, "n 3 d"],
) -> RoutineResult:
    """The ends. The rest is their positions, accelerations, velocities and log Jacobians."""
    geometry, (step, num_steps) = shared
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    leaves = map(jnp.reshape, jnp.split(geometry, edges), shapes)
    (centring, mean, scale_factor, is_split), centres = jax.tree.unflatten(structure, leaves)
    potential = jax.jit(potential)  # so that it is traced once
    # Split, the drift is the exact flow of the Gaussian, and a kick adds only what that misses.
    cosine, sine = jnp.where(is_split, jnp.cos(step), 1), jnp.where(is_split, jnp.sin(step), step)

    def advance(last: _Carry) -> _Carry:
        velocity = last.velocity + step / 2 * (last.acceleration + is_split * last.position)
        position = cosine * last.position + sine * velocity
        velocity = cosine * velocity - is_split * sine * last.position
        point, given = centring.forward(mean + position)
        gradient = potential(point)[1]
        confined = gradient
        if periodic.any():
            found = ValueAndGrad(0.0, gradient)
            confined = confine_angles(found, point, periodic, centres).gradient
        acceleration = -scale_factor.covariance_times(
            centring.pull_back(mean + position, given, confined)
        )
        velocity += step / 2 * (acceleration + is_split * position)
        count = last.count + 1
        return _Carry(count, position, acceleration, velocity, point, gradient, given.c)

    def goes_on(last: _Carry) -> Array:
        return (last.count < num_steps) & jnp.isfinite(last.velocity.sum(-1)).any()

    position, acceleration, velocity = starts.swapaxes(0, 1)
    unset = position, position, centring.roles.split(position).effects
    end = jax.lax.while_loop(goes_on, advance, _Carry(0, position, acceleration, velocity, *unset))
    # Only the end needs a value, which is a third of a gradient's cost.
    sums, counts = potential(end.point)[0], jnp.full(len(starts), end.count)
    rest = end.position, end.acceleration, end.velocity, jnp.log(end.sds).sum(-1)
    return RoutineResult(end.point, sums, end.gradient, counts, rest)
