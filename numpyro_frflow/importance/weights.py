"""Self-normalised importance weights, of one sample or of a batch of samples."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from ..flow.arrays import Array, log_sum_exp

MIN_ESS = 400  # for a Monte Carlo error of 0.05 sd
MAX_UNVISITED_MASS = 0.01  # it moves the quantile at 2.5% by 0.2 probits


def effective_size(weights: Float[np.ndarray, "*batch n"]) -> Float[Array, "*batch"]:
    """Kish's 1 / sum(w^2) of normalised weights, or zero if they are all zero."""
    squares = (weights**2).sum(-1)
    return 1 / np.where(squares > 0, squares, np.inf)


@dataclass(frozen=True)
class Weights:
    """The posterior p and the fit q, relative to the density g from which n points were drawn."""

    log_target: Float[np.ndarray, "*batch n"]  # log p(x, data) - log g(x)
    log_fit: Float[np.ndarray, "... n"]  # log q(x) - log g(x)

    @cached_property
    def raw_weights(self) -> Float[np.ndarray, "*batch n"]:
        """p / g, normalised but not smoothed."""
        log_total = log_sum_exp(self.log_target, keepdims=True)
        return np.nan_to_num(np.exp(self.log_target - log_total), copy=False)

    @cached_property
    def fit_weights(self) -> Float[np.ndarray, "... n"]:
        """q / g, normalised."""
        return np.exp(self.log_fit - log_sum_exp(self.log_fit, keepdims=True))

    @property
    def log_evidence(self) -> Float[Array, "*batch"]:
        """log p(data), with q / g as a control variate, so that an exact fit gives it exactly."""
        return log_sum_exp(self.log_target) - log_sum_exp(self.log_fit)

    @property
    def log_evidence_se(self) -> Float[Array, "*batch"]:
        """The standard error of `log_evidence`, by the delta method."""
        return np.linalg.norm(self.raw_weights - self.fit_weights, axis=-1)

    @cached_property
    def elbo(self) -> Float[Array, "*batch"]:
        """E_q[log p - log q] over the points of finite density. The others would make it -inf."""
        is_finite = np.isfinite(self.log_target)
        log_ratios = np.where(is_finite, self.log_target - self.log_fit, 0)
        return np.vecdot(log_ratios, self.fit_weights) / np.vecdot(is_finite, self.fit_weights)

    @property
    def kl(self) -> Float[Array, "*batch"]:
        """KL(q || p), which is infinite if it cannot be measured."""
        return np.nan_to_num(self.log_evidence - self.elbo, nan=np.inf)
