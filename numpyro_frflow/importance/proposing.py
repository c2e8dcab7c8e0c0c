"""Draw proposals from a fit, defensively.

Some come from a widened copy of the fit, and some from any defensive mixture that it has, so that
mass in tails that the fit is too narrow for is seen and not merely suspected (Hesterberg, 1995).
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..flow.approximation import Approximation, with_noise
from ..flow.arrays import chunks, concatenate, log_sum_exp
from ..flow.mixture import Mixture, log_normal
from ..flow.quadrature import latin_noise
from ..target import Target
from .proposals import Proposals

_WIDE_SHARE = 1 / 8  # the most that a perfect fit loses in efficiency
_DEFENSIVE_SHARE = 1 / 4  # larger, since that mixture lies where tails are known to be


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

    def as_mixture(self) -> Mixture:
        """The base mixture and the defensive one as one mixture, without the widened copy."""
        base, defensive = self.approximation.base, self.defensive
        if defensive is None:
            return base
        log_odds = math.log(_DEFENSIVE_SHARE / (1 - _DEFENSIVE_SHARE))
        defensive = defensive._replace(log_weights=defensive.log_weights + log_odds)
        return concatenate([base, defensive]).normalised()


def propose(
    target: Target, density: ProposalDensity, size: int, rng: np.random.Generator
) -> Proposals:
    """`size` weighted draws, kept in the precision in which the model sees them."""
    approximation, defensive = density
    base, warp = approximation.base, approximation.transform
    points = np.empty((size, target.dim), target.dtype)
    log_density, log_target, log_fit = np.empty((3, size))
    for part in chunks(size, max(target.dim, base.dim * base.num_components)):
        u, log_g, log_q = _draw(base, defensive, rng, part.stop - part.start)
        u = with_noise(approximation, u, partial(latin_noise, rng))
        x, log_det = (u, 0.0) if warp is None else warp.forward(u)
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
    """Of the mixture blended with its widened copy and the defensive one, and of it alone."""
    dim, factor = mixture.dim, _widening(mixture.dim)
    log_q = log_sum_exp(mixture.log_terms(whitened), axis=-2)
    log_wide = log_sum_exp(mixture.log_terms(whitened / factor), axis=-2) - dim * math.log(factor)
    log_g = _log_blend(log_q, log_wide, _WIDE_SHARE)
    if defensive is not None:
        log_g = _log_blend(log_g, defensive.log_prob(points), _DEFENSIVE_SHARE)
    return log_g, log_q


def _log_blend(log_main: np.ndarray, log_other: np.ndarray, share: float) -> np.ndarray:
    return np.logaddexp(math.log1p(-share) + log_main, math.log(share) + log_other)


def _widening(dim: int) -> float:
    """Enough to reach just past the shell in which a Gaussian's own draws lie."""
    return 1 + 2 / math.sqrt(dim)
