"""The model before its data: draws from the prior, and the prior's density at any draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compile.numpyro_internals import UNWRAPPED_ANGLE, Site
from ..errors import ModelError, warn
from ..flow.arrays import Array, take
from ..model.binding import Binding, in_first_way_that_runs
from ..model.data import Arguments, snapshot
from ..model.outputs import posterior_of
from ..model.replay import trace_anywhere, trace_drawn, trace_given
from ..model.signature import read_abstractly
from ..model.sites import (
    IMPUTED,
    UNWRAPPED,
    Layout,
    is_flat,
    log_prob,
    read_layout,
    scaled,
)
from ..options import Options
from .last_fit import FittedModel
from .over_draws import Values, over_draws, over_keys
from .predictive import replicas

_NO_DRAWS = "The prior of site '{}' {}, so it cannot be drawn from. Give it {}."


class Simulation(NamedTuple):
    """A model's prior before any fit."""

    layout: Layout
    latents: Values  # with the deterministic sites
    replicas: Values
    observed: Values


def simulate(model: Callable, data: Arguments, options: Options, key: Array) -> Simulation:
    """The draws of any model that can be drawn from, even one that could not be fitted."""

    def run(binding: Binding) -> Simulation:
        layout = read_abstractly(lambda: binding, partial(read_layout, compact=False))

        def observed(key: Array) -> Values:
            trace = trace_drawn(binding, {}, key)
            return {name: jnp.asarray(trace[name]["value"]) for name in layout.observed}

        found = draw(binding, layout, options, key)
        return Simulation(layout, *found, take(over_keys(observed, 1, key), 0))

    return in_first_way_that_runs(run, Binding(model, snapshot(data), copied=True))


def draw(model: Binding, layout: Layout, options: Options, key: Array) -> tuple[Values, Values]:
    """Draws of the sites that the options ask for, and of the observed ones."""
    ignored, names = list(_factors(layout)), layout.kept(options.var_names)

    def one(key: Array) -> tuple[Values, Values]:
        for site in map(trace_anywhere(model).__getitem__, layout.sampled):
            _check_proper(site, key)
            if site["scale"] is not None:
                ignored.append(site["name"])
        of_latents, of_data = jax.random.split(key)
        trace = trace_drawn(model, {}, of_latents)
        sites = posterior_of(trace, layout)
        return {name: sites[name] for name in names}, replicas(trace, layout.observed, of_data)

    latents, data = over_keys(one, options.num_samples, key)
    for name in layout.sampled:
        if latents[name].size and not np.isfinite(latents[name]).any():
            raise ModelError(_NO_DRAWS.format(name, "has no finite range", "a proper prior"))
    if ignored:
        warn(
            f"These draws are not from the model's own prior: they ignore the factor or scale at "
            f"site '{ignored[0]}'. To check that prior, fit the model without its data."
        )
    return options.shown({name: latents[name] for name in names}), data


def log_density(fitted: FittedModel, samples: Mapping[str, np.ndarray]) -> Values:
    """The log prior of each site at each draw.

    A value that `obs_mask` imputes is a datum, and the class of a row is summed out in the log
    likelihood, so neither is part of the prior. Nor is a factor with a term for each point.
    """
    fitted.check_data()
    layout = fitted.layout
    names = *layout.sampled, *(n for n in _factors(layout) if not fitted.scored_shapes.get(n))

    def one(values: Values, _: Array) -> Values:
        return {
            site["name"]: scaled(site, log_prob(site))
            for site in map(trace_given(fitted.binding, values).__getitem__, names)
            if not (
                IMPUTED in site["infer"] or layout.is_class_of_a_row(site["name"], site["infer"])
            )
        }

    found = over_draws(one, layout, samples)
    return {name: found[name] for name in names if name in found}


def _factors(layout: Layout) -> tuple[str, ...]:
    """The factors that may belong to the prior, since they are not the only likelihood."""
    return tuple(name for name in layout.factors if layout.observed or name not in layout.scored)


def _check_proper(site: Site, key: Array) -> None:
    name, fn = site["name"], site["fn"]
    if UNWRAPPED in site["infer"]:
        raise ModelError(
            f"CircularReparam hides the prior of site '{name.removesuffix(UNWRAPPED_ANGLE)}', so "
            "it cannot be drawn from. Remove it, since FRFlow fits an angle as it is."
        )
    if is_flat(fn) and IMPUTED not in site["infer"]:
        raise ModelError(_NO_DRAWS.format(name, "is improper", "a proper prior"))
    try:
        jax.eval_shape(fn.sample, key)
    except NotImplementedError:
        raise ModelError(_NO_DRAWS.format(name, "has no sampler", "a sample method")) from None
