"""ArviZ's routines for plain arrays, the same on both of its generations."""

from __future__ import annotations

import functools
from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple

import numpy as np


class Routines(NamedTuple):
    """Each is called as in ArviZ 0.23."""

    psislw: Callable[[np.ndarray], tuple[np.ndarray, float]]  # of log weights
    ess: Callable[..., float]  # this and the next are of one scalar's draws, (chains, draws)
    rhat: Callable[..., float]


@functools.cache
def is_arviz_1() -> bool:
    """Whether ArviZ is of the generation that returns a `DataTree`."""
    return int(version("arviz").partition(".")[0]) >= 1


@functools.cache
def routines() -> Routines:
    """The routines, whose import is slow enough to be worth doing while a model compiles."""
    if is_arviz_1():
        from arviz_stats.base import array_stats

        # Its smoothing takes log likelihoods, whose sign is the opposite.
        return Routines(lambda own: array_stats.psislw(-own), array_stats.ess, array_stats.rhat)
    import arviz

    return Routines(arviz.psislw, arviz.ess, arviz.rhat)
