"""How well chains have mixed, in every coordinate (Vehtari et al., 2021)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import rankdata

from ..arviz_routines import routines
from ..flow.arrays import chunks, evenly
from ..importance.weights import MIN_ESS

Draws = Float[np.ndarray, "chains draws d"]
_TAIL = 0.05
_RANKED = 16  # coordinates; ranking thousands would outlast the chains
_BATCHES = 128  # over all chains, whose means give each coordinate's ESS to within 12%
_FOR_QUANTILES = 512  # draws, which place a tail well enough to screen it


class Mixing(NamedTuple):
    """The ESS and R-hat of each coordinate.

    Those that are screened out mix better than the rest, and count as exact.
    """

    bulk_ess: Float[np.ndarray, " d"]
    tail_ess: Float[np.ndarray, " d"]
    r_hat: Float[np.ndarray, " d"]  # of the split chains' ranks, and of the folded ranks
    num_chains: int

    @property
    def ess(self) -> np.ndarray:
        return np.minimum(self.bulk_ess, self.tail_ess)

    @property
    def agree(self) -> bool:
        """Whether the chains are as alike as so many should be with the least ESS that will do.

        R-hat^2 is about 1 + half chains / ESS (Vats and Knudson, 2021). For four chains that gives
        the usual 1.01.
        """
        return bool(self.r_hat.max() <= math.sqrt(1 + 2 * self.num_chains / MIN_ESS))


def mixing(draws: Draws) -> Mixing:
    """The diagnostics of those draws.

    Every coordinate is screened by batch means, and ArviZ works out the worst.
    """
    chains, length, dim = draws.shape
    worst = np.arange(dim)
    if dim > _RANKED:
        times = [_autocorrelation_time(draws[..., part]) for part in chunks(dim, chains * length)]
        worst = np.argsort(-np.nan_to_num(np.concatenate(times), nan=np.inf))[:_RANKED]
    (bulk, tail), r_hat = np.full((2, dim), float(chains * length)), np.ones(dim)
    for axis in worst:
        bulk[axis], tail[axis], r_hat[axis] = _by_arviz(draws[..., axis].astype(float))
    return Mixing(bulk, tail, r_hat, chains)


def in_order_of_disagreement(draws: Draws, found: Mixing) -> np.ndarray:
    """The chains' indices, with like ones together, so that joining them hides no disagreement."""
    if found.agree:
        return np.arange(len(draws))
    own = draws[..., found.r_hat.argmax()]
    scores = ndtri(rankdata(own).reshape(own.shape) / (own.size + 1))
    by_chain = [own.mean(1) / own.std() for own in (scores, np.abs(scores))]
    return np.argsort(max(by_chain, key=np.var))


def _by_arviz(draws: Float[np.ndarray, "chains draws"]) -> tuple[float, ...]:
    """The figures of one coordinate, in the order of `Mixing`. Draws that never vary have none."""
    if not 0 < np.ptp(draws) < np.inf:
        return 0, 0, np.inf
    _, ess, rhat = routines()
    tail = ess(draws, method="tail", prob=(_TAIL, 1 - _TAIL))
    return ess(draws, method="bulk"), tail, rhat(draws)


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
