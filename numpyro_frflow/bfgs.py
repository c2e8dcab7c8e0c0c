"""BFGS with a trust region, from many starts at once (Nocedal and Wright, 2006, chapter 6)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .flow.arrays import put, select, take
from .flow.estimators import Potential

_TOLERANCE = 1e-4  # nats that a full step is expected to gain; more would stop in a curved valley
# Of the trust region, in the units of `scales`. It begins small, so that a start keeps its basin.
_FIRST_RADIUS, _LEAST_RADIUS = 0.01, 1e-9
_GROWTH, _SHRINKAGE = 3.0, 0.3
# A rejected step still gives the curvature if the potential along it is this nearly quadratic.
_NEARLY_QUADRATIC = 0.2
# A few points cost as much as a batch. So the last share of them get so many times the steps that
# the others took, or at least so many steps.
_STRAGGLERS, _PATIENCE, _LEAST_STEPS = 0.25, 2, 50


class State(NamedTuple):
    """Where a batch of descents has got to."""

    point: Float[np.ndarray, "*batch d"]
    potential: Float[np.ndarray, "*batch"]
    gradient: Float[np.ndarray, "*batch d"]
    inverse_hessian: Float[np.ndarray, "*batch d d"]
    radius: Float[np.ndarray, "*batch"]

    @property
    def direction(self) -> Float[np.ndarray, "*batch d"]:
        """The full quasi-Newton step."""
        return -(self.inverse_hessian @ self.gradient[..., None])[..., 0]

    @property
    def converged(self) -> Bool[np.ndarray, "*batch"]:
        """Whether a full step would gain next to nothing."""
        gain = -np.vecdot(self.direction, self.gradient) / 2
        return np.isfinite(self.potential) & (np.abs(gain) < _TOLERANCE)


def minimise(
    potentials: Callable[[np.ndarray], Potential],
    starts: Float[np.ndarray, "groups n d"],
    scales: Float[np.ndarray, " d"],
    max_steps: int,
    precision: float,
) -> State:
    """Where each start has got to, in at most `max_steps` gradients.

    `potentials(groups)` is the potential of the groups that are still descending. `scales` should
    err on the wide side: BFGS soon corrects an inverse Hessian that is too large, but not one that
    is too small. `precision` is the relative rounding error of the potential.
    """
    active, deadline = np.arange(len(starts)), _LEAST_STEPS
    state = init(potentials(active), starts, scales)
    ends = jax.tree.map(np.array, state)
    for done in range(max_steps):
        is_moving = np.isfinite(state.potential) & (state.radius > _LEAST_RADIUS) & ~state.converged
        if not (goes_on := is_moving.any(1)).all():
            put(ends, active, state)
            active, state = active[goes_on], take(state, goes_on)
        if len(active) > _STRAGGLERS * len(starts):
            deadline = max(_LEAST_STEPS, _PATIENCE * done)
        if not len(active) or done > deadline:
            break
        state = step(state, potentials(active), scales, precision)
    put(ends, active, state)
    return ends


def init(potential: Potential, starts: np.ndarray, scales: np.ndarray) -> State:
    """The state before the first step.

    The potential is infinite where the gradient is not finite.
    """
    value, gradient = _evaluate(potential, starts)
    inverse_hessian = np.zeros((*starts.shape, 1)) + np.diag(scales**2)
    return State(starts, value, gradient, inverse_hessian, np.full(value.shape, _FIRST_RADIUS))


def step(state: State, potential: Potential, scales: np.ndarray, precision: float) -> State:
    """The state after one gradient. A step is taken if it does not raise the potential."""
    direction = state.direction
    length = np.abs(direction / scales).max(-1)
    share = np.fmin(1, state.radius / length)
    move = share[..., None] * direction
    value, gradient = _evaluate(potential, state.point + move)

    rise, change = value - state.potential, gradient - state.gradient
    curvature = np.vecdot(move, change)
    is_accepted = rise <= precision * np.abs(state.potential)
    misfit = np.abs(rise - np.vecdot(move, state.gradient) - curvature / 2)
    is_informative = (curvature > 0) & (is_accepted | (misfit < _NEARLY_QUADRATIC * curvature))
    # Where the potential is concave, only a larger inverse Hessian lets the steps grow.
    kept = state.inverse_hessian * np.where(is_accepted & (share == 1), 2, 1)[..., None, None]
    updated = _secant_update(state.inverse_hessian, move, change)

    taken = share * length
    return State(
        *select(is_accepted, (state.point + move, value, gradient), state[:3]),
        inverse_hessian=select(is_informative, updated, kept),
        radius=np.where(is_accepted, np.maximum(state.radius, _GROWTH * taken), _SHRINKAGE * taken),
    )


def _secant_update(inverse_hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """(I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y, for the move s and the change y."""
    curvature = np.vecdot(move, change)[..., None]
    mapped = (inverse_hessian @ change[..., None])[..., 0] / curvature
    other = (1 + np.vecdot(change, mapped)[..., None]) * move / (2 * curvature) - mapped
    half = move[..., :, None] * other[..., None, :]
    return inverse_hessian + half + half.mT


def _evaluate(potential: Potential, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, gradient, _ = potential(points, 1)
    assert gradient is not None
    is_finite = np.isfinite(value + gradient.sum(-1))
    return np.where(is_finite, value, np.inf), np.where(is_finite[..., None], gradient, 0.0)
