"""An angle's density repeats for ever along the real line; a window keeps one turn of it.

The window's shifts by whole turns sum to one, so wrapping the draws gives the posterior exactly,
and the evidence is unchanged.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array, namespace
from .estimators import ValueAndGrad

_SOFTNESS = 0.4


def confine_angles(
    potential: ValueAndGrad, x: Array, periodic: np.ndarray, centres: Array
) -> ValueAndGrad:
    """The potential at x, (..., d), with a window around the centre of each angle.

    The window is -log(sigmoid((t + pi) / s) - sigmoid((t - pi) / s)), with t = x - centre.
    """
    xp = namespace(x, potential)
    offsets = centres[periodic.cumsum() - 1]  # of no effect where there is no angle
    above, below = (x - offsets - np.pi) / _SOFTNESS, (offsets - x - np.pi) / _SOFTNESS
    walls = xp.logaddexp(0.0, above) + xp.logaddexp(0.0, below)
    log_normaliser = np.log(-np.expm1(-2 * np.pi / _SOFTNESS))
    value = potential.value + (periodic * (walls - log_normaliser)).sum(-1)
    rising, falling = xp.tanh(above / 2), xp.tanh(below / 2)
    gradient, hessian = potential.gradient, potential.hessian
    if gradient is not None:
        gradient = gradient + periodic * (rising - falling) / (2 * _SOFTNESS)
    if hessian is not None:
        bend = periodic * (2 - rising**2 - falling**2) / (2 * _SOFTNESS) ** 2
        hessian = hessian + bend[..., None] * np.eye(len(periodic))
    return ValueAndGrad(value, gradient, hessian)


def wrapped(x: np.ndarray, periodic: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The points, (..., d), with each angle moved by whole turns to within pi of its centre."""
    x = x.copy()
    x[..., periodic] -= 2 * np.pi * np.round((x[..., periodic] - centres) / (2 * np.pi))
    return x
