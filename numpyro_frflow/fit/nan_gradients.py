"""Gradients that are NaN where the density is finite, as after a `where` or in an ODE's adjoint.

Neither a flow nor a trajectory can enter such a region. Far from the mass that is harmless, and
overflow makes it common. So it counts only if it blocks a flow, or lies among the last nodes.
"""

from __future__ import annotations

import numpy as np

from ..flow.arrays import Array, take
from ..flow.estimators import ValueAndGrad
from ..target import Target
from .context import Context
from .descent import Outcome

REMEDY = (
    "Guard the argument as well as the result of each jnp.where, and replace odeint, whose "
    "gradient solves backwards in time, by Diffrax. Or use estimator='stein', which needs none."
)

_REFUSALS = 3  # a sound flow seldom has so many, and so is seldom probed
_STRIDES = 0.5 ** np.arange(8)  # downhill, in unconstrained units
_TRUE_SHARE = 1e-6  # of the change that a gradient foretells, which no curvature would leave


def blocks_the_best(target: Target, ends: Outcome, past: np.ndarray) -> bool:
    """Whether the best of some flows has been refused several steps in a row, for that cause.

    `past` holds their negative ELBOs, (steps, batch).
    """
    best = past[-1].argmin()
    is_refused = len(past) > _REFUSALS and past[-1 - _REFUSALS, best] == past[-1, best]
    return is_refused and downhill_of(target, take(ends, best)) is not None


def downhill_of(target: Target, end: Outcome) -> np.ndarray | None:
    """The coordinates, (d,), whose NaN gradient has kept a flow far from the mass, if any has.

    They are those at its mean, or a short way downhill. That counts if the density is higher there
    by a nat for each coordinate, or the gradient at the mean is no longer the density's at all.
    """
    if end.converged or not (end.is_usable and target.order):
        return None
    mean = take(end.mixture, 0).means
    here = target(mean[None], 1)
    assert here.gradient is not None
    is_nan = _are_nan(here)
    if 0 < (slope := np.linalg.norm(here.gradient)) < np.inf:
        found = target(mean - _STRIDES[:, None] * here.gradient / slope, 1)
        gains = here.value - found.value
        is_false = _TRUE_SHARE * slope * _STRIDES[-1] > max(abs(gains[-1]), 1)
        is_nan = _are_nan(found)[is_false | (gains > target.dim)]
    return is_nan.any(0) if is_nan.any() else None


def finding(target: Target, is_nan: np.ndarray) -> str:
    """A sentence that names the sites of those coordinates, (d,)."""
    names = ", ".join(f"'{name}'" for name in target.worst_sites(is_nan))
    return f"The gradient in site {names} is NaN where the density is finite."


class NanWatch:
    """Its `context` notes the coordinates in which it meets them."""

    def __init__(self, context: Context) -> None:
        self._potential, self.seen = context.target.potential, np.zeros(context.target.dim, bool)
        self.context = context.on_target_with(potential=self._watched)

    def _watched(self, points: Array, order: int) -> ValueAndGrad:
        found = self._potential(points, order)
        if found.gradient is not None and np.isnan(found.gradient).any():
            self.seen |= _are_nan(found).reshape(-1, len(self.seen)).any(0)
        return found


def _are_nan(found: ValueAndGrad) -> np.ndarray:
    """Whether each entry of the gradients is NaN at a finite density."""
    assert found.gradient is not None
    return np.isnan(found.gradient) & np.isfinite(found.value)[..., None]
