"""Pareto smoothing of importance weights."""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy.special import softmax

from ..arviz_routines import routines
from ..flow.arrays import log_sum_exp
from ..threads import process_state

_MIN_WEIGHTS = 50  # fewer leave no tail to fit
_TAIL = 3  # square roots of their number, as in ArviZ
_MIN_NODES, _PRIOR_WEIGHTS = 30, 10  # as in ArviZ too
_FLAT_TAIL = 1e-3  # nats; a tail within them is rounding error


def smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised smoothed weights and Pareto k, which is -inf if the weights have no tail."""
    finite = np.isfinite(log_weights)
    smoothed, k = log_weights.copy(), np.inf
    if finite.sum() >= _MIN_WEIGHTS:
        tail = np.sort(log_weights[finite])[-int(_TAIL * np.sqrt(finite.sum())) :]
        if tail[-1] - tail[0] < _FLAT_TAIL:
            k = -np.inf
        else:
            with process_state, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    fitted, shape = routines().psislw(log_weights[finite])
                except ValueError:  # ties, as rounding makes among near-constant weights
                    fitted, shape = log_weights[finite], np.inf
            if np.isfinite(fitted).all():
                smoothed[finite], k = fitted, float(shape)
    if not finite.any():
        smoothed[:] = 0.0
    return np.exp(smoothed - log_sum_exp(smoothed)), k


def pareto_ks(weights: np.ndarray) -> np.ndarray:
    """The Pareto k of each row of weights, (batch,).

    It is Zhang and Stephens's estimate, drawn towards 1/2 as in Vehtari et al. ArviZ's loop over
    the rows would take longer than all their fits.
    """
    count = math.ceil(_TAIL * math.sqrt(weights.shape[1]))
    tails = np.sort(np.partition(weights, -count - 1)[:, -count - 1 :])
    excess = ((tails[:, 1:] - tails[:, :1]) / tails[:, -1:]).astype(np.float32)
    nodes = _MIN_NODES + math.isqrt(count)
    grid = 1 - np.sqrt(nodes / (np.arange(nodes, dtype=np.float32) + 1 / 2))
    rates = 1 / excess[:, -1:] + grid / (3 * excess[:, (count + 2) // 4 - 1, None])
    profile = np.log1p(-rates[..., None] * excess[:, None]).mean(-1)
    chances = softmax(count * (np.log(-rates / profile) - profile), axis=1)
    k = np.log1p(-np.vecdot(chances, rates)[:, None] * excess).mean(-1, dtype=float)
    k = (count * k + _PRIOR_WEIGHTS / 2) / (count + _PRIOR_WEIGHTS)
    return np.where(excess[:, -1] < _FLAT_TAIL, -np.inf, np.where(np.isnan(k), np.inf, k))
