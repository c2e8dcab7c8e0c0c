"""The ratio of two normalising constants, by bridge sampling (Meng and Wong, 1996)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..flow.approximation import Approximation, draw
from ..flow.arrays import evenly
from ..target import Target

_STEPS = 50

_SIZES, _ELEMENTS = (128, 2048), 1 << 18  # of each of the two samples


class Estimate(NamedTuple):
    """A Monte Carlo estimate."""

    value: float
    error: float  # a standard error


def log_ratio(of_top: np.ndarray, of_bottom: np.ndarray, sizes: tuple[float, float]) -> Estimate:
    """The log ratio of the normalising constants of two densities, top and bottom.

    It takes log(top / bottom) at as many draws of each, (n,), which have those effective sizes.
    """
    value = np.median(of_top)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            down, up = expit(value - of_top), expit(of_bottom - value)
            value += np.log(up.mean() / down.mean())
        variance = down.var() / down.mean() ** 2 / sizes[0] + up.var() / up.mean() ** 2 / sizes[1]
    if not np.isfinite(value + variance):
        return Estimate(float(np.median(of_top)), math.inf)
    return Estimate(float(value), math.sqrt(variance))


def log_mass_by_bridge(
    target: Target, draws: np.ndarray, ess: float, fit: Approximation, rng: np.random.Generator
) -> Estimate:
    """The log mass of the posterior around `draws`, (..., d), by a bridge from the fit."""
    points = draws.reshape(-1, target.dim)
    size = min(len(points), int(np.clip(_ELEMENTS // target.dim, *_SIZES)))
    of_run, of_fit = (
        np.nan_to_num(-target(x, 0).value - fit.log_prob(x), nan=-np.inf, neginf=-np.inf)
        for x in (points[evenly(size, len(points))].astype(float), draw(fit, rng, size))
    )
    return log_ratio(of_run, of_fit, (float(np.clip(ess, 1, size)), size))
