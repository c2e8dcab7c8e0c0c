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


def sites_under_the_scale(target: Target, places: np.ndarray) -> list[str]:
    """The sites whose prior differs in width between two points, (2, d)."""
    before, after = target.priors(places).log_scale
    return [site.name for site in target.sites if (abs(after - before) > 0)[site.part].any()]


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
