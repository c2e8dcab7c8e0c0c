"""Hamiltonian trajectories of n chains in lockstep, in JAX."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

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

    @property
    def model_terms(self) -> Float[Array, "n m-2"]:
        return self.terms[..., :-2]

    @property
    def potential(self) -> Float[np.ndarray, " n"]:
        """That of y, up to a constant. Like the next, it is infinite where the model fails."""
        return _total(self.terms)

    @property
    def potential_of_point(self) -> Float[np.ndarray, " n"]:
        return _total(self.terms[..., :-1])

    @property
    def log_density(self) -> Float[np.ndarray, " n"]:
        """The model's own, without the angles' window."""
        return -_total(self.model_terms)

    def energy_above(self, other: Phase) -> Float[Array, " n"]:
        """The difference of the two Hamiltonians."""
        return (self.terms - other.terms).sum(-1) + self.kinetic - other.kinetic


class Trajectory(NamedTuple):
    """The steps that n chains are to take."""

    start: Phase
    step_size: Float[Array, " n"]
    num_steps: Int[Array, " n"]

    def refined(self, factor: int) -> Trajectory:
        """The same length in so many times the steps."""
        return Trajectory(self.start, self.step_size / factor, self.num_steps * factor)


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

    def leapfrog(self, trajectory: Trajectory) -> tuple[End, Int[Array, " n"]]:
        """The ends, and the steps taken. A chain stops early if its velocity is not finite."""
        (centring, mean, scale_factor, is_split), (start, size, count) = self.geometry, trajectory
        # Split, the drift is the exact flow of the Gaussian, and a kick adds only what that misses.
        rotation = jnp.where(is_split, jnp.cos(size), 1), jnp.where(is_split, jnp.sin(size), size)

        def advance(last: _Carry) -> _Carry:
            step, cosine, sine = (
                jnp.where(last.is_running, moving, at_rest)[:, None]
                for moving, at_rest in zip((size, *rotation), (0, 1, 0), strict=True)
            )
            velocity = last.velocity + step / 2 * (last.acceleration + is_split * last.position)
            position = cosine * last.position + sine * velocity
            velocity = cosine * velocity - is_split * sine * last.position
            point, given = centring.forward(mean + position)
            gradient = self.potential(point)[1]
            in_y = centring.pull_back(mean + position, given, self._confined(point, gradient)[1])
            acceleration = -scale_factor.covariance_times(in_y)
            velocity += step / 2 * (acceleration + is_split * position)
            taken = last.taken + last.is_running
            is_running = (taken < count) & jnp.isfinite(velocity.sum(-1))
            moved = position, velocity, acceleration, point, gradient, given.c
            return _Carry(is_running, taken, *moved)

        zeros = jnp.zeros_like(start.position)
        unset = zeros, zeros, centring.roles.split(zeros).effects
        first = _Carry(jnp.ones(len(size), bool), jnp.zeros_like(count), *start[:3], *unset)
        last = jax.lax.while_loop(lambda last: last.is_running.any(), advance, first)
        # Only the end needs a value, which is a third of a gradient's cost.
        added = self._confined(last.point, last.gradient).value, -jnp.log(last.sds).sum(-1)
        terms = jnp.column_stack([self.potential(last.point)[0], *added])
        kinetic = (scale_factor.solve(last.velocity) ** 2).sum(-1) / 2
        phase = Phase(last.position, last.velocity, last.acceleration, terms, kinetic)
        return End(phase, last.point, last.gradient), last.taken

    def _confined(self, point: Array, gradient: Array) -> ValueAndGrad:
        """The angles' window, and the gradient with that of the window added."""
        found = ValueAndGrad(jnp.zeros(len(point)), gradient)
        if not self.periodic.any():
            return found
        return confine_angles(found, point, self.periodic, self.centres)


def _total(terms: np.ndarray) -> np.ndarray:
    total = terms.sum(-1)
    return np.where(np.isfinite(total), total, np.inf)


class _Carry(NamedTuple):
    is_running: Array
    taken: Array  # steps
    position: Array
    velocity: Array
    acceleration: Array
    point: Array
    gradient: Array
    sds: Array  # of the effects; their product is the Jacobian
