"""A model with some of its sites in non-centred form, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam

from ..compile.numpyro_internals import Site
from ..target import Target
from .priors import LOCATION_SCALE
from .sites import elementwise

_DEEP_FUNNEL = 3.0  # the range of a log scale, over which a step's length changes twentyfold


def sites_in_a_funnel(target: Target, points: np.ndarray, depth: float = _DEEP_FUNNEL) -> list[str]:
    """The sites on the real line whose prior's log scale varies by over `depth` at the points."""
    is_deep = np.ptp(target.priors(points.astype(float)).log_scale, axis=0) > depth
    return [s.name for s in target.sites if is_deep[s.part].any() and not s.is_constrained]


def non_centred(model: Callable, names: Collection[str]) -> Callable:
    """The model with a standardised latent in place of each of those that can have one."""

    def config(site: Site) -> LocScaleReparam | None:
        if (
            site["name"] not in names
            or type(prior := elementwise(site["fn"])) not in LOCATION_SCALE
        ):
            return None
        return LocScaleReparam(0, [n for n in prior.arg_constraints if n not in ("loc", "scale")])

    return handlers.reparam(model, config)


def to_centred(target: Target, other: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points of the non-centred `other`, (n, d), as those of `target`, and the log Jacobians."""
    points, log_dets = points.astype(float), np.zeros(len(points))
    for site, standardised in zip(target.sites, other.sites, strict=True):
        if site.name != standardised.name:  # in model order, since a prior may read the last site
            location, log_scale, _ = (own[:, site.part] for own in target.priors(points))
            points[:, site.part] = location + np.exp(log_scale) * points[:, site.part]
            log_dets += log_scale.sum(1)
    return points, log_dets
