"""Choose the draws to return from a longer run, so that they keep its means and variances.

Evenly spaced draws would throw away most of what the run knows about a heavy tail: one extreme
draw in the sample weighs several times what it does in the run. This is balanced sampling: the
run is cut into stretches, and each takes the offset that best keeps the moments.
"""

from __future__ import annotations

import numpy as np

from ...target import Target

_STRETCHES = 128  # many more than the moments that are far off
_MIN_STRETCH = 4  # draws
_MAX_OFFSETS = 8  # each costs a pass over the draws
_PENALTY = 4  # a power that weighs the worst moments most


def thin(target: Target, points: np.ndarray, size: int) -> np.ndarray:
    """Increasing indices of `size` of the points."""
    evenly = np.arange(size) * len(points) // size
    offsets = np.arange(min(len(points) // size, _MAX_OFFSETS))
    if len(offsets) < 2 or size < _MIN_STRETCH * _STRETCHES:
        return evenly
    values = target.latent_values(points).astype(float)
    scores = np.nan_to_num((values - values.mean(0)) / values.std(0))
    varies = scores.any(0)
    stretches = np.array_split(evenly, _STRETCHES)

    def excess(index: np.ndarray) -> np.ndarray:
        return np.r_[scores[index].sum(0), (scores[index] ** 2 - 1).sum(0) / 2 * varies]

    excesses = np.array([[excess(index + offset) for offset in offsets] for index in stretches])
    chosen = np.zeros(_STRETCHES, int)
    total = excesses[:, 0].sum(0)
    for stretch in [*range(_STRETCHES)] * 2:
        trials = total - excesses[stretch, chosen[stretch]] + excesses[stretch]
        chosen[stretch] = (trials**_PENALTY).sum(1).argmin()
        total = trials[chosen[stretch]]
    return np.concatenate([index + offset for index, offset in zip(stretches, chosen, strict=True)])
