"""The ratio of two normalising constants, by bridge sampling (Meng and Wong, 1996)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

_STEPS = 50


class Estimate(NamedTuple):
    value: float
    error: float  # a standard error


def log_ratio(of_top: np.ndarray, of_bottom: np.ndarray, sizes: tuple[float, float]) -> Estimate:
    """From log(top / bottom) at as many draws of each density, which have those effective sizes."""
    value = np.median(of_top)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            down, up = expit(value - of_top), expit(of_bottom - value)
            value += np.log(up.mean() / down.mean())
        variance = down.var() / down.mean() ** 2 / sizes[0] + up.var() / up.mean() ** 2 / sizes[1]
    if not np.isfinite(value + variance):
        return Estimate(float(np.median(of_top)), math.inf)
    return Estimate(float(value), math.sqrt(variance))
