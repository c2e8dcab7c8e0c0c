"""A mixture for weighted points, by expectation and maximisation.

It is the Fisher-Rao flow of KL(p || q) in steps of length one. That divergence covers the tails,
as a proposal must, and needs no evaluation beyond the points at hand.
"""

from __future__ import annotations

import numpy as np

from ..flow.arrays import log_sum_exp
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor
from .weights import effective_size

_STEPS = 30  # later ones gain less than the noise of the weights
_PRIOR_VARIANCE = 0.3  # of the whole, towards which a component of few points is drawn
_EMPTY = 1e-3  # points that every component is taken to hold
_TINY = 1e-100  # a share that every point is taken to have in every component


def mixture_for(
    points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> Mixture:
    """A mixture of `count` components for `points`, (n, d), which must span the space.

    The `weights`, (n,), sum to one.
    """
    size, dim = effective_size(weights), points.shape[-1]
    mean = weights @ points
    whole = DenseFactor(np.linalg.qr(np.sqrt(weights)[:, None] * (points - mean), mode="r").T)
    points = whole.solve(points - mean)
    starts = _far_apart(points, weights, count, rng)
    mixture = Mixture.even(starts, np.sqrt(_PRIOR_VARIANCE) * np.eye(dim))
    prior = (dim + 2) * (count > 1)
    for _ in range(_STEPS if count > 1 else 1):
        terms = mixture.log_terms(mixture.whiten(points))
        shares = size * weights * np.exp(terms - log_sum_exp(terms, axis=0))
        masses = shares.sum(1) + _EMPTY
        means = shares @ points / masses[:, None]
        offsets = points - means[:, None]
        scatter = (shares[..., None] * offsets).mT @ offsets + prior * _PRIOR_VARIANCE * np.eye(dim)
        scale_factors = np.linalg.cholesky(scatter / (masses + prior)[:, None, None])
        mixture = Mixture(np.log(masses), means, DenseFactor(scale_factors)).normalised()
    unwhitened = DenseFactor(whole.matrix @ mixture.scale_factors.dense().matrix)
    return Mixture(mixture.log_weights, mean + whole.apply(mixture.means), unwhitened)


def moved_to(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    """The mixture after one step. A component with few effective points keeps much of its shape."""
    whitened, prior = mixture.whiten(points), mixture.dim + 2
    terms = mixture.log_terms(whitened)
    shares = weights * np.exp(terms - log_sum_exp(terms, axis=0)) + _TINY
    masses = shares.sum(1)
    shares /= masses[:, None]
    sizes = effective_size(shares)[:, None]
    shares *= sizes / (sizes + prior)
    shifts = shares[:, None] @ whitened
    squares = (shares[..., None] * whitened).mT @ whitened
    squares += (1 - shares.sum(1))[:, None, None] * np.eye(mixture.dim)
    in_old_units = np.linalg.cholesky(squares - shifts.mT @ shifts)
    scale_factors = DenseFactor(mixture.scale_factors.dense().matrix @ in_old_units)
    return Mixture(np.log(masses), mixture.place(shifts)[:, 0], scale_factors).normalised()


def _far_apart(
    points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` of the points, each drawn by its squared distance from the earlier ones.

    That is the seeding of k-means++.
    """
    chosen = points[rng.choice(len(points), 1, p=weights)]
    while len(chosen) < count:
        odds = weights * ((points[:, None] - chosen) ** 2).sum(-1).min(-1) + np.finfo(float).tiny
        chosen = np.vstack([chosen, points[rng.choice(len(points), p=odds / odds.sum())]])
    return chosen
