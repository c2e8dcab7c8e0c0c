"""An importance sample: the first correction, and the measure of what a fit misses."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..flow.arrays import concatenate
from ..mcmc.diagnostics import MIN_ESS
from . import psis
from .weights import Weights, effective_size

MAX_PARETO_K = 0.7  # beyond it, smoothed weights converge too slowly to be of use
_MAX_MONTE_CARLO_ERROR = 0.05  # half of the error that counts as accurate
_MAX_WEIGHT = 0.01  # a wild tail of weights below it moves no mean
_MAX_CLIPPED_MASS = 0.04  # a few sds out, that much mass moves a mean by 0.1 sd
_GAUSSIAN_SCALE = 4  # var(log sd) is E[(z^2 - 1)^2] / 4n
_TAIL, _TAIL_DRAWS = 0.025, 512  # the share in a tail, and the draws that roughly find its edge


@dataclass(frozen=True)
class Proposals(Weights):
    """Points with their weights. A batch of them has only the figures of `Weights`."""

    points: Float[np.ndarray, "*batch n d"]
    log_density: Float[np.ndarray, "*batch n"]  # log p(x, data)
    watched: np.ndarray  # the coordinates whose errors are measured

    def __len__(self) -> int:
        return len(self.points)

    def joined(self, other: Proposals) -> Proposals:
        """Both samples as one. They must come from the same density."""
        log_target, log_fit, points, log_density = concatenate(
            [(own.log_target, own.log_fit, own.points, own.log_density) for own in (self, other)]
        )
        return Proposals(log_target, log_fit, points, log_density, self.watched)

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, float]:
        return psis.smooth(self.log_target)

    @property
    def weights(self) -> np.ndarray:
        """Pareto-smoothed and normalised."""
        return self._smoothed[0]

    @property
    def pareto_k(self) -> float:
        return self._smoothed[1]

    @cached_property
    def ess(self) -> float:
        return float(effective_size(self.weights)) if self.raw_weights.any() else 0.0

    @property
    def clipped_mass(self) -> float:
        """What smoothing took from the largest weights, and the draws therefore lack."""
        return float(np.maximum(self.raw_weights - self.weights, 0).sum())

    @property
    def are_poor(self) -> bool:
        """Pareto k counts only if some weight is large: near-constant ones have no tail to fit."""
        wild = self.pareto_k > MAX_PARETO_K and self.raw_weights.max() > _MAX_WEIGHT
        precise = self.ess >= MIN_ESS and self.monte_carlo_errors.max() <= _MAX_MONTE_CARLO_ERROR
        return wild or not precise or self.clipped_mass > _MAX_CLIPPED_MASS

    @property
    def efficiency(self) -> float:
        return self.ess / len(self)

    @cached_property
    def monte_carlo_errors(self) -> np.ndarray:
        """For each watched coordinate, the largest standard error: of mean / sd, of log sd,
        and half that of the probit of either tail's share.
        """
        weights = self.weights
        centred = self.points[:, self.watched].astype(float)
        centred -= weights @ centred
        squares = centred**2 / (weights @ centred**2)
        excess = (squares - 1) ** 2
        # Beyond a Gaussian's, the kurtosis is the posterior's own, and no fault of the weights.
        variance = weights**2 @ excess / np.maximum(_GAUSSIAN_SCALE, 2 * weights @ excess)
        variance = np.maximum(variance, weights**2 @ squares)
        for is_in_tail in _tails(centred, weights):
            share = weights @ is_in_tail
            of_share = (1 - 2 * share) * (weights**2 @ is_in_tail) + share**2 * (weights @ weights)
            slope = np.exp(-(ndtri(np.maximum(share, _TAIL)) ** 2) / 2) / math.sqrt(2 * math.pi)
            variance = np.maximum(variance, of_share / (2 * slope) ** 2)
        return np.nan_to_num(np.sqrt(variance), nan=np.inf)

    @cached_property
    def fit_errors(self) -> np.ndarray:
        """For each watched coordinate, how far the weights move its mean / sd or its log sd."""
        points = self.points[:, self.watched].astype(float)
        weights = np.stack([self.weights, self.fit_weights])
        means = weights @ points
        sds = np.sqrt([w @ (points - mean) ** 2 for w, mean in zip(weights, means, strict=True)])
        errors = np.maximum(np.abs(means[0] - means[1]) / sds[0], np.abs(np.log(sds[0] / sds[1])))
        return np.nan_to_num(errors, nan=np.inf)


def _tails(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each value lies in the lower tail of its column, and whether in the upper."""
    marks = (np.arange(_TAIL_DRAWS) + 1 / 2) / _TAIL_DRAWS
    draws = points.take(np.searchsorted(weights.cumsum(), marks), axis=0, mode="clip")
    low, high = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)
    return points <= low, points >= high
