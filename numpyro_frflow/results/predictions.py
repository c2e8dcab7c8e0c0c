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
from ..flow.arrays import Array, take
from ..model.binding import Binding, in_first_way_that_runs
from ..model.data import Arguments, leaves, snapshot
from ..model.fitted import FittedModel
from ..model.indices import BadIndex, bad_indices
from ..model.outputs import terms_of
from ..model.placement import is_spread
from ..model.program import Program
from ..model.replay import trace_anywhere, trace_drawn
from ..model.sites import (
    IMPUTED,
    REVERSED,
    SCANNED,
    Axes,
    Layout,
    Site,
    is_class_of_a_row,
    is_factor,
    is_latent,
    read_axes,
)
from .inference_data import Labels, dimension_names
from .over_draws import Values, as_given, over_draws
from .predictive import replicas

_NEW_GROUPS = "A new group needs a site of its own."


class Predictions(NamedTuple):
    draws: dict[str, np.ndarray]
    axes: Axes
    kept: list[str]  # the latents that took their fitted values
    bad_index: BadIndex | None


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
    if found.bad_index is not None:
        message = f"These predictions are not reliable: {found.bad_index} {_NEW_GROUPS}"
        warn(message)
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
    latents: list[str] = []  # those that are drawn

    def one(values: Values, key: Array) -> Values:
        of_latents, of_data = jax.random.split(key)
        outline = trace_anywhere(handlers.seed(model, key))
        kept[:] = [n for n in values if n in outline and _is_kept(outline[n], layout)]
        for name in kept:
            _check_shape(outline[name], values[name].shape)
        trace = trace_drawn(model, {name: values[name] for name in kept}, of_latents)
        axes.update(
            (name, own)
            for name, own in read_axes(trace).items()
            if not (name in kept or is_factor(trace[name]) or IMPUTED in trace[name]["infer"])
        )
        latents[:] = [name for name in axes if is_latent(trace[name])]
        observed = [name for name in axes if trace[name].get("is_observed")]
        drawn = {name: jnp.asarray(trace[name]["value"]) for name in axes}
        return drawn | replicas(trace, observed, of_data)

    draws = over_draws(one, layout, samples, key)
    if not draws:
        raise ModelError(
            "The model has no site besides its latents, so there is nothing to predict. Record "
            "what you want with numpyro.deterministic."
        )
    draws = {name: draws[name] for name in axes}
    # With the drawn values held, a site's density shows any change in its parameters.
    first = take(as_given(layout, samples), 0)
    held = {name: first[name] for name in kept} | {name: draws[name][0] for name in latents}
    terms = Program.trace(
        lambda: terms_of(trace_drawn(model, jax.tree.map(jnp.asarray, held), key))
    )
    return Predictions(draws, axes, kept, bad_indices(terms, list(axes), model).get(0))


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
