"""The sites that a second fit should take in non-centred form, and the way back from that."""

from __future__ import annotations

import numpy as np

from ..target import Target
from .draws import Draws, sample_stats

_DEEP_FUNNEL = 3.0  # the range of a log scale, over which a step's length changes twentyfold


def sites_in_a_funnel(
    target: Target, points: np.ndarray, depth: float = _DEEP_FUNNEL
) -> tuple[str, ...]:
    """The sites on the real line whose prior's log scale varies by over `depth` at the points."""
    is_deep = np.ptp(target.priors(points.astype(float)).log_scale, axis=0) > depth
    return tuple(s.name for s in target.sites if is_deep[s.part].any() and not s.is_constrained)


def to_centred(target: Target, other: Target, draws: Draws) -> Draws:
    """Draws of the non-centred `other`, as those of `target`."""
    points, log_dets = draws.points.astype(float), np.zeros(len(draws.points))
    for site, standardised in zip(target.sites, other.sites, strict=True):
        if site.name != standardised.name:  # in model order, since a prior may read the last site
            location, log_scale, _ = (own[:, site.part] for own in target.priors(points))
            points[:, site.part] = location + np.exp(log_scale) * points[:, site.part]
            log_dets += log_scale.sum(1)
    stats = sample_stats(other, draws)
    return draws._replace(points=points, stats=stats | {"lp": stats["lp"] - log_dets})
