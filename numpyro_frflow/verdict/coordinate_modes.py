"""All the modes of each coordinate given the others, as jumps for the chains.

A mixture prior gives every group with little data a mode in each of its classes. The sweep stops at
one that the draws lack, and the search finds only some of their combinations. A jump in each
coordinate reaches them all, as Gibbs sampling of the classes would.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..correction.modes import modes_of
from ..fit.context import AssessedFit, Context
from ..flow.arrays import spaced_rows
from ..importance.resampling import dispersed
from ..mcmc.jumps import Darting
from ..target import Target
from .sweep import colours_of

_MARGINS = np.array([-1, -0.1, 0.1, 1])[:, None]  # around the known mode, in the draws' ranges


class CoordinateModesTuning(NamedTuple):
    """The grid on which peaks are sought, and how many are kept.

    Attributes:
        prior_draws: The prior's values in the grid, which then has points on both sides of each
            peak.
        draws: The posterior's values in it.
        iterations: The steps for the place of a peak, and again for its width.
        least_share: The share of a coordinate's mass that a mode must hold.
        max_modes: The most modes of one coordinate.
        max_coordinates: The most jumps, since each costs a gradient in every transition.
    """

    prior_draws: int = 64
    draws: int = 16
    iterations: int = 12
    least_share: float = 1e-3
    max_modes: int = 8
    max_coordinates: int = 32


def beyond_the_mixture(context: Context, assessed: AssessedFit) -> tuple[Darting, ...]:
    """Those jumps, if several coordinates have more combinations of modes than the fit holds."""
    target, fit, tuning = assessed.target, assessed.fit.approximation, context.tuning.by_coordinate
    if not assessed.proposals.ess or (known := modes_of(fit)) is None:
        return ()
    draws = dispersed(assessed.proposals, context.rng, tuning.draws)
    places = np.vstack([draws[0], fit.means[: tuning.prior_draws]])
    found = modes_by_coordinate(target, draws, places, tuning)
    combinations = math.prod(len(own.means) for own in found)
    return found if len(found) > 1 and combinations > len(known.means) else ()


def modes_by_coordinate(
    target: Target,
    draws: Float[np.ndarray, "n d"],
    places: Float[np.ndarray, "m d"],
    tuning: CoordinateModesTuning,
) -> tuple[Darting, ...]:
    """A jump for each coordinate with several modes, those with the most even ones first.

    The others are held at the first of the `places`. The rest lie in modes that are known.
    """
    if target.has_solver:  # which may take very long at a draw of the prior
        return ()
    origin, around = places[0], places[-1] + _MARGINS * np.ptp(draws, axis=0)
    of_prior = target.prior_draws(np.arange(tuning.prior_draws))
    some = spaced_rows(draws, tuning.draws)
    grid = np.vstack([of_prior, some, places, around])
    means, sds, is_peak = _peaks(target, origin, np.where(np.isfinite(grid), grid, origin), tuning)

    found = []
    for axis in np.flatnonzero(is_peak.sum(0) > 1):
        own_means, own_sds = means[is_peak[:, axis], axis], sds[is_peak[:, axis], axis]
        points = np.where(np.arange(target.dim) == axis, own_means[:, None], origin)
        shares = softmax(np.log(own_sds) - target(points, 0).value)  # Laplace's
        if (kept := shares > tuning.least_share).sum() > 1:
            modes = Darting(np.array([axis]), own_means[kept, None], own_sds[kept, None])
            found.append((shares.max(), modes))
    found.sort(key=lambda own: own[0])
    return tuple(modes for _, modes in found[: tuning.max_coordinates])


def _peaks(
    target: Target,
    origin: np.ndarray,
    grid: Float[np.ndarray, "n d"],
    tuning: CoordinateModesTuning,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places and the sds of each coordinate's peaks, (K, d), and whether each is one."""
    slopes, grid = partial(_slopes, target, origin), np.sort(grid, axis=0)
    on_grid = slopes(grid)
    is_bracket = (on_grid[:-1] < 0) & (on_grid[1:] >= 0)
    count = int(np.clip(is_bracket.sum(0).max(), 1, tuning.max_modes))
    order = np.argsort(~is_bracket, axis=0, kind="stable")[:count]
    low, high = (np.take_along_axis(grid, order + step, 0) for step in (0, 1))
    for _ in range(tuning.iterations):
        is_below = slopes(means := (low + high) / 2) < 0
        low, high = np.where(is_below, means, low), np.where(is_below, high, means)
    # One sd from a Gaussian's peak the slope is 1 / sd. A cusp has no curvature, but has that too.
    sds = high - low
    for _ in range(tuning.iterations):
        sds = np.sqrt(2 * sds / np.abs(slopes(means + sds) - slopes(means - sds)))
    return means, sds, np.take_along_axis(is_bracket, order, 0) & np.isfinite(np.log(sds))


def _slopes(target: Target, origin: np.ndarray, values: Float[np.ndarray, "n d"]) -> np.ndarray:
    """The potential's slope in each coordinate, with it and those of its colour at `values`."""
    found, colours = np.empty(values.shape), colours_of(target)
    for is_moved in colours == np.unique(colours)[:, None]:
        gradients = target(np.where(is_moved & np.isfinite(values), values, origin), 1).gradient
        assert gradients is not None
        found[:, is_moved] = gradients[:, is_moved]
    return found
