"""Importance samples of many data sets, all made from one set of noise.

Its densities and its order are then worked out once. It has Student's tails, so that the weights
of a posterior that is roughly Gaussian are bounded, and need no smoothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special
from scipy.spatial import KDTree

from ..flow.mixture import Mixture, log_normal
from ..target import Target
from .proposals import Proposals

_EXTRA_FREEDOM = 4  # degrees beyond the dimension, at which a Gaussian target loses about 15%
_OFF_THE_EDGE = 2.0**-31  # half a step of Sobol's points, of which one may be zero


class Noise(NamedTuple):
    """Draws from g, in an order that keeps neighbours together."""

    points: np.ndarray
    log_g: np.ndarray
    log_fit: np.ndarray  # log q - log g, where q is white noise

    @classmethod
    def draw(cls, size: int, dim: int, rng: np.random.Generator) -> Noise:
        """`size` Sobol points of a multivariate Student's t."""
        from scipy.stats import multivariate_t, qmc  # slow to import, and needed nowhere else

        freedom, sobol = dim + _EXTRA_FREEDOM, qmc.Sobol(dim + 1, rng=rng)
        levels = sobol.random_base2(math.ceil(math.log2(size)))[:size] + _OFF_THE_EDGE
        scales = np.sqrt(freedom / special.chdtri(freedom, levels[:, :1]))
        points = scales * special.ndtri(levels[:, 1:])
        points = points[KDTree(points, leafsize=1).indices]
        log_g = multivariate_t(np.zeros(dim), df=freedom).logpdf(points)
        return cls(points, log_g, log_normal(points) - log_g)


def propose_in_batch(
    target: Target, gaussians: Mixture, noise: Noise, rng: np.random.Generator
) -> Proposals:
    """A batch of proposals, one sample for each of a batch of one-component mixtures.

    Each mirrors the noise at random, so that their errors do not all lean one way.
    """
    signs = rng.choice([-1, 1], gaussians.means.shape)
    scale_factors = gaussians.scale_factors.dense().matrix[:, 0] * signs
    points = noise.points @ scale_factors.mT + gaussians.means
    log_density = -target(points, 0).value
    log_target = gaussians.scale_factors.log_det() - noise.log_g + log_density
    return Proposals(log_target, noise.log_fit, points, log_density, target.watched)


def resample_in_batch(
    weights: Float[np.ndarray, "batch n"], size: int, rng: np.random.Generator
) -> Int[np.ndarray, "batch size"]:
    """For each row of weights, the indices of `size` draws.

    They are taken systematically along the noise's order, which gives each region its share.
    They are then shuffled, or those of two data sets would be correlated. Copies stay adjacent.
    """
    count, length = weights.shape
    marks = weights.cumsum(1)
    passed = np.minimum((marks / marks[:, -1:] * size + rng.random((count, 1))).astype(int), size)
    copies = np.diff(passed, prepend=0).ravel()
    order = rng.permuted(np.arange(count * length).reshape(count, length), axis=1).ravel()
    return np.repeat(order % length, copies[order]).reshape(count, size)
