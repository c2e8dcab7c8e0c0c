"""Hamiltonian trajectories of n chains in lockstep, in JAX."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..flow.angles import confine_angles
from ..flow.arrays import Array
from ..flow.estimators import ValueAndGrad
from ..target import TracedPotential
from .geometry import Geometry


class Phase(NamedTuple):
    """Points of phase space, under a geometry with the metric S."""

    position: Float[Array, "n d"]  # y less the geometry's mean
    velocity: Float[Array, "n d"]
    acceleration: Float[Array, "n d"]  # -S times the gradient in y
    # The model's partial sums, the angles' window, and minus the log Jacobian. They add up to the
    # potential of y. Their differences keep digits that those of a large total would lose.
    terms: Float[Array, "n m"]
    kinetic: Float[Array, " n"]

    def energy_above(self, other: Phase) -> Float[Array, " n"]:
        """The difference of the two Hamiltonians."""
        return (self.terms - other.terms).sum(-1) + self.kinetic - other.kinetic


class End(NamedTuple):
    """Where trajectories ended, and what the model gave there."""

    phase: Phase
    point: Float[Array, "n d"]  # x
    gradient: Float[Array, "n d"]  # of the model's potential in x


class Dynamics(NamedTuple):
    """The Hamiltonian of a model in the coordinates and the metric of a geometry."""

    potential: TracedPotential
    geometry: Geometry
    periodic: np.ndarray  # this and the next are as in `Target`
    centres: Array

    def leapfrog(
        self, start: Phase, step: Array, num_steps: Array, is_needed: Bool[Array, " n"]
    ) -> tuple[End, Array]:
        """The ends, and the steps taken. It stops early if no needed velocity is finite."""
        centring, mean, scale_factor, is_split = self.geometry
        # Split, the drift is the exact flow of the Gaussian, and a kick adds only what that misses.
        cosine = jnp.where(is_split, jnp.cos(step), 1)
        sine = jnp.where(is_split, jnp.sin(step), step)

        def advance(last: _Carry) -> _Carry:
            velocity = last.velocity + step / 2 * (last.acceleration + is_split * last.position)
            position = cosine * last.position + sine * velocity
            velocity = cosine * velocity - is_split * sine * last.position
            point, given = centring.forward(mean + position)
            gradient = self.potential(point)[1]
            in_y = centring.pull_back(mean + position, given, self._confined(point, gradient)[1])
            acceleration = -scale_factor.covariance_times(in_y)
            velocity += step / 2 * (acceleration + is_split * position)
            count = last.count + 1
            return _Carry(count, position, velocity, acceleration, point, gradient, given.c)

        def goes_on(last: _Carry) -> Array:
            is_running = is_needed & jnp.isfinite(last.velocity.sum(-1))
            return (last.count < num_steps) & is_running.any()

        zeros = jnp.zeros_like(start.position)
        first = _Carry(0, *start[:3], zeros, zeros, centring.roles.split(zeros).effects)
        last = jax.lax.while_loop(goes_on, advance, first)
        # Only the end needs a value, which is a third of a gradient's cost.
        added = self._confined(last.point, last.gradient).value, -jnp.log(last.sds).sum(-1)
        terms = jnp.column_stack([self.potential(last.point)[0], *added])
        kinetic = (scale_factor.solve(last.velocity) ** 2).sum(-1) / 2
        phase = Phase(last.position, last.velocity, last.acceleration, terms, kinetic)
        return End(phase, last.point, last.gradient), last.count

    def _confined(self, point: Array, gradient: Array) -> ValueAndGrad:
        """The angles' window, and the gradient with that of the window added."""
        found = ValueAndGrad(jnp.zeros(len(point)), gradient)
        if not self.periodic.any():
            return found
        return confine_angles(found, point, self.periodic, self.centres)


class _Carry(NamedTuple):
    count: Array
    position: Array
    velocity: Array
    acceleration: Array
    point: Array
    gradient: Array
    sds: Array  # of the effects; their product is the Jacobian
