"""Part the coordinates into hubs and a field, and find the pattern of the field's precision."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..families import FAMILIES
from ..fit.context import Search
from ..fit.hyperparameters import MIN_GAIN, NUDGE, SMALL_SITE, Candidates, choose_hubs
from ..fit.modes.starts import Starts
from ..target import Span, Target
from .design_points import field_at
from .field import field_flow
from .sparse.elimination import TooDense
from .sparse.pattern import find_pattern
from .sparse.precision import MAX_BORDER, Pattern, Structure

_MAX_HUBS = 10  # the knots that they need grow faster than their number
_MAX_CANDIDATES = 64  # each is a dense row of the precision
# A constrained site this small is a hub even if it bends nothing, for the sake of its own shape.
_TINY_SITE = 4


class Bounds(NamedTuple):
    """On numbers of coordinates."""

    border: int  # those of the field that touch most others
    hubs: int


def split(search: Search, guess: Starts, bounds: Bounds) -> Structure:
    """Raises `TooDense`, as it does beyond the `bounds`."""
    target, names = search.target, search.options.hubs
    if names is None:
        candidates = _candidates(target)
    else:
        candidates = _coordinates([site for site in target.sites if site.name in names])
    whole = Structure.of(pattern_near(search, guess, candidates, bounds.border))
    hubs = candidates if names else _choose_hubs(search, whole, candidates, guess)
    if len(hubs) > bounds.hubs:
        raise TooDense(f"it has {len(hubs)} hubs, and the limit is {bounds.hubs}")
    return whole.with_hubs(np.sort(hubs))


def pattern_near(
    search: Search, guess: Starts, border: np.ndarray, max_border: int = MAX_BORDER
) -> Pattern:
    """As `find_pattern`, which raises `TooDense`."""
    target, rng = search.target, search.rng
    return find_pattern(
        lambda points: target(points, 1).gradient,
        guess.means + NUDGE * guess.sds * rng.uniform(-1, 1, target.dim),  # not a special point
        guess.sds,
        [site.part for site in target.sites],
        border,
        target.precision,
        rng,
        max_border,
    )


def _candidates(target: Target) -> np.ndarray:
    """The smallest sites, or else one coordinate, since there must be a hub."""
    small = sorted((s for s in target.sites if s.size <= SMALL_SITE), key=lambda s: s.size)
    totals = itertools.accumulate(site.size for site in small)
    kept = [site for site, total in zip(small, totals, strict=True) if total <= _MAX_CANDIDATES]
    return _coordinates(kept) if any(site.size for site in kept) else np.zeros(1, int)


def _coordinates(sites: list[Span]) -> np.ndarray:
    return np.array([i for site in sites for i in range(site.part.start, site.part.stop)], int)


def _choose_hubs(
    search: Search, whole: Structure, candidates: np.ndarray, guess: Starts
) -> list[int]:
    """The tiny constrained sites, and then the best of the other candidates."""
    target, limit = search.target, min(_MAX_HUBS, search.target.dim - 1)
    tiny = _coordinates([s for s in target.sites if s.is_constrained and s.size <= _TINY_SITE])
    tiny = np.intersect1d(tiny, candidates)
    hubs = tiny.tolist() if len(tiny) <= limit else []
    others = np.setdiff1d(candidates, hubs)
    if not len(others) or len(hubs) == limit:
        return hubs
    covariances = _covariances(search, whole.with_hubs(np.array(hubs, int)), others, guess)
    rest = Candidates(others, covariances, MIN_GAIN * np.isin(others, tiny))
    diagonal = guess.gaussians(FAMILIES["diagonal"])
    return choose_hubs(target, diagonal, rest, hubs, limit, search.rng)[0]


def _covariances(
    search: Search, structure: Structure, coordinates: np.ndarray, guess: Starts
) -> np.ndarray:
    """Of these coordinates with all others, by one mean Hessian of the field."""
    flow, start = field_flow(search, structure), field_at(structure, guess)
    curvatures = flow.curvatures(start, flow.measure(start, structure.root(start.precisions)))
    root, units = structure.root(curvatures), (structure.field == coordinates[:, None]) * 1.0
    return structure.join(np.zeros_like(start.hubs), root.apply(root.apply_transpose(units)))[0]
