"""How well chains have mixed, in every coordinate (Vehtari et al., 2021)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from ..flow.arrays import chunks, evenly
from ..importance.weights import MIN_ESS

Draws = Float[np.ndarray, "chains draws d"]
_TAIL = 0.05
_RANKED = 48  # coordinates; ranking thousands would outlast the chains
_BATCHES = 128  # over all chains, whose means give each coordinate's ESS to within 12%
_FOR_QUANTILES = 512  # draws, which place a tail well enough to screen it


class Mixing(NamedTuple):
    """The ESS and R-hat of each coordinate.

    Those that are screened out mix better than the rest, and count as exact.
    """

    bulk_ess: Float[np.ndarray, " d"]
    tail_ess: Float[np.ndarray, " d"]
    r_hat: Float[np.ndarray, " d"]  # the larger of those of the ranks and of the folded ranks
    num_chains: int

    @property
    def ess(self) -> np.ndarray:
        return np.minimum(self.bulk_ess, self.tail_ess)

    @property
    def agree(self) -> bool:
        """Whether the chains are as alike as so many should be with the least ESS that will do.

        R-hat^2 is about 1 + chains / ESS (Vats and Knudson, 2021), and twice that excess is
        allowed. For four chains that gives the usual 1.01.
        """
        return bool(self.r_hat.max() <= math.sqrt(1 + 2 * self.num_chains / MIN_ESS))


def mixing(draws: Draws) -> Mixing:
    """The diagnostics of those draws.

    Every coordinate is screened by batch means, and the worst are worked out from ranks.
    """
    chains, length, dim = draws.shape
    worst = np.arange(dim)
    if dim > _RANKED:
        times = [_autocorrelation_time(draws[..., part]) for part in chunks(dim, chains * length)]
        worst = np.argsort(-np.nan_to_num(np.concatenate(times), nan=np.inf))[:_RANKED]
    own = draws[..., worst]
    scores, folded = _normal_scores(own), _normal_scores(np.abs(own - np.median(own, axis=(0, 1))))
    low, high = np.quantile(own, [_TAIL, 1 - _TAIL], axis=(0, 1))
    (bulk, tail), r_hat = np.full((2, dim), float(chains * length)), np.ones(dim)
    bulk[worst], tail[worst] = _ess(scores), np.minimum(_ess(own <= low), _ess(own >= high))
    r_hat[worst] = np.maximum(gelman_rubin(scores), gelman_rubin(folded))
    return Mixing(bulk, tail, r_hat, chains)


def in_order_of_disagreement(draws: Draws, found: Mixing) -> np.ndarray:
    """The chains' indices, with like ones together, so that joining them hides no disagreement."""
    if found.agree:
        return np.arange(len(draws))
    scores = _normal_scores(draws[..., [found.r_hat.argmax()]])[..., 0]
    by_chain = [own.mean(1) / own.std() for own in (scores, np.abs(scores))]
    return np.argsort(max(by_chain, key=np.var))


def _ess(draws: Draws) -> np.ndarray:
    """The ESS of each coordinate, from the chains' halves, so that a drift lowers it."""
    chains, length, _ = draws.shape
    halves = draws[:, : length // 2 * 2].reshape(2 * chains, length // 2, -1)
    found = np.nan_to_num(effective_sample_size(halves.astype(float)))
    return np.where(found < 0, draws[..., 0].size, found)  # negative if strongly antithetic


def _normal_scores(draws: Draws) -> Draws:
    """Blom's normal scores of the ranks.

    Ties go in the order of the draws, so chains that never move disagree.
    """
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    size, scores = rows.shape[1], np.empty(rows.shape)
    by_rank = ndtri((np.arange(size) + 5 / 8) / (size + 1 / 4))
    np.put_along_axis(scores, np.argsort(rows, axis=1, kind="stable"), by_rank, axis=1)
    return scores.T.reshape(draws.shape)


def _autocorrelation_time(draws: Draws) -> np.ndarray:
    """For each coordinate, the longest of its winsorised draws' and its tails' indicators'."""
    chains, length, dim = draws.shape
    each = min(length, max(1, _BATCHES // chains))
    batches = draws[:, : length // each * each].reshape(chains * each, -1, dim)
    rows = batches.reshape(-1, dim)
    sample = rows[evenly(min(_FOR_QUANTILES, len(rows)), len(rows))]
    rank = round(_TAIL * len(sample))
    low, high = np.sort(sample, axis=0)[[rank, -rank - 1]]
    ratios = [
        np.clip(batches, low, high).mean(1, float).var(0) / np.clip(sample, low, high).var(0, float)
    ]
    for is_in_tail in (batches <= low, batches >= high):
        shares = is_in_tail.mean(1, np.float32)
        ratios.append(shares.var(0) / (shares.mean(0) * (1 - shares.mean(0))))
    return batches.shape[1] * np.max(ratios, axis=0)
