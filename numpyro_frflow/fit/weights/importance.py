"""Importance sampling from the fit: the first correction, and the measure of what the fit misses.

One proposal in eight comes from a widened copy of the fit, so that mass in tails that the fit
is too narrow for is seen and not merely suspected.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...flow.arrays import log_sum_exp
from ...flow.mixture import Mixture
from ..density.search import Search
from ..fitted import Fit
from . import psis

WIDE_SHARE = 1 / 8
SCOUT_SHARE = 1 / 4
MIN_ESS = 400
MAX_MONTE_CARLO_ERROR = 0.05
MAX_PARETO_K, MAX_WEIGHT = 0.7, 0.01
MAX_CLIPPED_MASS = 0.04
_CHUNK_ELEMENTS = 1 << 21


@dataclass(frozen=True)
class Proposals:
    """Draws from a density g, with the target p and the fit q relative to it."""

    points: np.ndarray
    log_target: np.ndarray  # log p(x, data) - log g(x)
    log_fit: np.ndarray  # log q(x) - log g(x)
    watched: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def joined(self, other: Proposals) -> Proposals:
        names = "points", "log_target", "log_fit"
        arrays = (np.concatenate([getattr(self, n), getattr(other, n)]) for n in names)
        return Proposals(*arrays, watched=self.watched)  # type: ignore[misc]

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, float]:
        return psis.smooth(self.log_target)

    @property
    def weights(self) -> np.ndarray:
        return self._smoothed[0]

    @property
    def pareto_k(self) -> float:
        return self._smoothed[1]

    @cached_property
    def raw_weights(self) -> np.ndarray:
        return np.nan_to_num(np.exp(self.log_target - log_sum_exp(self.log_target)))

    @cached_property
    def fit_weights(self) -> np.ndarray:
        return np.exp(self.log_fit - log_sum_exp(self.log_fit))

    @cached_property
    def ess(self) -> float:
        return float(1 / (self.weights**2).sum()) if self.raw_weights.any() else 0.0

    @property
    def clipped_mass(self) -> float:
        """What smoothing took from the largest weights, and the draws therefore lack."""
        return float(np.maximum(self.raw_weights - self.weights, 0).sum())

    @property
    def are_poor(self) -> bool:
        """Pareto k counts only if some weight is large: near-constant ones have no tail to fit."""
        wild = self.pareto_k > MAX_PARETO_K and self.raw_weights.max() > MAX_WEIGHT
        precise = self.ess >= MIN_ESS and self.monte_carlo_errors.max() <= MAX_MONTE_CARLO_ERROR
        return wild or not precise or self.clipped_mass > MAX_CLIPPED_MASS

    @property
    def efficiency(self) -> float:
        return self.ess / len(self)

    @property
    def log_evidence(self) -> float:
        """With q / g as a control variate, so that an exact fit gives the exact value."""
        return float(log_sum_exp(self.log_target) - log_sum_exp(self.log_fit))

    @property
    def log_evidence_se(self) -> float:
        return float(np.linalg.norm(self.raw_weights - self.fit_weights))

    @cached_property
    def elbo(self) -> float:
        """Over the proposals of finite density; the others would make it infinite."""
        finite = np.isfinite(self.log_target)
        weights = self.fit_weights[finite]
        return float(weights @ (self.log_target - self.log_fit)[finite] / weights.sum())

    @property
    def kl(self) -> float:
        """KL(q || p)."""
        return float(np.nan_to_num(self.log_evidence - self.elbo, nan=np.inf))

    @cached_property
    def monte_carlo_errors(self) -> np.ndarray:
        """For each watched coordinate, the larger standard error of mean / sd and of log sd."""
        weights = self.weights
        centred = self.points[:, self.watched].astype(float)
        centred -= weights @ centred
        squares = centred**2 / (weights @ centred**2)
        excess = (squares - 1) ** 2
        # Beyond a Gaussian's, the kurtosis is the posterior's own, and no fault of the weights.
        variance = weights**2 @ excess / np.maximum(4, 2 * weights @ excess)
        variance = np.maximum(variance, weights**2 @ squares)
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

    def resample(self, rng: np.random.Generator, num_chains: int, num_draws: int) -> np.ndarray:
        """Indices by systematic resampling. Each chain has proposals of its own, and copies stay
        adjacent, so that an autocorrelation-based ESS sees them.
        """
        chains = []
        for own in np.array_split(np.arange(len(self)), num_chains):
            own = own if self.weights[own].any() else np.arange(len(self))
            cumulative = np.cumsum(self.weights[own])
            marks = (rng.random() + np.arange(num_draws)) / num_draws * cumulative[-1]
            chains.append(own[np.searchsorted(cumulative, marks, side="right")])
        return np.stack(chains)


def widening(dim: int) -> float:
    return 1 + 2 / math.sqrt(dim)


def draw_defensively(
    mixture: Mixture, scouts: Mixture | None, rng: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws from g, with log g and log q."""
    labels = rng.choice(mixture.num_components, size, p=mixture.weights / mixture.weights.sum())
    noise = defensive_noise(rng, size, mixture.dim)
    points = mixture.place_each(labels, noise)
    if scouts is None:
        whitened = noise[None] if mixture.num_components == 1 else mixture.whiten(points)
        return points, *defensive_densities(mixture, whitened)
    scouting = rng.random(size) < SCOUT_SHARE
    points[scouting] = scouts.draw(rng, int(scouting.sum()))
    log_g, log_q = defensive_densities(mixture, mixture.whiten(points))
    log_scouts = math.log(SCOUT_SHARE) + scouts.log_prob(points)
    return points, np.logaddexp(math.log1p(-SCOUT_SHARE) + log_g, log_scouts), log_q


def defensive_noise(rng: np.random.Generator, size: int, dim: int) -> np.ndarray:
    noise = rng.standard_normal((size, dim))
    noise[rng.random(size) < WIDE_SHARE] *= widening(dim)
    return noise


def defensive_densities(mixture: Mixture, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dim, factor = mixture.dim, widening(mixture.dim)
    log_q = log_sum_exp(mixture.log_terms(whitened), axis=-2)
    log_wide = log_sum_exp(mixture.log_terms(whitened / factor), axis=-2) - dim * math.log(factor)
    return np.logaddexp(math.log1p(-WIDE_SHARE) + log_q, math.log(WIDE_SHARE) + log_wide), log_q


def propose(search: Search, fit: Fit, size: int) -> Proposals:
    target, base, warp = search.target, fit.approximation.base, fit.approximation.transform
    points: np.ndarray = np.empty((size, target.dim), storage_type(search))
    log_target, log_fit = np.empty(size), np.empty(size)
    for part in chunks(size, target.dim * base.num_components):
        u, log_g, log_q = draw_defensively(base, fit.scouts, search.rng, part.stop - part.start)
        x, log_det = (u, 0.0) if warp is None else warp.forward(u)
        points[part] = np.nan_to_num(x.astype(points.dtype), copy=False)
        log_target[part] = log_det - target(x, 0).value - log_g
        log_fit[part] = log_q - log_g
    log_target[~np.isfinite(log_target)] = -np.inf
    return Proposals(points, log_target, log_fit, target.watched)


def storage_type(search: Search) -> type:
    """Draws are kept in the precision in which the model sees them."""
    return np.float32 if search.target.precision > 1e-10 else np.float64


def chunks(size: int, width: int) -> list[slice]:
    length = max(16, _CHUNK_ELEMENTS // width)
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]
