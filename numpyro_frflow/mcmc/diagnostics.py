"""How well chains have mixed, in every coordinate (Vehtari et al., 2021)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri
from scipy.stats import norm, rankdata

from ..arviz_routines import routines
from ..flow.arrays import chunks, spaced_rows
from ..importance.weights import MIN_ESS

Draws = Float[np.ndarray, "chains draws d"]
_TAIL = 0.025  # beyond a 95% bound
_RANKED = 16  # coordinates; ranking thousands would outlast the chains
_BATCHES = 128  # over all chains, whose means give each coordinate's ESS to within 12%
_FOR_QUANTILES = 512  # draws, which place a tail well enough to screen it

# Variances of the estimates from one independent draw. That of a mean, in sds, is one. A bound's
# error is measured in probits and halved, since twice as much is borne there.
_OF_A_BOUND = _TAIL * (1 - _TAIL) / (2 * norm.pdf(ndtri(_TAIL))) ** 2


class Mixing(NamedTuple):
    """The ESS and R-hat of each coordinate.

    Those that are screened out mix better than the rest, and count as exact.
    """

    bulk_ess: Float[np.ndarray, " d"]
    tail_ess: Float[np.ndarray, " d"]
    sd_variance: Float[np.ndarray, " d"]  # of the log sd; see `_of_a_log_sd`
    r_hat: Float[np.ndarray, " d"]  # of the split chains' ranks, and of the folded ranks
    num_chains: int

    @property
    def ess(self) -> np.ndarray:
        return np.minimum(self.bulk_ess, self.tail_ess)

    @property
    def error(self) -> float:
        """The largest Monte Carlo error of a mean in sds, of a log sd, or half that of a bound."""
        variances = 1 / self.bulk_ess, _OF_A_BOUND / self.tail_ess, self.sd_variance
        return math.sqrt(np.max(variances))

    @property
    def agree(self) -> bool:
        """Whether the chains are as alike as so many should be with the least ESS that will do.

        R-hat^2 is about 1 + half chains / ESS (Vats and Knudson, 2021). For four chains that gives
        the usual 1.01.
        """
        return bool(self.r_hat.max() <= math.sqrt(1 + 2 * self.num_chains / MIN_ESS))


def mixing(draws: Draws, is_constrained: Bool[np.ndarray, " d"] | bool = False) -> Mixing:
    """The diagnostics of those unconstrained draws.

    Every coordinate is screened by batch means, and ArviZ works out the worst.
    """
    chains, length, dim = draws.shape
    worst, is_constrained = np.arange(dim), np.broadcast_to(is_constrained, dim)
    if dim > _RANKED:
        parts = chunks(dim, chains * length)
        rough = [_by_batch_means(draws[..., part], is_constrained[part]) for part in parts]
        worst = np.argsort(-np.nan_to_num(np.concatenate(rough), nan=np.inf))[:_RANKED]
    figures = np.tile([chains * length, chains * length, 0.0, 1.0], (dim, 1))
    for axis in worst:
        figures[axis] = _by_arviz(draws[..., axis].astype(float), is_constrained[axis])
    return Mixing._make([*figures.T, chains])


def in_order_of_disagreement(draws: Draws, found: Mixing) -> np.ndarray:
    """The chains' indices, with like ones together, so that joining them hides no disagreement."""
    if found.agree:
        return np.arange(len(draws))
    own = draws[..., found.r_hat.argmax()]
    scores = ndtri(rankdata(own).reshape(own.shape) / (own.size + 1))
    by_chain = [own.mean(1) / own.std() for own in (scores, np.abs(scores))]
    return np.argsort(max(by_chain, key=np.var))


def _by_arviz(draws: Float[np.ndarray, "chains draws"], is_constrained: bool) -> tuple[float, ...]:
    """The figures of one coordinate, in the order of `Mixing`. Draws that never vary have none."""
    if not 0 < np.ptp(draws) < np.inf:
        return 0, 0, np.inf, np.inf
    _, ess, rhat = routines()
    tail = ess(draws, method="tail", prob=(_TAIL, 1 - _TAIL))
    values = _as_read(draws.reshape(-1, 1), np.array([is_constrained])).reshape(draws.shape)
    of_sd = _of_a_log_sd((values.ravel() - values.mean()) ** 2) / ess(values, method="sd")
    return ess(draws, method="bulk"), tail, float(of_sd), rhat(draws)


def _as_read(
    rows: Float[np.ndarray, "n d"], is_constrained: Bool[np.ndarray, " d"]
) -> Float[np.ndarray, "n d"]:
    """The values whose sds a user reads, up to a linear map.

    A constrained coordinate is taken for a log. Other bijections give lighter tails than that.
    """
    found, logs = rows.copy(), rows[:, is_constrained]
    found[:, is_constrained] = np.exp(logs - logs.max(0))
    return found


def _of_a_log_sd(squares: np.ndarray) -> np.ndarray:
    """The variance of a log sd from one independent draw, (kurtosis - 1) / 4, up to a bound's.

    Beyond that the noise is the posterior's own, and no longer run would remove it.
    """
    return np.minimum((squares / squares.mean(0)).var(0) / 4, _OF_A_BOUND)


def _by_batch_means(draws: Draws, is_constrained: Bool[np.ndarray, " d"]) -> np.ndarray:
    """For each coordinate, about the square of its `Mixing.error`, times the number of draws."""
    chains, length, dim = draws.shape
    each = min(length, max(1, _BATCHES // chains))
    rows = draws[:, : length // each * each].reshape(-1, dim)
    sample = spaced_rows(rows, _FOR_QUANTILES)
    rank = round(_TAIL * len(sample))
    low, high = np.sort(sample, axis=0)[[rank, -rank - 1]]

    def autocorrelation_time(values: np.ndarray) -> np.ndarray:
        batches = values.astype(rows.dtype, copy=False).reshape(chains * each, -1, dim)
        return batches.shape[1] * batches.mean(1).var(0) / batches.var((0, 1))

    centred = (rows - sample.mean(0)) / (high - low)
    values = _as_read(rows, is_constrained)
    squares = ((values - values.mean(0)) / np.ptp(values, axis=0)) ** 2
    return np.max(
        [
            autocorrelation_time(centred),
            autocorrelation_time(squares) * _of_a_log_sd(squares),
            autocorrelation_time(rows <= low) * _OF_A_BOUND,
            autocorrelation_time(rows >= high) * _OF_A_BOUND,
        ],
        axis=0,
    )
