"""Two mixtures for the hyperparameters, from one weighted sample.

One is fitted to their density. The other, the design, is fitted to a power of it. That follows
curved ridges and the exponential tails of log scales to well past the mass, and gives the design
points and the defensive proposals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fit.context import Context
from ..flow.approximation import Approximation
from ..flow.arrays import log_sum_exp, take
from ..flow.mixture import Mixture
from ..importance import psis
from ..importance.em import mixture_for
from ..importance.proposals import ProposalDensity, propose
from ..importance.weights import effective_size

POWER = 0.5  # it widens a Gaussian by 1.4, and an exponential tail by 2
DEPTH = 7.0  # nats below the peak; a tail that is cut off there leaves out a thousandth
_REFUSED_DEPTH, _REFUSED_FOR_EACH_DIM = 11.0, 6  # too deep to pass for mass by noise alone
_DRAWS_FOR_EACH_DIM, _MIN_DRAWS = 160, 256  # enough for a proposal
_UNCORRECTED = 12  # times as many, for a mixture that is itself the answer
_MIN_ESS_FOR_EACH_DIM = 12  # weights are flattened by these powers until they give a covariance
_TEMPERING = *(0.7 ** np.arange(30)), 1e-300
_ESS_FOR_EACH_PARAMETER = 6  # so that the noise of a mixture costs under a tenth of a nat
_MAX_COMPONENTS = 6
_LAST = 3  # draws; with more, the end of a Gaussian would lie too far within its mass


class Mixtures(NamedTuple):
    """Where the hyperparameters' mass lies."""

    hyperparameters: Mixture
    design: Mixture
    ends: np.ndarray  # the last draws with mass, at both ends of each hyperparameter
    refused: np.ndarray  # draws without mass, where the last design most expected some
    kl: float = np.inf  # of that design

    @classmethod
    def of(cls, modes: Mixture) -> Mixtures:
        """The first ones, from a Gaussian for each mode."""
        design = modes._replace(scale_factors=modes.scale_factors.scaled(POWER**-0.5))
        axes = np.sqrt(2 * DEPTH) * np.eye(modes.dim)
        return cls(modes, design, np.vstack(modes.place(np.vstack([-axes, axes]))), axes[:0])


def reweighted(context: Context, last: Mixtures, far_points: np.ndarray) -> Mixtures:
    """Both mixtures, fitted anew to a weighted sample from the `last` design.

    The target of `context` is that of the hyperparameters alone. `far_points` have shown mass far
    out.
    """
    target, options, rng, _ = context
    count = None if isinstance(options.num_components, str) else options.num_components
    size = max(_MIN_DRAWS, _DRAWS_FOR_EACH_DIM * max(target.dim, count or 0))
    size *= _UNCORRECTED if options.correction is None else 1
    source = ProposalDensity(Approximation(last.design), _defensive(last, far_points))
    proposals = propose(target, source, size, rng)
    points, log_target, log_fit = proposals.points, proposals.log_target, proposals.log_fit
    if np.isfinite(log_target).sum() < 2 * _MIN_ESS_FOR_EACH_DIM * target.dim:
        return last._replace(kl=np.inf)
    log_design = last.design.log_prob(points)
    log_density = log_target + log_design - log_fit
    log_power = POWER * log_density + log_fit - log_design

    hyperparameters = _mixture(points, log_target, count, rng)
    design = _mixture(points, log_power, None, rng)
    depths = log_density.max() - log_density
    has_mass, is_refused = depths < DEPTH, depths > _REFUSED_DEPTH
    ends = _ends(points[has_mass], depths[has_mass])
    refused = points[is_refused][np.argsort(-log_design[is_refused])]
    kl = _divergence(log_power, log_fit)
    return Mixtures(
        hyperparameters, design, ends, refused[: _REFUSED_FOR_EACH_DIM * target.dim], kl
    )


def _defensive(last: Mixtures, far_points: np.ndarray) -> Mixture:
    """A mixture with a copy of the design's nearest component at each far point."""
    if not len(far_points):
        return last.hyperparameters
    nearest = last.design.log_terms(last.design.whiten(far_points)).argmax(0)
    return Mixture.even(far_points, take(last.design.scale_factors, nearest))


def _ends(points: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """At each end of each hyperparameter, the densest of the last few points, (2 h, h)."""
    last = np.argsort(np.hstack([points, -points]), axis=0)[:_LAST]
    return points[last[depths[last].argmin(0), np.arange(last.shape[1])]]


def _divergence(log_p: np.ndarray, log_q: np.ndarray) -> float:
    """KL(p || q), from the weights that each gives one sample."""
    weights = psis.smooth(log_p)[0]
    ratios = (log_p - log_q)[weights > 0] - log_sum_exp(log_p) + log_sum_exp(log_q)
    return float(weights[weights > 0] @ ratios)


def _mixture(
    points: np.ndarray, log_weights: np.ndarray, count: int | None, rng: np.random.Generator
) -> Mixture:
    """A mixture for the weighted points, by default as large as the weights can pay for."""
    dim = points.shape[1]
    for power in _TEMPERING:
        weights = psis.smooth(power * log_weights)[0]
        if (ess := effective_size(weights)) >= _MIN_ESS_FOR_EACH_DIM * dim:
            break
    affordable = ess / (_ESS_FOR_EACH_PARAMETER * (dim + 1) * (dim + 2) / 2)
    return mixture_for(points, weights, count or int(np.clip(affordable, 1, _MAX_COMPONENTS)), rng)
