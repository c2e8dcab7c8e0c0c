"""An importance sample, which corrects a fit and measures what it misses.

Some proposals come from a widened copy of the fit, and some from any defensive mixture that it has,
so that mass in tails that the fit is too narrow for is seen and not merely suspected (Hesterberg,
1995).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from ..flow.approximation import Approximation, with_noise
from ..flow.arrays import chunks, concatenate, log_sum_exp
from ..flow.mixture import Mixture, log_normal
from ..flow.quadrature import latin_noise
from ..target import Target
from . import psis
from .weights import MIN_ESS, Weights, effective_size

MAX_PARETO_K = 0.7  # beyond it, smoothed weights converge too slowly to be of use
_MAX_MONTE_CARLO_ERROR = 0.05  # half of the error that counts as accurate
_MAX_WEIGHT = 0.01  # a wild tail of weights below it moves no mean
_MAX_CLIPPED_MASS = 0.04  # a few sds out, that much mass moves a mean by 0.1 sd
_GAUSSIAN_SCALE = 4  # var(log sd) is E[(z^2 - 1)^2] / 4n
_TAIL, _TAIL_DRAWS = 0.025, 512  # the share in a tail, and the draws that roughly find its edge

_WIDE_SHARE = 1 / 8  # the most that a perfect fit loses in efficiency
_DEFENSIVE_SHARE = 1 / 4  # larger, since that mixture lies where tails are known to be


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
        """The weights, (n,), Pareto-smoothed and normalised (Vehtari et al., 2024)."""
        return self._smoothed[0]

    @property
    def pareto_k(self) -> float:
        """The shape of the tail of the raw weights."""
        return self._smoothed[1]

    @cached_property
    def ess(self) -> float:
        """The effective size of the smoothed weights, or zero if no point has any density."""
        return float(effective_size(self.weights)) if self.raw_weights.any() else 0.0

    @property
    def clipped_mass(self) -> float:
        """What smoothing took from the largest weights, and the draws therefore lack."""
        return float(np.maximum(self.raw_weights - self.weights, 0).sum())

    @property
    def are_poor(self) -> bool:
        """Whether the weights give too large a Monte Carlo error to be reported.

        Pareto k counts only if some weight is large: near-constant ones have no tail to fit.
        """
        wild = self.pareto_k > MAX_PARETO_K and self.raw_weights.max() > _MAX_WEIGHT
        precise = self.ess >= MIN_ESS and self.monte_carlo_errors.max() <= _MAX_MONTE_CARLO_ERROR
        return wild or not precise or self.clipped_mass > _MAX_CLIPPED_MASS

    @property
    def efficiency(self) -> float:
        """The ESS as a share of the points."""
        return self.ess / len(self)

    @cached_property
    def monte_carlo_errors(self) -> np.ndarray:
        """The largest standard error of each watched coordinate.

        It is that of mean / sd, that of log sd, or half that of the probit of either tail's share.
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


class ProposalDensity(NamedTuple):
    """The density g of the proposals: the fit, a widened copy of it, and any defensive mixture.

    Its methods work in the coordinates of the fit's base mixture, before any transform.
    """

    approximation: Approximation
    defensive: Mixture | None = None

    def draw(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        """Draws from g."""
        return _draw(self.approximation.base, self.defensive, rng, size)[0]

    def log_prob(self, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        """log g at each point."""
        base = self.approximation.base
        return _log_densities(base, self.defensive, points, base.whiten(points))[0]

    def as_mixture(self, is_widened: bool = False) -> Mixture:
        """g as one mixture, without the widened copy unless it `is_widened`."""
        found = base = self.approximation.base
        if is_widened:
            wide = base._replace(scale_factors=base.scale_factors.scaled(_widening(base.dim)))
            found = _blend(found, wide, _WIDE_SHARE)
        return found if self.defensive is None else _blend(found, self.defensive, _DEFENSIVE_SHARE)


def propose(
    target: Target, density: ProposalDensity, size: int, rng: np.random.Generator
) -> Proposals:
    """`size` weighted draws, kept in the precision in which the model sees them."""
    approximation, defensive = density
    base, transform = approximation.base, approximation.transform
    points = np.empty((size, target.dim), target.storage)
    log_density, log_target, log_fit = np.empty((3, size))
    for part in chunks(size, max(target.dim, base.dim * base.num_components)):
        u, log_g, log_q = _draw(base, defensive, rng, part.stop - part.start)
        u = with_noise(approximation, u, partial(latin_noise, rng))
        x, log_det = (u, 0.0) if transform is None else transform.forward(u)
        points[part] = np.nan_to_num(x.astype(points.dtype), copy=False)
        log_density[part] = -target(x, 0).value
        log_target[part] = log_det + log_density[part] - log_g - log_normal(u[:, base.dim :])
        log_fit[part] = log_q - log_g
    log_target[~np.isfinite(log_target)] = -np.inf
    return Proposals(log_target, log_fit, points, log_density, target.watched)


def _draw(
    mixture: Mixture, defensive: Mixture | None, rng: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws from the proposal density g, with log g and log q.

    Each of its parts gets its share of them, and a Latin hypercube of its own.
    """
    marks = (rng.permutation(size) + rng.random()) / size
    if defensive is not None:
        marks = (marks - _DEFENSIVE_SHARE) / (1 - _DEFENSIVE_SHARE)
    is_defensive, is_plain = marks < 0, marks >= _WIDE_SHARE
    noise = np.zeros((size, mixture.dim))
    for is_own, factor in (is_plain, 1), (~is_plain & ~is_defensive, _widening(mixture.dim)):
        noise[is_own] = factor * latin_noise(rng, (int(is_own.sum()), mixture.dim))
    labels = rng.choice(mixture.num_components, size, p=mixture.weights / mixture.weights.sum())
    points = mixture.place_each(labels, noise)
    if defensive is not None:
        points[is_defensive] = defensive.draw(rng, int(is_defensive.sum()))
    is_single = defensive is None and mixture.num_components == 1
    whitened = noise[None] if is_single else mixture.whiten(points)
    return points, *_log_densities(mixture, defensive, points, whitened)


def _log_densities(
    mixture: Mixture, defensive: Mixture | None, points: np.ndarray, whitened: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log g and log q at the points, where q is the mixture alone."""
    dim, factor = mixture.dim, _widening(mixture.dim)
    log_q = log_sum_exp(mixture.log_terms(whitened), axis=-2)
    log_wide = log_sum_exp(mixture.log_terms(whitened / factor), axis=-2) - dim * math.log(factor)
    log_g = _log_blend(log_q, log_wide, _WIDE_SHARE)
    if defensive is not None:
        log_g = _log_blend(log_g, defensive.log_prob(points), _DEFENSIVE_SHARE)
    return log_g, log_q


def _blend(main: Mixture, other: Mixture, share: float) -> Mixture:
    other = other._replace(log_weights=other.log_weights + math.log(share / (1 - share)))
    return concatenate([main, other]).normalised()


def _log_blend(log_main: np.ndarray, log_other: np.ndarray, share: float) -> np.ndarray:
    return np.logaddexp(math.log1p(-share) + log_main, math.log(share) + log_other)


def _widening(dim: int) -> float:
    """The factor on the sds of the widened copy.

    It reaches just past the shell in which a Gaussian's own draws lie.
    """
    return 1 + 2 / math.sqrt(dim)
