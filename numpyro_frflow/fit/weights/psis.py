"""Pareto smoothing of importance weights, the same on both generations of ArviZ."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from ...flow.arrays import log_sum_exp
from ...threads import process_state

_MIN_WEIGHTS = 50  # fewer leave no tail to fit
_TAIL = 3  # square roots of their number, as in ArviZ
_FLAT_TAIL = 1e-3  # nats; a tail within them is rounding error


def is_arviz_1() -> bool:
    """Whether ArviZ is of the generation that returns a `DataTree`."""
    return _arviz_major() >= 1


@functools.cache
def _arviz_major() -> int:
    return int(version("arviz").partition(".")[0])


@functools.cache
def load() -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
    """Import ArviZ's routine, which is slow enough to be worth doing while a model compiles."""
    if is_arviz_1():
        from arviz_stats.base import array_stats

        return lambda log_weights: array_stats.psislw(-log_weights)  # it takes log likelihoods
    import arviz

    return arviz.psislw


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
                    fitted, shape = load()(log_weights[finite])
                except ValueError:  # ties, as rounding makes among near-constant weights
                    fitted, shape = log_weights[finite], np.inf
            if np.isfinite(fitted).all():
                smoothed[finite], k = fitted, float(shape)
    if not finite.any():
        smoothed[:] = 0.0
    return np.exp(smoothed - log_sum_exp(smoothed)), k
