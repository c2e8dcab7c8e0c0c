"""The fitted model on new arguments."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ..compile.indices import BadIndex, bad_indices
from ..compile.numpyro_internals import Site, scan_step
from ..compile.program import Program
from ..errors import ModelError
from ..flow.arrays import Array, take
from ..model.binding import Binding, in_first_way_that_runs
from ..model.data import Arguments, is_distributed, leaves, snapshot
from ..model.outputs import terms_of
from ..model.replay import trace_anywhere, trace_drawn
from ..model.sites import (
    IMPUTED,
    REVERSED,
    SCANNED,
    Axes,
    Layout,
    elementwise,
    is_class_of_a_row,
    is_factor,
    is_flat,
    is_latent,
    read_axes,
)
from .constant_data import Constants
from .labels import Labels, as_text, dimension_names
from .last_fit import FittedModel
from .over_draws import Values, as_given, over_draws, over_rows
from .predictive import replicas

_NEW_GROUPS = "For a new group, give its plate a larger size."

_ROUNDING = 1e-4  # of a log density in float32
_OWN_SITE = "Keep its size, and give the new groups a site of another name."


class Predictions(NamedTuple):
    draws: dict[str, np.ndarray]
    axes: Axes
    kept: list[str]  # the latents that took their fitted values
    grown: list[str]  # those of them that have new entries too
    bad_index: BadIndex | None


def predict(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], data: Arguments, key: Array
) -> Predictions:
    """Every site but the fitted latents, at each draw. One that is given data is drawn anew."""
    if any(map(is_distributed, leaves(data))):
        raise ValueError(
            "add_predictions cannot take an array that is spread over processes. "
            "Call it in each process, on that process's own rows."
        )
    binding = Binding(fitted.binding.model, snapshot(data), copied=True)
    found = in_first_way_that_runs(partial(_predict, fitted, samples, key), binding)
    if found.bad_index is not None:
        raise ModelError(f"{found.bad_index} {_NEW_GROUPS}")
    return found


def labels_for(
    found: Predictions,
    fitted: Labels,
    layout: Layout,
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
) -> Labels:
    """The labels of the predictions.

    The rows are new, and so lose their labels, unless a fitted latent lies along them. New groups
    follow the fitted ones, as "new 0" and so on.
    """
    shapes = {name: draws.shape[1:] for name, draws in found.draws.items()}
    dims = {
        n: own for n, own in dims.items() if len(dimension_names(own)) <= len(shapes.get(n, ()))
    }
    plain = Labels.of(found.axes, shapes, {}, dims)
    shared = {dim for name in found.kept for dim in fitted.dims[name]}
    rows = {dim for name in layout.observed for dim in fitted.dims.get(name, ())[:1]} - shared
    resized = {dim for dim, own in plain.coords.items() if len(own) != len(coords.get(dim, own))}
    known = {dim: own for dim, own in coords.items() if dim not in rows | resized}
    for dim in resized & {dim for name in found.grown for dim in plain.dims[name]}:
        new = range(len(plain.coords[dim]) - len(coords[dim]))
        known[dim] = [*map(as_text, np.asarray(coords[dim])), *(f"new {place}" for place in new)]
    return Labels.of(found.axes, shapes, known, dims)


def inputs_of(
    arguments: Mapping[str, Any], labels: Labels, layout: Layout, dims: Mapping[str, Sequence[str]]
) -> Any:
    """The group `predictions_constant_data`, from the `labels` of the predictions."""
    return Constants.of(arguments, labels, layout, labels.coords, dims).dataset({})


def _predict(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], key: Array, model: Binding
) -> Predictions:
    layout = fitted.layout
    axes: Axes = {}
    kept: list[str] = []
    grown: list[str] = []
    latents: list[str] = []  # those that are drawn

    def one(values: Values, key: Array) -> Values:
        (of_latents, of_data), of_groups = jax.random.split(key), jax.random.fold_in(key, 2)
        anywhere = trace_anywhere(handlers.seed(model, key))
        kept[:] = [n for n in values if n in anywhere and _is_kept(anywhere[n], layout)]
        grown[:] = [name for name in kept if has_new_groups(anywhere[name], values[name].shape)]
        whole = {name: values[name] for name in kept if name not in grown}
        extended = with_new_groups(model, {name: values[name] for name in grown}, of_groups)
        trace = trace_drawn(extended, whole, of_latents)
        axes.update(
            (name, own)
            for name, own in read_axes(trace).items()
            if not (name in whole or is_factor(trace[name]) or IMPUTED in trace[name]["infer"])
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
    for name in grown:
        check_untied(partial(_densities, model, layout, held, key), name, held[name], fitted)
    terms = Program.trace(
        lambda: terms_of(trace_drawn(model, jax.tree.map(jnp.asarray, held), key))
    )
    return Predictions(draws, axes, kept, grown, bad_indices(terms, list(axes), model).get(0))


def _is_kept(site: Site, layout: Layout) -> bool:
    """Whether the site takes its fitted values.

    An imputed value, or the class of a single observation, says nothing of a new one.
    """
    return is_latent(site) and not (IMPUTED in site["infer"] or is_class_of_a_row(site, layout))


def _densities(model: Binding, layout: Layout, held: Values, key: Array, varied: Values) -> Values:
    """The log densities of the observed sites and the factors, at each of the `varied` values."""

    def one(values: Values, _: Array) -> Values:
        found = terms_of(trace_drawn(model, jax.tree.map(jnp.asarray, held) | values, key))
        names = (*layout.observed, *layout.factors)
        return {name: own for name, own in found.densities.items() if name in names}

    return over_rows(one, varied, len(next(iter(varied.values()))), key)


def has_new_groups(site: Site, fitted: tuple[int, ...]) -> bool:
    """Whether it is larger than that shape, other than by the steps of a `scan`.

    Raises `ModelError` if its new entries have no prior of their own, or if it has shrunk.
    """
    name, shape, marks = site["name"], jnp.shape(site["value"]), site["infer"]
    change = f"Site '{name}' has shape {fitted} in the fit, but {shape} with these arguments"
    if len(shape) != len(fitted) or any(map(int.__lt__, shape, fitted)):
        raise ModelError(
            f"{change}. Keep the fitted groups in their places, and number new ones after them."
        )
    grown = [axis for axis, size in enumerate(shape) if size > fitted[axis]]
    if SCANNED in marks and 0 in grown:
        if REVERSED in marks:
            raise ModelError(f"{change}. A reversed scan cannot go on, so keep its length.")
        grown.remove(0)
    if not grown:
        return False
    if is_flat(site["fn"]):
        raise ModelError(f"{change}, and new entries cannot be drawn from its improper prior.")
    if grown[-1] >= len(shape) - (fn := elementwise(site["fn"])).event_dim:
        raise ModelError(
            f"{change}. It cannot grow, since {type(fn).__name__} draws those entries jointly, "
            f"so that more of them would change the law of the fitted ones. {_OWN_SITE}"
        )
    return True


def check_untied(
    densities: Callable[[dict[str, np.ndarray]], Mapping[str, np.ndarray]],
    name: str,
    value: np.ndarray,
    fitted: FittedModel,
) -> None:
    """Raise `ModelError` if the rest of the model ties a site's new entries to its fitted ones.

    `densities` gives those of the observed sites and the factors, at each row of some values of
    that site. A factor is a part of the prior unless it is the only likelihood, and so is an
    observed site of one number, as in a soft sum to zero. The entries have been centred if a point
    depends on the first, the last and the new ones, but not on a shift of them all.
    """
    old, layout = fitted.shapes[name], fitted.layout
    axis = int(np.argmax(np.greater(value.shape, old)))
    place = np.indices(value.shape)[axis]
    shifts = [place < 0, place >= old[axis], place == 0, place == old[axis] - 1, place >= 0]
    found = densities({name: value + np.stack(shifts).astype(value.dtype)})
    for site, (before, *after) in found.items():
        new, first, last, whole = ~np.isclose(after, before, _ROUNDING, _ROUNDING, equal_nan=True)
        is_prior = site in layout.factors or math.prod(fitted.shapes[site]) == 1
        if is_prior and set(layout.observed) - {site} and new.any():
            raise ModelError(
                f"Site '{name}' cannot grow, since '{site}' is a part of the prior of its new "
                f"entries, and cannot be drawn from. {_OWN_SITE}"
            )
        if old[axis] > 1 and not whole.any() and (new & first & last).any():
            raise ModelError(
                f"Site '{name}' cannot grow, since the model centres its entries, so "
                f"that more of them would change the fitted groups. {_OWN_SITE}"
            )


def with_new_groups(model: Callable, fitted: Mapping[str, Array], key: Array) -> Callable:
    """The model in which each of those sites begins with its `fitted` entries.

    The others are drawn from its prior, given the sites before it.
    """

    def extended(site: Site) -> Array | None:
        if not is_latent(site) or site["name"] not in fitted:
            return None
        old, own = fitted[site["name"]], jax.random.fold_in(key, zlib.crc32(site["name"].encode()))
        time = scan_step(site)
        own = own if time is None else jax.random.fold_in(own, time)
        new = site["fn"].sample(own, site["kwargs"]["sample_shape"])
        if time is None:
            return _beginning_with(old, new)
        return jnp.where(time < len(old), _beginning_with(old[time], new), new)

    return handlers.substitute(model, substitute_fn=extended) if fitted else model


def _beginning_with(old: Array, new: Array) -> Array:
    return jax.lax.dynamic_update_slice(new, old.astype(new.dtype), (0,) * new.ndim)
