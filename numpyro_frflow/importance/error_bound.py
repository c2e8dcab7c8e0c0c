"""Show with few points that a Gaussian's weights are so nearly constant that it needs none.

Its draws then cost no pass over the data. The bound rests on gradients, which keep their digits
in float32 long after a sum of log densities has lost them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtri

from ..flow.arrays import take
from ..flow.estimators import whitened_residual
from ..flow.mixture import Mixture
from ..target import Target
from .proposals import Proposals

MAX_ERROR_BOUND = 0.1  # in sds: what counts as accurate
_POINTS = 96  # with fewer, the bound's own noise would fail a regression on a rare outcome
_LEVELS = ndtri([0.025, 0.16, 0.5, 0.84, 0.975])
_DEGREES = np.arange(4)  # of the residual's slope: a shift, a stretch, skewness and kurtosis
_STANDARD_ERRORS = 3.0
# The mean squared gradient of the log weights. They then have an sd of 0.15 if they are cubic, so
# that first order is enough, and no skew can hide between the axes that moves a quantile by 0.2.
_MAX_ROUGHNESS = 0.07
_POINCARE_SLACK = 1.25  # for the noise on either side of the inequality
_HARMLESS = 1e-3  # nats; a long plain sum in float64 loses many of its last places
# Sds out, where the potential's rise must be the Gaussian's within that.
_FAR, _FAR_FACTOR = 10.0, 2.0


class Closeness(NamedTuple):
    """How far a Gaussian may be from the posterior, and the points that showed it."""

    proposals: Proposals
    error_bound: float  # in sds, on each coordinate's quantiles; infinite if there is none

    @property
    def needs_no_weights(self) -> bool:
        return self.error_bound <= MAX_ERROR_BOUND


def measure_closeness(target: Target, fit: Mixture, rng: np.random.Generator) -> Closeness:
    """A bound on the error of a one-component mixture, from 96 gradients."""
    points = fit.draw(rng, _POINTS).astype(target.dtype)
    nodes, found = fit.whiten(points.astype(float))[0], target(points[None].astype(float), 1)
    values, slopes, _ = take(whitened_residual(fit, nodes, found), 0)
    assert slopes is not None
    proposals = Proposals(-values, np.zeros(_POINTS), points, -found.value[0], target.watched)
    roughness = (slopes**2).sum(-1).mean()
    rounding = _HARMLESS + target.precision * max(np.abs(found.value).max(), target.rows)
    # By Poincare's inequality the weights vary no more than their gradient allows, or they jump.
    is_smooth = values.std() <= _POINCARE_SLACK * math.sqrt(roughness) + rounding
    if not (is_smooth and roughness < _MAX_ROUGHNESS):
        return Closeness(proposals, math.inf)
    scale_factor = fit.scale_factors.dense().matrix[0]
    axes = scale_factor / np.linalg.norm(scale_factor, axis=1, keepdims=True)
    bound = float(_quantile_errors(nodes @ axes.T, slopes @ axes.T).max())
    if bound <= MAX_ERROR_BOUND and not _has_gaussian_tails(target, fit, axes):
        bound = math.inf
    return Closeness(proposals, bound)


def _quantile_errors(scores: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """An upper confidence bound for each coordinate and level, from points by coordinates.

    If the log weights hold c He_k(z), the quantile at z moves by c He_{k-1}(z), and by Stein's
    identity c is the mean of their slope times He_{k-1}(z) / k!.
    """
    at_levels = hermevander(_LEVELS, _DEGREES[-1]) / factorial(_DEGREES + 1)
    terms = slopes[..., None] * (hermevander(scores, _DEGREES[-1]) @ at_levels.T)
    # A sample of such products is apt to look calmer than it is.
    if_independent = np.outer((slopes**2).mean(0), at_levels**2 @ factorial(_DEGREES))
    variances = np.maximum(terms.var(0), if_independent) / len(terms)
    return np.abs(terms.mean(0)) + _STANDARD_ERRORS * np.sqrt(variances)


def _has_gaussian_tails(target: Target, fit: Mixture, axes: np.ndarray) -> bool:
    """Whether the potential rises far out as the Gaussian's does.

    So few points would miss a wall or a long tail that begins a few sds out.
    """
    nodes = np.vstack([np.zeros(fit.dim), _FAR * axes, -_FAR * axes])
    potentials = target(fit.place(nodes)[0], 0).value
    rises = (potentials[1:] - potentials[0]) / (_FAR**2 / 2)
    return bool((np.abs(np.log(rises)) < math.log(_FAR_FACTOR)).all())
