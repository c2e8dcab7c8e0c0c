"""The model before its data: draws from the prior, and the prior's density at any draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ..errors import ModelError, warn
from ..flow.arrays import Array
from ..model.fitted import FittedModel
from ..model.outputs import posterior_of
from ..model.replay import trace_anywhere, trace_drawn, trace_given
from ..model.sites import IMPUTED, UNWRAPPED, Layout, Site, is_class_of_a_row, log_prob, scaled
from .over_draws import Values, over_draws, over_keys
from .predictive import replicas

_NO_DRAWS = "The prior of site '{}' {}, so it cannot be drawn from. Give it {}."


def draw(fitted: FittedModel, count: int, key: Array) -> tuple[Values, Values]:
    """The latent and deterministic sites, and the observed ones."""
    fitted.check_data()
    model, layout, ignored = fitted.binding, fitted.layout, list(_factors(fitted.layout))

    def one(key: Array) -> tuple[Values, Values]:
        for site in map(trace_anywhere(model).__getitem__, layout.sampled):
            _check_proper(site, key)
            if site["scale"] is not None:
                ignored.append(site["name"])
        of_latents, of_data = jax.random.split(key)
        trace = trace_drawn(model, {}, of_latents)
        return posterior_of(trace, layout), replicas(trace, layout.observed, of_data)

    latents, data = over_keys(one, count, key)
    for name in layout.sampled:
        if latents[name].size and not np.isfinite(latents[name]).any():
            raise ModelError(_NO_DRAWS.format(name, "has no finite range", "a proper prior"))
    if ignored:
        warn(
            f"These draws are not from the model's own prior: they ignore the factor or scale at "
            f"site '{ignored[0]}'. To check that prior, fit the model without its data."
        )
    return {name: latents[name] for name in layout.posterior}, data


def log_density(fitted: FittedModel, samples: Mapping[str, np.ndarray]) -> Values:
    """Of each site at each draw.

    A value that `obs_mask` imputes is a datum, and the class of a row is summed out in the log
    likelihood, so neither is part of the prior.
    """
    fitted.check_data()
    layout = fitted.layout
    names = *layout.sampled, *_factors(layout)

    def one(values: Values, _: Array) -> Values:
        return {
            site["name"]: scaled(site, log_prob(site))
            for site in map(trace_given(fitted.binding, values).__getitem__, names)
            if not (IMPUTED in site["infer"] or is_class_of_a_row(site, layout))
        }

    found = over_draws(one, layout, samples)
    return {name: found[name] for name in names if name in found}


def _factors(layout: Layout) -> tuple[str, ...]:
    """Those that are not the likelihood belong to the prior."""
    return tuple(name for name in layout.factors if name not in layout.scored)


def _check_proper(site: Site, key: Array) -> None:
    name, fn = site["name"], site["fn"]
    if UNWRAPPED in site["infer"]:
        raise ModelError(
            f"CircularReparam hides the prior of site '{name.removesuffix('_unwrapped')}', so it "
            "cannot be drawn from. Remove it, since FRFlow fits an angle as it is."
        )
    if _is_flat(fn) and IMPUTED not in site["infer"]:
        raise ModelError(_NO_DRAWS.format(name, "is improper", "a proper prior"))
    try:
        jax.eval_shape(fn.sample, key)
    except NotImplementedError:
        raise ModelError(_NO_DRAWS.format(name, "has no sampler", "a sample method")) from None


def _is_flat(fn: Any) -> bool:
    if isinstance(fn, dist.ImproperUniform) or getattr(fn, "_mask", None) is False:
        return True
    return hasattr(fn, "base_dist") and _is_flat(fn.base_dist)
