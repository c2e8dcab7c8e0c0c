"""How well chains have mixed."""

from __future__ import annotations

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

_SUSPECTS = 16  # coordinates; ranking all of them would outlast the chains
_MAGNITUDE_SCALE = 2.75  # var(z) / var(|z|) for a standard normal z


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By coordinate, the worse of those of the ranks' normal scores and of their magnitudes.

    Only the coordinates in which the chains differ most are worked out; the rest count as mixed.
    """
    size, dim = draws[..., 0].size, draws.shape[-1]
    suspects = _suspects(draws)
    order = np.argsort(draws[..., suspects].reshape(size, -1), axis=0)
    ranks = np.argsort(order, axis=0)
    scores = ndtri((ranks + 0.5) / size).reshape(*draws.shape[:2], -1)
    both = np.stack([scores, np.abs(scores)], axis=-1)
    found = np.nan_to_num(effective_sample_size(both))
    ess, r_hat = np.full(dim, float(size)), np.ones(dim)
    ess[suspects] = np.where(found < 0, size, found).min(-1)  # negative if strongly antithetic
    r_hat[suspects] = np.nan_to_num(split_gelman_rubin(both), nan=np.inf).max(-1)
    return ess, r_hat


def lag_one(path: np.ndarray) -> np.ndarray:
    """Each coordinate's autocorrelation over a few steps of many chains; one if it never moves."""
    jumps = (np.diff(path, axis=0) ** 2).mean((0, 1))
    return np.nan_to_num(1 - jumps / (2 * np.var(path, axis=(0, 1))), nan=1.0)


def _suspects(draws: np.ndarray) -> np.ndarray:
    scores = (draws - draws.mean((0, 1))) / draws.std((0, 1))
    in_location, in_spread = scores.mean(1).var(0), np.abs(scores).mean(1).var(0)
    apart = np.maximum(in_location, _MAGNITUDE_SCALE * in_spread)
    return np.argsort(-np.nan_to_num(apart, nan=np.inf))[:_SUSPECTS]
