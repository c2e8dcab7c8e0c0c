"""Part the coordinates into hyperparameters and a field, and find the field's sparsity.

The small sites are candidates, and those that bend the others become hyperparameters. The field's
precision is dense in the rest of them, and as sparse as the model elsewhere. With one too few, the
field stays a funnel; each one more takes further design points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..families import FAMILIES
from ..fit.context import Context
from ..fit.hyperparameters import NUDGE, Candidates, choose_hyperparameters
from ..fit.modes.starts import Starts
from ..hierarchy import TINY_SITE, Hierarchy
from ..target import Span, Target
from .design_points import field_at
from .field import field_flow
from .sparse.elimination import TooDense
from .sparse.pattern import find_pattern
from .sparse.precision import MAX_DENSE_BLOCK, Pattern, Structure


class Bounds(NamedTuple):
    """The most coordinates that the dense block and the hyperparameters may have."""

    dense: int  # those of the field that touch most others
    hyperparameters: int


def split(context: Context, guess: Starts, bounds: Bounds) -> Structure:
    """The structure of the field near the guess. Raises `TooDense`, also beyond the `bounds`."""
    target, names = context.target, context.options.hubs
    if names is None:
        candidates = _candidates(target)
    else:
        candidates = _coordinates([site for site in target.sites if site.name in names])
    whole = Structure.of(pattern_near(context, guess, candidates, bounds.dense))
    hyperparameters = (
        candidates if names else _choose_hyperparameters(context, whole, candidates, guess)
    )
    if len(hyperparameters) > bounds.hyperparameters:
        count, limit = len(hyperparameters), bounds.hyperparameters
        raise TooDense(f"it has {count} hyperparameters, and the limit is {limit}")
    return whole.with_hyperparameters(np.sort(hyperparameters))


def pattern_near(
    context: Context, guess: Starts, dense: np.ndarray, max_dense: int = MAX_DENSE_BLOCK
) -> Pattern:
    """The sparsity near the guess, by `find_pattern`, which may raise `TooDense`."""
    target, rng = context.target, context.rng
    return find_pattern(
        lambda points: target(points, 1).gradient,
        guess.means + NUDGE * guess.sds * rng.uniform(-1, 1, target.dim),  # not a special point
        guess.sds,
        [site.part for site in target.sites],
        dense,
        target.precision,
        rng,
        max_dense,
    )


def _candidates(target: Target) -> np.ndarray:
    """The coordinates of the small sites, or else the first, since there must be one."""
    sites = Hierarchy.of(target.sites).candidates
    return _coordinates(sites) if sites else np.zeros(1, int)


def _coordinates(sites: list[Span]) -> np.ndarray:
    return np.array([i for site in sites for i in range(site.part.start, site.part.stop)], int)


def _choose_hyperparameters(
    context: Context, whole: Structure, candidates: np.ndarray, guess: Starts
) -> list[int]:
    """The tiny constrained sites, for their own shape, and then the best other candidates."""
    target, tuning = context.target, context.tuning.hyperparameters
    limit = min(tuning.max_count, target.dim - 1)
    tiny = _coordinates([s for s in target.sites if s.is_constrained and s.size <= TINY_SITE])
    tiny = np.intersect1d(tiny, candidates)
    hyperparameters = tiny.tolist() if len(tiny) <= limit else []
    others = np.setdiff1d(candidates, hyperparameters)
    if not len(others) or len(hyperparameters) == limit:
        return hyperparameters
    covariances = _covariances(
        context, whole.with_hyperparameters(np.array(hyperparameters, int)), others, guess
    )
    rest = Candidates(others, covariances, tuning.min_gain * np.isin(others, tiny))
    diagonal = guess.gaussians(FAMILIES["diagonal"])
    return choose_hyperparameters(context, diagonal, rest, hyperparameters, limit)


def _covariances(
    context: Context, structure: Structure, coordinates: np.ndarray, guess: Starts
) -> np.ndarray:
    """The covariances of these coordinates with all, (n, d), by one mean Hessian."""
    flow, start = field_flow(context, structure), field_at(structure, guess)
    curvatures = flow.curvatures(start, flow.measure(start, structure.factorise(start.precisions)))
    scale_factor = structure.factorise(curvatures)
    units = (structure.field == coordinates[:, None]) * 1.0
    covariances = scale_factor.apply(scale_factor.apply_transpose(units))
    return structure.join(np.zeros_like(start.hyperparameters), covariances)[0]
