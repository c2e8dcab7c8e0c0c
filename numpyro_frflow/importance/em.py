"""A mixture for weighted points, by EM (Dempster, Laird and Rubin, 1977).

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
_TINY = 1e-100  # a share that every point is taken to have in every component


def mixture_for(
    points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> Mixture:
    """A mixture of `count` components for `points`, (n, d), which must span the space.

    The `weights`, (n,), sum to one.
    """
    mean = weights @ points
    whole = DenseFactor(np.linalg.qr(np.sqrt(weights)[:, None] * (points - mean), mode="r").T)
    if count == 1:
        return Mixture.even(mean[None], whole.matrix)
    starts = mean + whole.apply(_far_apart(whole.solve(points - mean), weights, count, rng))
    prior = np.sqrt(_PRIOR_VARIANCE) * whole.matrix
    mixture = Mixture.even(starts, prior)
    for _ in range(_STEPS):
        mixture = moved_to(mixture, points, weights, prior)
    return mixture


def moved_to(
    mixture: Mixture, points: np.ndarray, weights: np.ndarray, prior: np.ndarray | None = None
) -> Mixture:
    """The mixture after one step.

    Each component also counts d + 2 points of a Gaussian at its own mean, so that one with few
    effective points cannot collapse. That has the scale factor `prior`, (d, d), or else its own.
    """
    whitened, dim = mixture.whiten(points), mixture.dim
    terms = mixture.log_terms(whitened)
    shares = weights * np.exp(terms - log_sum_exp(terms, axis=0)) + _TINY
    masses = shares.sum(1)
    shares /= masses[:, None]
    sizes = effective_size(shares)[:, None]
    shares *= sizes / (sizes + (dim + 2))
    shifts = shares[:, None] @ whitened
    squares = (shares[..., None] * whitened).mT @ whitened
    rows = np.eye(dim) if prior is None else mixture.scale_factors.solve(prior.T)
    squares += (1 - shares.sum(1))[:, None, None] * (rows.mT @ rows)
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
