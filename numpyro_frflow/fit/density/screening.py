"""Many starts in many dimensions: each flows roughly, and one of each basin goes on."""

from __future__ import annotations

import numpy as np

from ...flow.arrays import take
from ..families import LowRank
from .basins import leaders_of
from .descent import descend
from .search import Search
from .starts import Starts, finite_points, narrow

# Half are from the prior, in mirrored pairs. The larger number misses a basin that holds a fifth
# of a symmetric prior once in sixty times; a model with more work than this gets the smaller.
_STARTS, _COSTLY_STARTS, _COSTLY = 32, 16, 1e5
_ROUGH = LowRank(0, pairs=2)  # so that four starts cost what one diagonal start does
_STEPS, _TOLERANCE = 20, 0.01  # in nats for each coordinate
# A rough free energy says little. Besides those within so many nats of the best, the next goes on.
_MARGIN, _MARGIN_FOR_EACH_DIM = 30.0, 0.1


def screen(search: Search, attempt: int) -> Starts:
    """A start for each basin that may matter, best first."""
    target, dim = search.target, search.target.dim
    count = _STARTS if target.work < _COSTLY else _COSTLY_STARTS
    points = finite_points(target, count, search.rng, attempt)
    outcome = descend(
        search,
        "starts",
        narrow(points, _ROUGH),
        fine=False,
        tolerance=_TOLERANCE * dim,
        max_steps=min(_STEPS, search.journal.steps_left // 2),
        family=_ROUGH,
    )
    usable = np.flatnonzero(outcome.is_usable)
    if not len(usable):
        return Starts.at(points[:2])
    ends = take(outcome, usable[np.argsort(outcome.free_energy[usable])])
    leaders, hits = np.unique(leaders_of(target, ends.mixture.means[:, 0]), return_counts=True)
    behind = ends.free_energy[leaders] - ends.free_energy[0]
    count = 1 + (behind < _MARGIN + _MARGIN_FOR_EACH_DIM * dim).sum()
    kept = take(ends.mixture, (leaders[:count], 0))
    return Starts(kept.means, np.sqrt(kept.roots.variances()), hits[:count])
