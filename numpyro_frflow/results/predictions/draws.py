"""Run the model on new arguments at each draw, with the fitted latents that still apply."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...compile.indices import BadIndex, bad_indices
from ...compile.program import Program
from ...errors import ModelError
from ...flow.arrays import Array, evenly, take
from ...model.arguments import named_arrays
from ...model.binding import Binding, in_first_way_that_runs
from ...model.data import Arguments, is_distributed, leaves, snapshot
from ...model.outputs import terms_of
from ...model.replay import trace_drawn
from ...model.sites import IMPUTED, Axes, is_factor, is_latent, read_axes
from ..constant_data import Constants
from ..labels import Labels
from ..last_fit import FittedModel
from ..over_draws import Values, as_given, over_draws
from ..predictive import replicas
from .labels import NewLabels
from .new_groups import check_fitted_groups, has_new_groups, with_new_groups
from .new_rows import Entries, entries_of
from .runs import ModelRun, Runs

_CHECKED_DRAWS = 8  # in one, a scale may be too small for its effects to show


class Predictions(NamedTuple):
    draws: dict[str, np.ndarray]
    labels: Labels
    inputs: Any  # the group `predictions_constant_data`


def predict(
    fitted: FittedModel,
    samples: Mapping[str, np.ndarray],
    data: Arguments,
    key: Array,
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    new_coords: Mapping[str, Any],
) -> Predictions:
    """Every site but the latents that keep their values, at each draw.

    A site that is given data is drawn anew. Raises `ValueError` where no right draw is known.
    """
    if any(map(is_distributed, leaves(data))):
        raise ValueError(
            "add_predictions cannot take an array that is spread over processes. "
            "Call it in each process, on that process's own rows."
        )
    layout, new = fitted.layout, ModelRun.of(fitted.binding.model, snapshot(data))
    values = as_given(layout, samples)
    runs = Runs(fitted, new, take(values, evenly(_CHECKED_DRAWS, len(values[layout.sampled[0]]))))
    of_fit = Labels.of(layout.axes, fitted.shapes, coords, dims)
    known = NewLabels(of_fit, coords, dims, new_coords, runs.arguments)

    # Which fitted entries still apply
    latents = [name for name in values if name in new.sites and _may_be_kept(fitted, new, name)]
    entries = entries_of(runs, latents, known)
    kept = [name for name in latents if entries[name] is not Entries.DRAWN_ANEW]
    for name in (name for name in kept if entries[name] is Entries.SHORTENED):
        samples = {**samples, name: samples[name][:, *map(slice, new.sites[name].shape)]}
    grown = [
        name for name in kept if has_new_groups(name, new.sites[name], samples[name].shape[1:])
    ]
    for name in kept:
        known.check_kept(name, new.sites[name].shape)
    if grown:
        check_fitted_groups(runs, grown)

    # Draw and label
    binding = Binding(new.binding.model, new.binding.data, copied=True)
    draw = partial(_draw, fitted, samples, kept, grown, key)
    draws, axes, bad_index = in_first_way_that_runs(draw, binding)
    if bad_index is not None:
        raise ModelError(f"{bad_index} For a new group, give its plate a larger size.")
    shapes = {name: own.shape[1:] for name, own in draws.items()}
    labels = known.of_predictions(shapes, axes, kept, layout)
    inputs = Constants.of(named_arrays(binding.model, data), labels, layout, labels.coords, dims)
    return Predictions(draws, labels, inputs.dataset({}))


def _may_be_kept(fitted: FittedModel, new: ModelRun, name: str) -> bool:
    """An imputed value, or the class of a single observation, says nothing of a new one."""
    site = new.sites[name]
    is_a_class = fitted.layout.is_class_of_a_row(name, site.marks)
    return site.is_latent and not (IMPUTED in site.marks or is_a_class)


def _draw(
    fitted: FittedModel,
    samples: Mapping[str, np.ndarray],
    kept: list[str],
    grown: list[str],
    key: Array,
    model: Binding,
) -> tuple[dict[str, np.ndarray], Axes, BadIndex | None]:
    """The draws of the predicted sites, their plates, and any bad index on which one depends."""
    axes: Axes = {}
    latents: list[str] = []  # those that are drawn

    def one(values: Values, key: Array) -> Values:
        (of_latents, of_data), of_groups = jax.random.split(key), jax.random.fold_in(key, 2)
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

    draws = over_draws(one, fitted.layout, samples, key)
    if not draws:
        raise ModelError(
            "The model has no site besides its latents, so there is nothing to predict. Record "
            "what you want with numpyro.deterministic."
        )
    # With the drawn values held, a site's density shows any change in its parameters.
    first = take(as_given(fitted.layout, samples), 0)
    held = {name: first[name] for name in kept} | {name: draws[name][0] for name in latents}
    terms = Program.trace(
        lambda: terms_of(trace_drawn(model, jax.tree.map(jnp.asarray, held), key))
    )
    bad_index = bad_indices(terms, list(axes), model).get(0)
    return {name: draws[name] for name in axes}, axes, bad_index
