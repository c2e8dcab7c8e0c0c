"""Importance samples of many data sets, all made from one set of noise.

Its densities and its order are then worked out once. It has Student's tails, so that the weights
of a posterior that is roughly Gaussian are bounded, and need no smoothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ...flow.arrays import log_sum_exp
from ...flow.mixture import Mixture, log_normal
from ...target import Target

_EXTRA_FREEDOM = 4  # degrees beyond the dimension, at which a Gaussian target loses about 15%
_OFF_THE_EDGE = 2.0**-31  # half a step of Sobol's points, of which one may be zero


class Noise(NamedTuple):
    """Draws from g, in an order that keeps neighbours together."""

    points: np.ndarray
    log_g: np.ndarray
    log_fit: np.ndarray  # log q - log g, where q is white noise

    @classmethod
    def draw(cls, size: int, dim: int, rng: np.random.Generator) -> Noise:
        from scipy.stats import multivariate_t, qmc  # slow to import, and needed nowhere else

        freedom, sobol = dim + _EXTRA_FREEDOM, qmc.Sobol(dim + 1, rng=rng)
        levels = sobol.random_base2(math.ceil(math.log2(size)))[:size] + _OFF_THE_EDGE
        scales = np.sqrt(freedom / special.chdtri(freedom, levels[:, :1]))
        points = scales * special.ndtri(levels[:, 1:])
        points = points[KDTree(points, leafsize=1).indices]
        log_g = multivariate_t(np.zeros(dim), df=freedom).logpdf(points)
        return cls(points, log_g, log_normal(points) - log_g)


class Weighed(NamedTuple):
    """As `Proposals`, for each data set along the first axis."""

    points: np.ndarray
    weights: np.ndarray  # normalised
    ess: np.ndarray
    elbo: np.ndarray
    log_evidence: np.ndarray
    log_evidence_se: np.ndarray
    log_density: np.ndarray


def weigh(target: Target, gaussians: Mixture, noise: Noise, rng: np.random.Generator) -> Weighed:
    """Each data set mirrors the noise at random, so that their errors do not all lean one way."""
    roots = gaussians.roots.dense().matrix[:, 0] * rng.choice([-1, 1], gaussians.means.shape)
    points = noise.points @ roots.mT + gaussians.means
    log_density = -target(points, 0).value
    log_target = gaussians.roots.log_det() - noise.log_g + log_density
    top = log_target.max(1, keepdims=True)
    weights = np.exp(log_target - top)
    total, fit_total = weights.sum(1, keepdims=True), log_sum_exp(noise.log_fit)
    weights /= total
    fit_weights = np.exp(noise.log_fit - fit_total)
    is_finite, gaps = np.isfinite(log_target), weights - fit_weights
    return Weighed(
        points,
        weights,
        ess=1 / np.vecdot(weights, weights),
        elbo=np.where(is_finite, log_target - noise.log_fit, 0)
        @ fit_weights
        / (is_finite @ fit_weights),
        log_evidence=(top + np.log(total))[:, 0] - fit_total,
        log_evidence_se=np.sqrt(np.vecdot(gaps, gaps)),
        log_density=log_density,
    )


def resample(
    weighed: Weighed, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of shape (data sets, size, d), and their log densities.

    They are taken systematically along the noise's order, which gives each region its share.
    They are then shuffled, or those of two data sets would be correlated. Copies stay adjacent.
    """
    count, length, dim = weighed.points.shape
    marks = weighed.weights.cumsum(1)
    passed = np.minimum((marks / marks[:, -1:] * size + rng.random((count, 1))).astype(int), size)
    copies = np.diff(passed, prepend=0).ravel()
    order = rng.permuted(np.arange(count * length).reshape(count, length), axis=1).ravel()
    chosen = np.repeat(order, copies[order])
    points = weighed.points.reshape(-1, dim).take(chosen, 0).reshape(count, size, dim)
    return points, weighed.log_density.take(chosen).reshape(count, size)
