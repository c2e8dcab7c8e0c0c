"""Trace a model with its data, in the most general way that the model allows."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from ..threads import process_state
from . import replay
from .data import clean, is_traceable, leaves, map_leaves, with_arrays
from .program import Program
from .sites import Layout

MAX_LOG_LIKELIHOOD_VALUES = 100_000_000


@dataclass(frozen=True)
class Binding:
    """One way to hand the data to the model."""

    model: Callable
    data: tuple[tuple, dict[str, Any]]
    abstract: bool  # the arrays are traced
    eager: bool = False  # JAX computes on the data at once, so that the model may branch on them

    @property
    def arrays(self) -> list[Array]:
        found = filter(is_traceable, leaves(self.data)) if self.abstract else ()
        return [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in found]

    def bind(self, arrays: list[Array] | None = None) -> replay.Bound:
        args, kwargs = with_arrays(self.data, iter(arrays)) if arrays else self.data

        def bound() -> None:
            with jax.ensure_compile_time_eval() if self.eager else contextlib.nullcontext():
                self.model(*args, **kwargs)

        return bound


@dataclass(frozen=True)
class TracedModel:
    binding: Binding
    layout: Layout
    starts: Program  # of an index below `replay.NUM_PRIOR_DRAWS`
    outputs: Program  # of a point and a seed

    @property
    def num_observations(self) -> int:
        return sum(shape.size for shape in self.outputs.shapes.log_likelihood.values())

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each site in the posterior and each observed one, in model order."""
        shapes = self.outputs.shapes
        found = shapes.log_likelihood | shapes.posterior
        for name, data in shapes.observed.items():
            found[name] = data if data.size >= found[name].size else found[name]
        return {name: found[name].shape for name in self.layout.axes if name in found}

    def keeps_log_likelihood(self, num_draws: int) -> bool:
        return self.num_observations * num_draws <= MAX_LOG_LIKELIHOOD_VALUES


def point_shape(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def seed_shape(*batch: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*batch, 2), np.uint32)


def bindings(model: Callable, args: tuple, kwargs: dict[str, Any]) -> Iterator[Binding]:
    cleaned = map_leaves(clean, (args, kwargs))
    yield Binding(model, cleaned, abstract=True)
    yield Binding(model, cleaned, abstract=False)
    yield Binding(model, cleaned, abstract=False, eager=True)
    yield Binding(model, (args, kwargs), abstract=False)


def trace_model(
    model: Callable,
    args: tuple,
    kwargs: dict[str, Any],
    rng: np.random.Generator,
    init_strategy: Callable | None = None,
) -> TracedModel:
    seed, errors, fallback = rng.integers(1 << 63), [], None
    for binding in bindings(model, args, kwargs):
        try:
            with process_state, warnings.catch_warnings():
                # What NumPyro warns of here, data outside a support, is explained as an error.
                warnings.filterwarnings("ignore", "Out-of-support values")
                traced = trace_binding(binding, np.random.default_rng(seed), init_strategy)
        except ModelError:
            raise
        except Exception as error:
            errors.append(error)
            continue
        # A traced mask hides which observations are missing, which costs a coordinate for each.
        if all(z.free is not None for z in traced.layout.latents if z.name.endswith("_unobserved")):
            return traced
        fallback = fallback or traced
    if fallback is None:
        raise errors[1]  # on plain arrays, so it reads as it would anywhere else
    return fallback


def trace_binding(
    binding: Binding, rng: np.random.Generator, init_strategy: Callable | None
) -> TracedModel:
    found: list[Layout] = []

    def start(arrays: list[Array], index: Array) -> Array:
        layout, point = replay.survey(binding.bind(arrays), index, rng, init_strategy)
        found.append(layout)
        return point

    arrays = binding.arrays
    starts = Program.trace(start, arrays, jax.ShapeDtypeStruct((), np.uint32))
    (layout,) = found
    function = partial(_outputs, binding, layout)
    outputs = Program.trace(function, arrays, point_shape(layout.dim), seed_shape())
    return TracedModel(binding, layout, starts.only(lambda point: point), outputs)


def _outputs(
    binding: Binding, layout: Layout, arrays: list[Array], x: Array, seed: Array
) -> replay.Outputs:
    return replay.evaluate(binding.bind(arrays), layout, x, seed)
