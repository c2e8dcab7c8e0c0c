"""The fitted model on new arguments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ..errors import ModelError, warn
from ..flow.arrays import Array
from ..model.binding import Binding, in_first_way_that_runs
from ..model.data import Arguments, leaves, snapshot
from ..model.fitted import FittedModel
from ..model.placement import is_spread
from ..model.replay import trace_anywhere, trace_drawn
from ..model.sites import (
    IMPUTED,
    REVERSED,
    SCANNED,
    Axes,
    Layout,
    Site,
    Trace,
    is_class_of_a_row,
    is_factor,
    is_latent,
    read_axes,
)
from .indices import sites_with_clamped_indices
from .inference_data import Labels, dimension_names
from .over_draws import Values, over_draws
from .predictive import replicas

_USER = 3  # the stack level of a warning: here, `FRFlow`, and its caller


class Predictions(NamedTuple):
    draws: dict[str, np.ndarray]
    axes: Axes
    kept: list[str]  # the latents that took their fitted values
    clamped: list[str]  # the sites that depend on an index out of range


def predict(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], data: Arguments, key: Array
) -> Predictions:
    """Every site but the fitted latents, at each draw. One that is given data is drawn anew."""
    if any(map(is_spread, leaves(data))):
        raise ValueError(
            "add_predictions cannot take an array that is spread over processes. "
            "Call it in each process, on that process's own rows."
        )
    binding = Binding(fitted.binding.model, snapshot(data), copied=True)
    found = in_first_way_that_runs(partial(_predict, fitted.layout, samples, key), binding)
    if found.clamped:
        warn(
            f"Site '{found.clamped[0]}' depends on an index that is out of range, for which JAX "
            "takes the nearest entry. Count groups from 0, and give new ones their own site.",
            stacklevel=_USER,
        )
    return found


def labels_for(
    found: Predictions,
    fitted: Labels,
    layout: Layout,
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
) -> Labels:
    """The rows are new, and so lose their labels, unless a fitted latent lies along them."""
    shapes = {name: draws.shape[1:] for name, draws in found.draws.items()}
    dims = {
        n: own for n, own in dims.items() if len(dimension_names(own)) <= len(shapes.get(n, ()))
    }
    plain = Labels.of(found.axes, shapes, {}, dims)
    shared = {dim for name in found.kept for dim in fitted.dims[name]}
    rows = {dim for name in layout.observed for dim in fitted.dims.get(name, ())[:1]} - shared
    resized = {dim for dim, own in plain.coords.items() if len(own) != len(coords.get(dim, own))}
    coords = {dim: own for dim, own in coords.items() if dim not in rows | resized}
    return Labels.of(found.axes, shapes, coords, dims)


def _predict(
    layout: Layout, samples: Mapping[str, np.ndarray], key: Array, model: Binding
) -> Predictions:
    axes: Axes = {}
    kept: list[str] = []

    def trace_at(values: Values, key: Array) -> Trace:
        return trace_drawn(model, {name: values[name] for name in kept}, key)

    def one(values: Values, key: Array) -> Values:
        of_latents, of_data = jax.random.split(key)
        outline = trace_anywhere(handlers.seed(model, key))
        kept[:] = [n for n in values if n in outline and _is_kept(outline[n], layout)]
        for name in kept:
            _check_shape(outline[name], values[name].shape)
        trace = trace_at(values, of_latents)
        axes.update(
            (name, own)
            for name, own in read_axes(trace).items()
            if not (name in kept or is_factor(trace[name]) or IMPUTED in trace[name]["infer"])
        )
        observed = [name for name in axes if trace[name].get("is_observed")]
        drawn = {name: jnp.asarray(trace[name]["value"]) for name in axes}
        return drawn | replicas(trace, observed, of_data)

    draws = over_draws(one, layout, samples, key)
    if not draws:
        raise ModelError(
            "The model has no site besides its latents, so there is nothing to predict. Record "
            "what you want with numpyro.deterministic."
        )
    clamped = sites_with_clamped_indices(trace_at, layout, samples)
    draws = {name: draws[name] for name in axes}
    return Predictions(draws, axes, kept, [name for name in axes if name in clamped])


def _is_kept(site: Site, layout: Layout) -> bool:
    """An imputed value, or the class of a single observation, says nothing of a new one."""
    return is_latent(site) and not (IMPUTED in site["infer"] or is_class_of_a_row(site, layout))


def _check_shape(site: Site, fitted: tuple[int, ...]) -> None:
    """A longer `scan` goes on from the fitted steps."""
    shape, marks = jnp.shape(site["value"]), site["infer"]
    may_grow = SCANNED in marks and REVERSED not in marks
    if not (shape == fitted or (may_grow and shape[1:] == fitted[1:] and shape > fitted)):
        raise ModelError(
            f"Site '{site['name']}' has shape {fitted} in the fit, but {shape} with these "
            "arguments. Keep its size. For new groups add a site of another name, which is then "
            "drawn from its prior."
        )
