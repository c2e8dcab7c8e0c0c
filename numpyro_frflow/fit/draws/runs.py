"""What Markov chains of any kind return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

MAX_STORED = 1 << 26  # values, half a gigabyte


class Mixing(NamedTuple):
    ess: np.ndarray  # by watched coordinate, the lower of the mean's and the variance's
    r_hat: np.ndarray
    divergence_rate: float
    max_divergence_rate: float  # with more, these chains leave a neck unvisited
    weight_error: float = 0.0  # of a mode's share of the draws, if the chains cannot cross

    @property
    def has_diverged(self) -> bool:
        return self.divergence_rate > self.max_divergence_rate


class Run(NamedTuple):
    draws: np.ndarray  # (chain, draw, d)
    divergences: np.ndarray  # the share of divergent transitions before each draw
    mixing: Mixing
