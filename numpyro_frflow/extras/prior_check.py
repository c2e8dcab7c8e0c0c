"""The prior and its predictions as an ArviZ result, before any fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..errors import refuse_tracers
from ..flow.arrays import Array, generator
from ..model.arguments import named_arrays
from ..model.data import Arguments
from ..options import sample_shape
from ..results import prior
from ..results.inference_data import assemble
from ..results.labels import Labels
from ..settings import Settings


def sample_prior(model: Callable, settings: Settings, key: Array, data: Arguments) -> Any:
    """The result of `FRFlow.sample_prior`."""
    refuse_tracers((key, data))
    generator(key)  # refuses what is no key
    layout, latents, replicas, observed = prior.simulate(model, data, settings.options, key)
    shapes = {name: own.shape[1:] for name, own in (latents | replicas).items()}
    labels = Labels.of(layout.axes, shapes, settings.coords, settings.dims)
    constants = settings.constants(named_arrays(model, data), layout, labels)
    shape = sample_shape(settings.options.num_samples)
    return assemble(
        {
            "prior": labels.dataset(latents, shape),
            "prior_predictive": labels.dataset(replicas, shape),
            "observed_data": labels.dataset(observed),
            "constant_data": constants.dataset(observed),
        }
    )
