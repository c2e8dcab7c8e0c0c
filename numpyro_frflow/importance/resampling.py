"""Turn weighted proposals into draws, and give each tail its exact share of them.

Independent draws by weight would add about as much noise to a 95% bound as the weights have
themselves. Stratified resampling (Kitagawa, 1996), with a stratum for each tail, adds next to none.
"""

from __future__ import annotations

import numpy as np

from ..flow.arrays import evenly
from .gate import MIN_DRAWS
from .proposals import Proposals


def resample(proposals: Proposals, size: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `size` draws among the proposals, in increasing order.

    Copies so stay adjacent, where an ESS by autocorrelation sees them. A proposal belongs to the
    tail in which it lies furthest out. Each tail gets its number of draws by systematic resampling,
    and takes them at the middles of equal parts of its mass.
    """
    kept = np.flatnonzero(proposals.weights)
    weights, points = proposals.weights[kept], proposals.points[np.ix_(kept, proposals.watched)]
    points = points - weights @ points
    scores = np.nan_to_num(points / np.sqrt(weights @ points**2))
    axes = np.abs(scores).argmax(1)
    furthest = scores[np.arange(len(kept)), axes]
    tails = 2 * axes + (furthest > 0)
    order = np.lexsort((furthest, tails))

    count = max(size, MIN_DRAWS)  # the middles of a few parts would be no random sample
    masses = np.bincount(tails, weights)
    ends = masses.cumsum()
    own = np.searchsorted(ends, (rng.random() + np.arange(count)) / count * ends[-1], side="right")
    ranks = np.arange(count) - np.searchsorted(own, own)
    marks = ends[own] - masses[own] * (ranks + 1 / 2) / np.bincount(own)[own]
    chosen = order[np.searchsorted(weights[order].cumsum(), marks).clip(max=len(kept) - 1)]
    return kept[np.sort(chosen)[evenly(size, count)]]


def dispersed(proposals: Proposals, rng: np.random.Generator, count: int) -> np.ndarray:
    """Up to `count` distinct points, (n, d), from which chains can start.

    They are drawn by tempered weights, and so lie apart even when one weight dominates.
    """
    log_weights = proposals.log_target / max(1.0, count / max(proposals.ess, 1.0))
    order = np.argsort(-log_weights - rng.gumbel(size=len(proposals)))
    return proposals.points[order[: np.clip(3 * np.isfinite(log_weights).sum() // 4, 1, count)]]
