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
_TEMPERING = *(0.7 ** np.arange(30)), 1e-300


class MixturesTuning(NamedTuple):
    """The size of the sample, and of the mixtures that it can pay for.

    Attributes:
        draws_for_each_dim: The draws for each hyperparameter, which are enough for a proposal
            density.
        min_draws: The fewest in all.
        uncorrected: The factor on them for a mixture that is itself the answer.
        min_ess_for_each_dim: The ESS up to which weights are flattened, so that they give a
            covariance.
        ess_for_each_parameter: The ESS at which the noise of a mixture costs under a tenth of a
            nat.
        max_components: The most components.
        last_draws: The outermost draws, of which the densest marks an end. With more, the end of a
            Gaussian would lie too far within its mass.
        refused_depth: The nats below the peak that are too deep to pass for mass by noise alone.
        refused_for_each_dim: The draws from there that are kept, for each hyperparameter.
    """

    draws_for_each_dim: int = 160
    min_draws: int = 256
    uncorrected: int = 12
    min_ess_for_each_dim: int = 12
    ess_for_each_parameter: int = 6
    max_components: int = 6
    last_draws: int = 3
    refused_depth: float = 11.0
    refused_for_each_dim: int = 6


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
    (target, options, rng, *_), tuning = context, context.tuning.mixtures
    count = None if isinstance(options.num_components, str) else options.num_components
    size = max(tuning.min_draws, tuning.draws_for_each_dim * max(target.dim, count or 0))
    size *= tuning.uncorrected if options.correction is None else 1
    source = ProposalDensity(Approximation(last.design), _defensive(last, far_points))
    proposals = propose(target, source, size, rng)
    points, log_target, log_fit = proposals.points, proposals.log_target, proposals.log_fit
    if np.isfinite(log_target).sum() < 2 * tuning.min_ess_for_each_dim * target.dim:
        return last._replace(kl=np.inf)
    log_design = last.design.log_prob(points)
    log_density = log_target + log_design - log_fit
    log_power = POWER * log_density + log_fit - log_design

    hyperparameters = _mixture(points, log_target, count, rng, tuning)
    design = _mixture(points, log_power, None, rng, tuning)
    depths = log_density.max() - log_density
    has_mass, is_refused = depths < DEPTH, depths > tuning.refused_depth
    ends = _ends(points[has_mass], depths[has_mass], tuning)
    refused = points[is_refused][np.argsort(-log_design[is_refused])]
    kl = _divergence(log_power, log_fit)
    return Mixtures(
        hyperparameters, design, ends, refused[: tuning.refused_for_each_dim * target.dim], kl
    )


def _defensive(last: Mixtures, far_points: np.ndarray) -> Mixture:
    """A mixture with a copy of the design's nearest component at each far point."""
    if not len(far_points):
        return last.hyperparameters
    nearest = last.design.log_terms(last.design.whiten(far_points)).argmax(0)
    return Mixture.even(far_points, take(last.design.scale_factors, nearest))


def _ends(points: np.ndarray, depths: np.ndarray, tuning: MixturesTuning) -> np.ndarray:
    """At each end of each hyperparameter, the densest of the last few points, (2 h, h)."""
    last = np.argsort(np.hstack([points, -points]), axis=0)[: tuning.last_draws]
    return points[last[depths[last].argmin(0), np.arange(last.shape[1])]]


def _divergence(log_p: np.ndarray, log_q: np.ndarray) -> float:
    """KL(p || q), from the weights that each gives one sample."""
    weights = psis.smooth(log_p)[0]
    ratios = (log_p - log_q)[weights > 0] - log_sum_exp(log_p) + log_sum_exp(log_q)
    return float(weights[weights > 0] @ ratios)


def _mixture(
    points: np.ndarray,
    log_weights: np.ndarray,
    count: int | None,
    rng: np.random.Generator,
    tuning: MixturesTuning,
) -> Mixture:
    """A mixture for the weighted points, by default as large as the weights can pay for."""
    dim = points.shape[1]
    for power in _TEMPERING:
        weights = psis.smooth(power * log_weights)[0]
        if (ess := effective_size(weights)) >= tuning.min_ess_for_each_dim * dim:
            break
    affordable = ess / (tuning.ess_for_each_parameter * (dim + 1) * (dim + 2) / 2)
    count = count or int(np.clip(affordable, 1, tuning.max_components))
    return mixture_for(points, weights, count, rng)
