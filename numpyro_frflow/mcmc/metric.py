"""The metric of least Fisher divergence, from draws and their gradients.

With A = Cov(x) and B = Cov(gradient) it solves S B S = A (Seyboldt et al., arXiv 2603.18845).
S is the Fisher-Rao midpoint of the Gaussians with covariances A and B^-1. For a Gaussian
posterior it is the exact covariance, from any d + 1 points.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ..flow.arrays import spaced_rows
from ..flow.scale_factors import LowRankFactor

Rows = Float[np.ndarray, "n d"]

_RIDGE = 1e-9  # on the unit diagonal, for directions in which no chain has moved
_CLIPPED_SHARE = 0.02  # of the gradients; a few from a neck would shrink the metric everywhere
_FOR_MEDIANS = 64  # rows; those of all would take as long as the rest of the metric
_CUTOFF = 2.0  # in a subspace, an eigenvalue within this factor of one may be noise
_POWER_ITERATIONS = 2


def fisher_metric(
    draws: Rows, gradients: Rows, rank: int, rng: np.random.Generator
) -> LowRankFactor:
    """A scale factor of S, as a diagonal times a correction in `rank` directions.

    With `rank` equal to d it is dense. Otherwise S is solved for among the leading principal
    components of the draws and of the gradients, and the directions farthest from the diagonal
    are kept.
    """
    draws, gradients = draws - draws.mean(0), gradients - gradients.mean(0)
    # In place, since new arrays would take longer than the arithmetic.
    weights = _clipping(gradients)
    draws *= weights  # they shrink with their gradients, so S stays exact
    gradients *= weights
    scale = np.sqrt(np.sqrt(column_dots(draws, draws) / column_dots(gradients, gradients)))
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
    draws /= scale
    gradients *= scale
    if rank == draws.shape[1]:
        eigenvalues, vectors = np.linalg.eigh(midpoint(draws, gradients))
        return LowRankFactor(scale, vectors.T, np.sqrt(np.maximum(eigenvalues, _RIDGE)))

    spans = [_principal_span(rows, rank, rng) for rows in (draws, gradients)]
    basis = np.linalg.qr(np.hstack(spans)).Q
    eigenvalues, vectors = np.linalg.eigh(midpoint(draws @ basis, gradients @ basis))
    logs = np.log(np.maximum(eigenvalues, _RIDGE))
    kept = np.argsort(-np.abs(logs))[:rank]
    logs = np.where(np.abs(logs) > np.log(_CUTOFF), logs, 0)
    return LowRankFactor(scale, (basis @ vectors[:, kept]).T, np.exp(logs[kept] / 2))


def is_tame(draws: Rows, gradients: Rows) -> bool:
    """Whether the products of their covariances are finite, as LAPACK needs them to be."""
    return bool(np.isfinite(np.vdot(draws, draws) * np.vdot(gradients, gradients)))


def midpoint(draws: Rows, gradients: Rows) -> Float[np.ndarray, "d d"]:
    """S = L (L' B L)^(-1/2) L', where A = L L', from centred rows in units that suit both."""
    a, b = (rows.T @ rows / len(rows) for rows in (draws, gradients))
    ridge = np.diag(_RIDGE * (1 + np.maximum(a.diagonal(), b.diagonal())))
    scale_factor = np.linalg.cholesky(a + ridge)
    eigenvalues, vectors = np.linalg.eigh(scale_factor.T @ (b + ridge) @ scale_factor)
    half = scale_factor @ vectors / np.maximum(eigenvalues, _RIDGE**2) ** (1 / 4)
    return half @ half.T


def column_dots(a: Rows, b: Rows) -> Float[np.ndarray, " d"]:
    """The sum of `a * b` over the rows."""
    return np.einsum("nd,nd->d", a, b)


def _clipping(gradients: Rows) -> Float[np.ndarray, "n 1"]:
    """The factor that shrinks each of the largest gradients, and one for the others."""
    some = spaced_rows(gradients, _FOR_MEDIANS)
    precisions = np.nan_to_num(1 / np.median(some**2, axis=0), posinf=0)
    norms = np.sqrt(np.einsum("nd,nd,d->n", gradients, gradients, precisions))
    return np.fmin(1, np.quantile(norms, 1 - _CLIPPED_SHARE) / norms)[:, None]


def _principal_span(rows: Rows, rank: int, rng: np.random.Generator) -> np.ndarray:
    """A span of the leading principal components, (d, rank).

    It is found by randomised subspace iteration (Halko, Martinsson and Tropp, 2011).
    """
    span = rows.T @ rng.standard_normal((len(rows), rank))
    for _ in range(_POWER_ITERATIONS):
        span = rows.T @ np.linalg.qr(rows @ span).Q
    return span
