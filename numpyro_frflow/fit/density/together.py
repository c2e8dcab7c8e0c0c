"""The Gaussian flow of many data sets at once, as one batch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import take
from ...flow.estimators import Energy
from ..context import Context, Fit
from .descent import descend
from .starts import NEGLIGIBLE, candidates, narrow, starting_draws

_STARTS = 4


def fit_together(
    context: Context, members: np.ndarray, energies: Callable[[np.ndarray], Energy]
) -> list[Fit | None]:
    """A Gaussian for each member, or None if its starts disagree and it needs its own search."""
    target, count, options = context.target, len(members), context.options
    if not context.family.is_complete or target.periodic.any():
        return [None] * count
    draws = starting_draws(context)[:_STARTS]
    points = candidates(draws, context.rng, context.explicit_start)[:_STARTS]
    owners, scale = np.repeat(members, _STARTS), max(1.0, target.dim / 10)
    found = descend(
        context,
        None,
        narrow(np.tile(points, (count, 1)), context.family),
        fine=False,
        tolerance=0.02 * scale,
        max_steps=min(100, options.max_steps),
        energies=lambda active: energies(owners[active]),
    )
    free_energy = found.free_energy.reshape(count, _STARTS)
    best = take(found, _STARTS * np.arange(count) + free_energy.argmin(1))
    offsets = best.mixture.whiten(found.mixture.means.reshape(count, _STARTS, -1))[:, 0]
    elsewhere = ~((offsets**2).sum(-1) < 4 + target.dim)
    rival = found.converged.reshape(count, _STARTS) | (
        free_energy < best.free_energy[:, None] + NEGLIGIBLE
    )
    polished = descend(
        context,
        None,
        best.mixture,
        fine=True,
        tolerance=1e-3 * scale,
        max_steps=min(50, options.max_steps),
        energies=lambda active: energies(members[active]),
    )
    settled = polished.converged & ~polished.runaway & ~(elsewhere & rival).any(1)
    return [
        Fit(Approximation(take(polished.mixture, i)), polished.free_energy[i], True) if ok else None
        for i, ok in enumerate(settled)
    ]
