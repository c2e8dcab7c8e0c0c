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
from ...flow.arrays import put, take
from ...flow.estimators import Potential
from ...flow.mixture import Mixture
from ...flow.scale_factors import DenseFactor
from ...target import Target
from ..descent import Outcome
from ..laplace import laplace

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
    is_peak, negative_elbo = ends.converged.copy(), np.full(len(starts), np.inf)
    identities = DenseFactor(np.tile(np.eye(target.dim), (len(starts), 1, 1, 1)))
    gaussians = Mixture.even(ends.point[:, None], identities)
    if len(chosen := np.flatnonzero(is_peak)):
        bases = _square_roots(ends.inverse_hessian[chosen])
        found = laplace(target.potential, ends.point[chosen], bases, _NUDGE, _FLATTEST)
        is_maximum = found.is_finite & found.is_isolated & (found.curvatures[:, 0] > 0)
        is_peak[chosen] = is_maximum & ((found.newton_steps**2).sum(1) / 2 < _AT_THE_PEAK)
        put(
            (gaussians.scale_factors, negative_elbo),
            chosen,
            (found.gaussians.scale_factors, found.negative_elbo),
        )
    return Outcome(gaussians, negative_elbo, is_peak, np.zeros_like(is_peak))


def _max_steps(target: Target) -> int:
    return _STEPS + _STEPS_FOR_EACH_DIM * target.dim


def _square_roots(covariances: np.ndarray) -> np.ndarray:
    """A factor L of each L L', (n, d, d), through the correlations, which no unit can spoil."""
    sds = np.sqrt(np.abs(covariances.diagonal(axis1=1, axis2=2)))[..., None]
    correlations = np.nan_to_num(covariances / sds / sds.mT, posinf=0, neginf=0)
    variances, axes = np.linalg.eigh(correlations)
    return sds * axes * np.sqrt(np.abs(variances))[:, None]
