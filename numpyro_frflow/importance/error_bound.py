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
from .lines import along_lines
from .proposals import Proposals

MAX_ERROR_BOUND = 0.1  # in sds: what counts as accurate
_LEVELS = ndtri([0.025, 0.16, 0.5, 0.84, 0.975])
_DEGREES = np.arange(4)  # of the residual's slope: a shift, a stretch, skewness and kurtosis


class BoundTuning(NamedTuple):
    """The sample behind the bound, and the tests without which there is none.

    Attributes:
        points: The gradients. With fewer, the bound's own noise would fail a regression on a rare
            outcome.
        standard_errors: The multiple of that noise which the bound includes.
        max_roughness: The mean squared gradient of the log weights. If they are cubic they then
            have an sd of 0.15, so first order is enough, and no skew between the axes moves a
            quantile by 0.2.
        poincare_slack: The factor allowed for noise on either side of Poincare's inequality.
        harmless_rounding: The nats that a long plain sum in float64 may lose.
        far: The sds out at which the potential's rise is compared with the Gaussian's.
        far_factor: The factor within which they must agree.
    """

    points: int = 96
    standard_errors: float = 3.0
    max_roughness: float = 0.07
    poincare_slack: float = 1.25
    harmless_rounding: float = 1e-3
    far: float = 10.0
    far_factor: float = 2.0


class Closeness(NamedTuple):
    """How far a Gaussian may be from the posterior, and the points that showed it."""

    proposals: Proposals
    error_bound: float  # in sds, on each coordinate's quantiles; infinite if there is none

    @property
    def needs_no_weights(self) -> bool:
        return self.error_bound <= MAX_ERROR_BOUND


def measure_closeness(
    target: Target, fit: Mixture, rng: np.random.Generator, tuning: BoundTuning
) -> Closeness:
    """A bound on the error of a one-component mixture, from a few gradients."""
    points = fit.draw(rng, tuning.points).astype(target.dtype)
    nodes, found = fit.whiten(points.astype(float))[0], target(points[None].astype(float), 1)
    values, slopes, _ = take(whitened_residual(fit, nodes, found), 0)
    assert slopes is not None
    proposals = Proposals(-values, np.zeros(tuning.points), points, -found.value[0], target.watched)
    roughness = (slopes**2).sum(-1).mean()
    size = max(np.abs(found.value).max(), target.rows)
    rounding = tuning.harmless_rounding + target.precision * size
    # By Poincare's inequality the weights vary no more than their gradient allows, or they jump.
    is_smooth = values.std() <= tuning.poincare_slack * math.sqrt(roughness) + rounding
    if not (is_smooth and roughness < tuning.max_roughness):
        return Closeness(proposals, math.inf)
    scale_factor = fit.scale_factors.dense().matrix[0]
    axes = scale_factor / np.linalg.norm(scale_factor, axis=1, keepdims=True)
    bound = float(_quantile_errors(nodes @ axes.T, slopes @ axes.T, tuning).max())
    if bound <= MAX_ERROR_BOUND and not _has_gaussian_tails(target, fit, axes, tuning):
        bound = math.inf
    return Closeness(proposals, bound)


def _quantile_errors(scores: np.ndarray, slopes: np.ndarray, tuning: BoundTuning) -> np.ndarray:
    """An upper confidence bound for each coordinate and level, from points by coordinates.

    If the log weights hold c He_k(z), the quantile at z moves by c He_{k-1}(z), and by Stein's
    identity c is the mean of their slope times He_{k-1}(z) / k!.
    """
    at_levels = hermevander(_LEVELS, _DEGREES[-1]) / factorial(_DEGREES + 1)
    terms = slopes[..., None] * (hermevander(scores, _DEGREES[-1]) @ at_levels.T)
    # A sample of such products is apt to look calmer than it is.
    if_independent = np.outer((slopes**2).mean(0), at_levels**2 @ factorial(_DEGREES))
    variances = np.maximum(terms.var(0), if_independent) / len(terms)
    return np.abs(terms.mean(0)) + tuning.standard_errors * np.sqrt(variances)


def _has_gaussian_tails(
    target: Target, fit: Mixture, axes: np.ndarray, tuning: BoundTuning
) -> bool:
    """Whether the potential rises far out as the Gaussian's does.

    So few points would miss a wall or a long tail that begins a few sds out.
    """
    moves = fit.scale_factors.apply(axes)[0]
    far = along_lines(target, fit.means, moves, tuning.far * np.array([1, -1]))
    rises = (far - target(fit.means, 0).value) / (tuning.far**2 / 2)
    return bool((np.abs(np.log(rises)) < math.log(tuning.far_factor)).all())
