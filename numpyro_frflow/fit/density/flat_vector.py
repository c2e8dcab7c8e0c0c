"""Find the scales that a flat vector hides, and make each a site of its own.

The nested fit and the chains' centring go by the sizes of sites, and a bare density may have one.
"""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float

from ...flow.arrays import chunks
from ...target import Span, Target
from ..modes.screening import screen
from .hubs import NUDGE
from .nested.split import SMALL_SITE
from .search import Search

_SIDES = np.array([1.0, -1.0])
_PROBES = 64  # each scores half of the coordinates, so a score is within about a third
# A scale scores up to 1, and an effect under Gaussian data 0. These are only candidates for hubs,
# so a false one costs little, but in a regression all coordinates score alike.
_OVER_THE_MEDIAN, _LEAST_SCORES = 3.0, (0.005, 0.5)
_MAX_SCALES, _MAX_SHARE = 16, 1 / 4  # the rest must be left in runs long enough to be a field


def with_scales_apart(search: Search) -> Target:
    """The target, or a copy whose sites are cut at each coordinate that bends the others."""
    target = search.target
    sizes = [site.size for site in target.sites if site.size]
    is_flat = target.is_bare and target.dim > 3 and (len(sizes) == 1 or min(sizes) > SMALL_SITE)
    if not is_flat or target.order != 1 or target.has_solver or search.options.hubs:
        return target
    rough = screen(search)
    scores = _bending(target, rough.means[0], rough.sds[0], search.rng)
    best = np.argsort(-scores)[: min(_MAX_SCALES, int(_MAX_SHARE * target.dim))]
    scales = best[scores[best] > np.clip(_OVER_THE_MEDIAN * np.median(scores), *_LEAST_SCORES)]
    return dataclasses.replace(
        target, sites=tuple(part for site in target.sites for part in _cut(site, scales))
    )


def _bending(
    target: Target, mean: np.ndarray, sds: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, " d"]:
    """Half the squared change in the others' whitened Hessian, as each coordinate moves by an sd.

    Third derivatives are symmetric, so a mixed difference of the gradient along two random
    directions probes that of every coordinate which both leave alone.
    """
    totals, counts = np.zeros((2, target.dim))
    for part in chunks(_PROBES, len(_SIDES) ** 2 * target.dim, at_least=1):
        shape = part.stop - part.start, 1, 1, target.dim
        is_moved = rng.random(shape) < 1 / 2
        first, second = NUDGE * sds * is_moved * rng.choice(_SIDES, (2, *shape))
        offsets = _SIDES[:, None, None] * first + _SIDES[:, None] * second
        changes = sds * (_SIDES @ (_SIDES @ target(mean + offsets, 1).gradient)) / (2 * NUDGE) ** 2
        is_scored = ~is_moved[:, 0, 0] & np.isfinite(changes)
        totals += (changes**2).sum(0, where=is_scored)
        counts += is_scored.sum(0)
    return totals / np.maximum(counts, 1)  # half of the others have moved


def _cut(site: Span, scales: np.ndarray) -> list[Span]:
    own = scales[(scales >= site.part.start) & (scales < site.part.stop)]
    if not len(own):
        return [site]
    edges = np.unique(np.r_[site.part.start, own, own + 1, site.part.stop]).tolist()
    return [
        site._replace(part=slice(start, stop), shape=(stop - start,))
        for start, stop in itertools.pairwise(edges)
    ]
