"""Peaks of the density by BFGS, each with its Laplace approximation.

A Gaussian flow averages over its own width, and so passes over a narrow mode however heavy. A point
does not, and costs far less, so thousands can be tried. But a funnel has no peak near its mass, so
peaks only say where flows should start.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ... import bfgs, costs
from ...flow.angles import wrapped
from ...flow.arrays import symmetric_part, take
from ...flow.estimators import Potential
from ...flow.mixture import Mixture
from ...flow.scale_factors import DenseFactor
from ...target import Target
from ..descent import Outcome

MAX_DIM = 64  # a step costs d^2, and larger models are mostly hierarchies
_STEPS, _STEPS_FOR_EACH_DIM = 120, 4  # a curved valley takes about a hundred
_NUDGE = 0.1  # in BFGS's own sds: short of any bend, and well above rounding
_FLATTEST = 1e-2  # in the same units; a lower curvature may be rounding
_AT_THE_PEAK = 0.05  # nats that a Newton step may still gain


def may_seek_peaks(target: Target) -> bool:
    """Whether descents suit the target. Under a solver their far points can take very long."""
    is_small = target.dim <= MAX_DIM or target.has_many_rows
    return is_small and target.order > 0 and not target.has_solver


def cost_of_a_descent(target: Target) -> float:
    """The most nominal seconds that one descent takes."""
    return costs.of_bfgs(target, _max_steps(target))


def descend_to_peaks(
    target: Target, potentials: Callable[[np.ndarray], Potential], starts: np.ndarray
) -> bfgs.State:
    """The ends of BFGS from `starts`, (groups, n, d), with `potentials` as in `bfgs.minimise`."""
    scales = np.maximum(starts.std((0, 1)), 1)
    ends = bfgs.minimise(potentials, starts, scales, _max_steps(target), target.precision)
    return ends._replace(point=wrapped(ends.point, target.periodic, target.centres))


def find_peaks(target: Target, starts: np.ndarray) -> Outcome:
    """A dense Gaussian for each of `starts`, (n, d), with Laplace's estimate of its negative ELBO.

    It has `converged` only if its mean is a strict maximum of the density.
    """
    ends = take(descend_to_peaks(target, lambda _: target.potential, starts[:, None]), np.s_[:, 0])
    is_peak = ends.converged
    scale_factors = np.zeros((*starts.shape, 1)) + np.eye(target.dim)
    if is_peak.any():
        scale_factors[is_peak], is_peak[is_peak] = _laplace_factors(target, take(ends, is_peak))
    gaussians = Mixture.even(ends.point[:, None], DenseFactor(scale_factors[:, None]))
    negative_elbo = ends.potential + gaussians.log_terms(np.zeros((1, target.dim)))[:, 0, 0]
    return Outcome(gaussians, negative_elbo, is_peak, np.zeros_like(is_peak))


def _max_steps(target: Target) -> int:
    return _STEPS + _STEPS_FOR_EACH_DIM * target.dim


def _laplace_factors(target: Target, ends: bfgs.State) -> tuple[np.ndarray, np.ndarray]:
    """The scale factor of each Laplace approximation, and whether it is at a peak.

    The Hessians come from differences of gradients.
    """
    sds = np.sqrt(np.abs(ends.inverse_hessian.diagonal(axis1=1, axis2=2)))[..., None]
    correlations = np.nan_to_num(ends.inverse_hessian / sds / sds.mT, posinf=0, neginf=0)
    variances, axes = np.linalg.eigh(correlations)
    basis = sds * axes * np.sqrt(np.abs(variances))[:, None]
    nudges = _NUDGE * np.array([1, -1 / 2])[:, None, None, None]
    sides = target.potential(ends.point[:, None] + nudges * basis.mT, 1).gradient
    assert sides is not None
    long, short = (sides - ends.gradient[:, None]) @ basis / nudges
    long, short = (np.nan_to_num(symmetric_part(own), posinf=0, neginf=0) for own in (long, short))
    # Along a level ridge all curvature comes from its bend, and falls as the square of the nudge.
    is_isolated = np.linalg.eigvalsh(short - long / 2)[:, 0] > 0
    curvatures, axes = np.linalg.eigh((long + 2 * short) / 3)  # the third derivatives cancel
    scale_factors = basis @ axes / np.sqrt(np.maximum(curvatures, _FLATTEST))[:, None]
    gains = ((ends.gradient[:, None] @ scale_factors) ** 2).sum((1, 2)) / 2
    is_finite = np.isfinite(sides).all((0, 2, 3))
    is_peak = is_finite & is_isolated & (curvatures[:, 0] > 0) & (gains < _AT_THE_PEAK)
    return np.where(is_peak[:, None, None], scale_factors, np.eye(target.dim)), is_peak
