"""Laplace's approximation: the Gaussian with the potential's curvature at a peak.

The Hessian comes from differences of gradients, so no second derivative is compiled. They are taken
a step forwards and half a step back, since that pair cancels the third derivatives and also tells a
true peak from a level ridge that bends.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..flow.arrays import symmetric_part
from ..flow.estimators import Potential
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor


class Laplace(NamedTuple):
    """The approximation at each of n points."""

    gaussians: Mixture  # each of one component, with its mean at the point
    negative_elbo: Float[np.ndarray, " n"]  # Laplace's estimate of it
    curvatures: Float[np.ndarray, "n d"]  # in the units of the basis, and in increasing order
    newton_steps: Float[np.ndarray, "n d"]  # whitened by the Gaussian
    is_finite: Bool[np.ndarray, " n"]  # every gradient was
    is_isolated: Bool[np.ndarray, " n"]  # no direction is level


def laplace(
    potential: Potential,
    points: Float[np.ndarray, "n d"],
    bases: Float[np.ndarray, "n d d"],
    step: float,
    flattest: float,
) -> Laplace:
    """The approximations, from 2 d + 1 gradients each.

    The columns of `bases` roughly whiten the posterior, and `step` is in their units. A curvature
    counts by its size, and as at least `flattest`.
    """
    dim, steps = points.shape[1], step * np.array([1, -1 / 2])[:, None, None, None]
    offsets = np.hstack([0 * points[:, None], *(steps * bases.mT)])
    values, gradients, _ = potential(points[:, None] + offsets, 1)
    assert gradients is not None
    centre, sides = gradients[:, :1], np.stack(np.split(gradients[:, 1:], 2, axis=1))
    long, short = np.nan_to_num(
        symmetric_part((sides - centre) @ bases / steps), posinf=0, neginf=0
    )
    curvatures, axes = np.linalg.eigh((long + 2 * short) / 3)
    # Turned back again, since rounding alone picks the axes among equal curvatures.
    factors = bases @ (axes / np.sqrt(np.maximum(np.abs(curvatures), flattest))[:, None]) @ axes.mT
    gaussians = Mixture.even(points[:, None], DenseFactor(factors[:, None]))
    return Laplace(
        gaussians,
        values[:, 0] + gaussians.log_terms(np.zeros((1, dim)))[:, 0, 0],
        curvatures,
        newton_steps=-(centre @ factors)[:, 0],
        is_finite=np.isfinite(gradients).all((1, 2)),
        # On a level ridge all curvature comes from the bend, and falls as the square of the step.
        is_isolated=np.linalg.eigvalsh(short - long / 2)[:, 0] > 0,
    )
