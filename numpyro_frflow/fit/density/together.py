"""The Gaussian flow of many data sets at once, as one batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import Array, take
from ...flow.estimators import Jet
from ..fitted import Fit
from .descent import descend
from .modes import NEGLIGIBLE, START_TOLERANCE, lie_inside
from .polishing import FINE_TOLERANCE
from .search import Search
from .starts import first_points, narrow
from .stopping import size_factor

_STARTS = 4  # two from the prior and two from the box
_BATCH_ELEMENTS = 1 << 16  # in the covariances of a batch, which should stay near the processor
# A batch runs as long as its slowest member, which can go on alone.
_START_STEPS, _POLISH_STEPS = 100, 50

StackedEnergy = Callable[[np.ndarray, Array, int], Jet]  # (data sets, their points, order)


class HeadStart(NamedTuple):
    """What is known of a data set before its own search, and what that has cost."""

    warm: Approximation | Fit | None = None
    gradients: int = 0
    values: int = 0


def fit_together(search: Search, energy: StackedEnergy, size: int) -> list[HeadStart]:
    """A Gaussian for each of `size` data sets, unless its starts disagree."""
    dim = search.target.dim
    if not search.family.is_complete or search.target.periodic.any():
        return [HeadStart()] * size
    gradients, values = np.zeros((2, size), int)

    def counted(members: np.ndarray, points: Array, order: int) -> Jet:
        np.add.at(gradients if order else values, members, points[0].size // dim)
        return energy(members, points, order)

    length = max(1, _BATCH_ELEMENTS // dim**2)
    batches = np.split(np.arange(size), range(length, size, length))
    fits = [fit for members in batches for fit in _fit_batch(search, counted, members)]
    return list(map(HeadStart, fits, gradients.tolist(), values.tolist()))


def _fit_batch(search: Search, energy: StackedEnergy, members: np.ndarray) -> list[Fit | None]:
    target, count, max_steps = search.target, len(members), search.options.max_steps
    points, owners = first_points(target, _STARTS, search.rng), np.repeat(members, _STARTS)
    found = descend(
        search,
        None,
        narrow(np.tile(points, (count, 1)), search.family),
        fine=False,
        tolerance=START_TOLERANCE * size_factor(target.dim),
        max_steps=min(_START_STEPS, max_steps),
        energies=lambda active: partial(energy, owners[active]),
    )
    free_energy = found.free_energy.reshape(count, _STARTS)
    best = take(found, _STARTS * np.arange(count) + free_energy.argmin(1))
    agrees = lie_inside(best.mixture, found.mixture.means.reshape(count, _STARTS, -1))
    is_close = free_energy < best.free_energy[:, None] + NEGLIGIBLE
    is_rival = ~agrees & (is_close | found.converged.reshape(count, _STARTS))
    polished = descend(
        search,
        None,
        best.mixture,
        fine=True,
        tolerance=FINE_TOLERANCE * size_factor(target.dim),
        max_steps=min(_POLISH_STEPS, max_steps),
        energies=lambda active: partial(energy, members[active]),
    )
    settled = polished.converged & ~polished.runaway & ~is_rival.any(1)
    return [
        Fit(Approximation(take(polished.mixture, i)), polished.free_energy[i], True) if ok else None
        for i, ok in enumerate(settled)
    ]
