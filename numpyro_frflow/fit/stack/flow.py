"""The Gaussian flow of many data sets at once, as one batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import concatenate, take
from ...flow.mixture import Mixture
from ..density.descent import descend
from ..density.polishing import FINE_TOLERANCE
from ..density.search import Search
from ..density.stopping import size_factor
from ..fitted import Fit
from ..modes.basins import lie_inside
from ..modes.ends import START_TOLERANCE
from ..modes.neighbours import NEGLIGIBLE
from ..modes.starts import first_points, narrow
from .targets import Targets

_STARTS = 4  # two from the prior and two from the box
_BATCH_ELEMENTS = 1 << 16  # in the covariances of a batch, which should stay near the processor
# A batch runs as long as its slowest member, which can go on alone.
_START_STEPS, _POLISH_STEPS = 100, 50


class Gaussians(NamedTuple):
    """One for each of some data sets, along the first axis."""

    members: np.ndarray
    mixtures: Mixture
    free_energies: np.ndarray

    def fit(self, place: int) -> Fit:
        return Fit(Approximation(take(self.mixtures, place)), self.free_energies[place], True)


def fit_together(search: Search, targets: Targets, members: np.ndarray) -> Gaussians | None:
    """For those whose starts agree. None if the model does not suit a batch."""
    target = search.target
    if not search.family.is_complete or target.periodic.any() or target.has_many_rows:
        return None
    length = max(1, _BATCH_ELEMENTS // target.dim**2)
    batches = np.split(members, range(length, len(members), length))
    return concatenate([_fit_batch(search, targets, batch) for batch in batches])


def _fit_batch(search: Search, targets: Targets, members: np.ndarray) -> Gaussians:
    target, count, max_steps = search.target, len(members), search.options.max_steps
    points, owners = first_points(target, _STARTS, search.rng), np.repeat(members, _STARTS)
    found = descend(
        search,
        None,
        narrow(np.tile(points, (count, 1)), search.family),
        fine=False,
        tolerance=START_TOLERANCE * size_factor(target.dim),
        max_steps=min(_START_STEPS, max_steps),
        energies=lambda active: targets.of(owners[active]),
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
        energies=lambda active: targets.of(members[active]),
    )
    settled = polished.converged & ~polished.runaway & ~is_rival.any(1)
    return take(Gaussians(members, polished.mixture, polished.free_energy), settled)
