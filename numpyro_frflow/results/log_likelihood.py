"""The pointwise log likelihood after the fit, at as many draws as there is room for."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any

import numpy as np

from ..compile.constrain import SiteValues
from ..compile.traced import draws_with_log_likelihood, point_shape
from ..flow.arrays import evenly, take
from ..memory import require_memory
from ..model.outputs import log_likelihood_at, masks_of
from ..model.replay import trace_given
from . import inference_data
from .labels import Labels
from .last_fit import FittedModel
from .over_draws import over_draws

_MIN_DRAWS = 100  # unless asked for; with fewer, Pareto k says next to nothing


def add_to(
    result: Any,
    fitted: FittedModel,
    samples: dict[str, np.ndarray],
    labels: Labels,
    shape: tuple[int, int],
    num_draws: int | None,
) -> Any:
    """`result` at the draws of the group, which is added to it.

    ArviZ takes the posterior's ESS for that of the log likelihood, so their draws must match.
    """
    (chains, length), places = shape, _choose_draws(fitted, shape, num_draws)
    chosen = (length * np.arange(chains)[:, None] + places).ravel()
    fitted.check_data()
    values = evaluate(fitted, {name: samples[name][chosen] for name in fitted.layout.sampled})
    draws = result.posterior["draw"].values[places]
    labels = dataclasses.replace(labels, coords=labels.coords | {"draw": draws})
    dataset = inference_data.log_likelihood(labels, values, (chains, len(places)))
    inference_data.add_group(result, "log_likelihood", dataset)
    return result if len(places) == length else inference_data.thinned(result, places, length)


def _choose_draws(fitted: FittedModel, shape: tuple[int, int], num_draws: int | None) -> np.ndarray:
    """The places of the chosen draws within each chain. `shape` is that of all draws."""
    (chains, length), size = shape, fitted.num_observations
    if not fitted.layout.scored:
        raise ValueError("The model has no observed site and no factor, so it has no likelihood.")
    if num_draws is None:
        num_draws = min(chains * length, draws_with_log_likelihood(size))
        if num_draws < min(chains * length, _MIN_DRAWS):
            raise ValueError(
                f"With {size:,} observations there is room for only {num_draws} draws, and LOO "
                f"needs {_MIN_DRAWS} or more. Pass num_draws to allow more values."
            )
    if not (isinstance(num_draws, numbers.Integral) and chains <= num_draws <= chains * length):
        raise ValueError(
            f"num_draws must be an integer from {chains} to {chains * length}; got {num_draws!r}."
        )
    needed = int(num_draws) * size * point_shape().dtype.itemsize
    require_memory(needed, f"A log likelihood of {num_draws:,} draws", "Lower num_draws.")
    return evenly(num_draws // chains, length)


def evaluate(fitted: FittedModel, samples: dict[str, np.ndarray]) -> SiteValues:
    """The log likelihood at each of `samples`, with its masks and its conditions."""
    model, layout = fitted.binding, fitted.layout
    found, conditions = over_draws(
        lambda z, _: log_likelihood_at(model, layout, z), layout, samples
    )
    first = take(samples, slice(1))
    masks = over_draws(lambda z, _: masks_of(trace_given(model, z), layout), layout, first)
    return SiteValues({}, found, {}, take(masks, 0), conditions)
