"""Starts for the flows. In many dimensions each flows roughly, and one of each basin goes on."""

from __future__ import annotations

import numpy as np

from ...families.low_rank import LowRank
from ...flow.arrays import take
from ...target import Target
from ..density.descent import descend
from ..density.search import Search
from .basins import leaders_of
from .starts import Starts, finite_points

# The highest dimension, and the starts that are not screened. A start's cost grows with d.
_UNSCREENED = (2, 16), (16, 8), (128, 4), (np.inf, 2)
_SCREENED_DIM = 16  # above it, dense starts cost more than many rough ones
# Half are from the prior, in mirrored pairs. The larger number misses a basin that holds a fifth
# of a symmetric prior once in sixty times; a model with more work than this gets the smaller.
_STARTS, _COSTLY_STARTS, _COSTLY = 32, 16, 1e5
_ROUGH = LowRank(0, pairs=2)  # so that four starts cost what one diagonal start does
_STEPS, _TOLERANCE = 20, 0.01  # in nats for each coordinate
# A rough free energy says little. Besides those within so many nats of the best, the next goes on.
_MARGIN, _MARGIN_FOR_EACH_DIM = 30.0, 0.1


def draw_starts(search: Search, attempt: int = 0) -> Starts:
    """One round of them. Many are screened, unless they are small or a solver is costly."""
    target = search.target
    is_small = search.family.is_complete and target.dim <= _SCREENED_DIM
    if is_small or not target.order or target.has_solver:
        count = next(count for dim, count in _UNSCREENED if target.dim <= dim)
        return Starts.at(target, finite_points(target, count, search.rng, attempt))
    return screen(search)


def screen(search: Search, stage: str | None = "starts") -> Starts:
    """A start for each basin that may matter, best first. `stage` is as in `descend`."""
    target = search.target
    count = _STARTS if target.work < _COSTLY else _COSTLY_STARTS
    starts = Starts.at(target, finite_points(target, count, search.rng))
    outcome = descend(
        search,
        stage,
        starts.gaussians(_ROUGH),
        fine=False,
        tolerance=_TOLERANCE * target.dim,
        max_steps=min(_STEPS, search.journal.steps_left // 2),
        family=_ROUGH,
    )
    usable = np.flatnonzero(outcome.is_usable)
    if not len(usable):
        return take(starts, slice(2))
    ends = take(outcome, usable[np.argsort(outcome.free_energy[usable])])
    gaussians = take(ends.mixture, np.s_[:, 0])
    rough = Starts(gaussians.means, np.sqrt(gaussians.roots.variances()), np.ones(len(usable)))
    return promising(target, rough, ends.free_energy, leaders_of(target, rough.means))


def promising(target: Target, rough: Starts, free_energy: np.ndarray, labels: np.ndarray) -> Starts:
    """Of starts in order of a rough free energy, the first with each label that may matter."""
    leaders, places = np.unique(labels, return_index=True, return_inverse=True)[1:]
    behind = free_energy[leaders] - free_energy[0]
    count = 1 + (behind < _MARGIN + _MARGIN_FOR_EACH_DIM * target.dim).sum()
    pooled = take(rough, leaders)._replace(hits=np.bincount(places, rough.hits))
    return take(pooled, slice(count))
