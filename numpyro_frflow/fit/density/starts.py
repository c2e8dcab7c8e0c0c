"""Where flows start: at rough draws from the prior, and in NumPyro's box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...flow.mixture import Mixture
from ...target import Target
from ..families import Family

START_SCALE = 0.1  # narrow, so that a start falls into the basin where it lies
_BOX_RADIUS = 2.0  # as in NumPyro's init_to_uniform
# If too few points are finite: the box again, then its middle, then ever further out.
_RADII = (*[_BOX_RADIUS] * 4, 0.2, 6.0, 20.0)
_CAUTIOUS_RADIUS, _CAUTIOUS_SPREAD = 3.0, 1.0  # a little beyond the box, and about its sd
_CAUTIOUS_SHIFT = 3.0  # in prior sds, so that a prior which knows better is still heard


class Starts(NamedTuple):
    """Diagonal Gaussians, from which the flows of any family can start."""

    means: np.ndarray  # (n, d)
    sds: np.ndarray  # (n, d)
    hits: np.ndarray  # the starting points that each stands for

    @classmethod
    def at(cls, points: np.ndarray) -> Starts:
        """Narrow ones."""
        return cls(points, np.full_like(points, START_SCALE), np.ones(len(points)))


def narrow(points: np.ndarray, family: Family) -> Mixture:
    """A one-component mixture at each point."""
    return family.start(points[..., None, :], START_SCALE)


def first_points(target: Target, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` points, which may not be finite."""
    return _candidates(target, _prior_draws(target, 0)[:count], _BOX_RADIUS, rng)[:count]


def finite_points(
    target: Target, count: int, rng: np.random.Generator, attempt: int = 0
) -> np.ndarray:
    """Up to `count` points of finite density, others at each `attempt`. Raises if it finds none."""
    kept: list[np.ndarray] = []
    size = count + count % 2
    for shift, radius in enumerate(_RADII, attempt):
        if kept and target.has_solver and radius > _BOX_RADIUS:
            break
        draws = _prior_draws(target, shift)
        if shift * size < len(draws):
            draws = draws.take(np.arange(shift * size, (shift + 1) * size), axis=0, mode="wrap")
        else:  # they have all been used: mix them
            draws = rng.permuted(draws, axis=0)[np.arange(size) % len(draws)]
        points = _candidates(target, draws, radius, rng)
        kept += list(points[np.isfinite(target(points, 0).value)])
        if len(kept) >= count:
            break
    if not kept:
        raise target.no_finite_start(points[0])
    return np.array(kept[:count])


def _candidates(
    target: Target, prior_draws: np.ndarray, radius: float, rng: np.random.Generator
) -> np.ndarray:
    """Prior draws and points of the box by turns, each soon followed by its mirror image.

    The box also fills the gaps in the prior draws, which come in mirrored pairs already.
    """
    count, dim = prior_draws.shape
    box = rng.uniform(-radius, radius, (count // 2, 1, dim))
    box = np.hstack([box, -box]).reshape(count, dim)
    from_prior = np.where(np.isfinite(prior_draws), prior_draws, rng.permutation(box))
    if target.has_given_start:
        return from_prior
    return np.stack([from_prior, box], 1).reshape(-1, dim)


def _prior_draws(target: Target, attempt: int) -> np.ndarray:
    draws = target.prior_draws()
    return _cautious(draws, attempt) if target.has_solver and not target.has_given_start else draws


def _cautious(prior_draws: np.ndarray, attempt: int) -> np.ndarray:
    """Draws of a vague prior, narrowed and moved towards the box. Each attempt allows them more.

    Far out in such a prior an equation is stiff, and one start can outlast the whole fit.
    """
    finite = np.where(np.isfinite(prior_draws), prior_draws, 0.0)
    centre, spread = np.median(finite, axis=0), finite.std(0)
    radius, reach = _CAUTIOUS_RADIUS * (1 + attempt), _CAUTIOUS_SHIFT * spread
    shift = np.clip(np.clip(centre, -radius, radius) - centre, -reach, reach)
    shrink = 1 / np.maximum(1, spread / (_CAUTIOUS_SPREAD * (1 + attempt)))
    return centre + shift + shrink * (prior_draws - centre)
