"""Starts that the user has given, which join the search's own and do not replace them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..compile.loops import FEW_ITERATIONS
from ..flow.arrays import Array
from .batched import for_few_calls
from .sites import Layout
from .traced import TracedModel, trace_starts

_FROM_A_STRATEGY = 4  # one for each of the usual number of chains
_BOX_RADIUS = 2.0  # of the sites that a start leaves out, as in NumPyro's init_to_uniform


class GivenStarts(NamedTuple):
    values: tuple[Mapping[str, Array], ...] = ()  # of some or all latents, unconstrained
    strategy: Callable | None = None  # one of NumPyro's
    must_be_finite: bool = False  # the density, at the first of the values

    def added_to(self, traced: TracedModel) -> TracedModel:
        """The same model with these starts. Raises `ValueError` for a wrong name or shape."""
        if not self.values and self.strategy is None:
            return traced
        rng = np.random.default_rng(0)  # they are the user's, and need not vary with the key
        rows = [_flattened(own, traced.layout) for own in self.values]
        if self.strategy is not None:
            program = trace_starts(traced.binding, traced.layout, rng, self.strategy)
            index = jax.ShapeDtypeStruct((), np.uint32)
            draw = for_few_calls(program, index, max_iterations=FEW_ITERATIONS)
            rows += list(np.unique(draw(np.arange(_FROM_A_STRATEGY)), axis=0))
        points = np.array(rows, float)
        box = rng.uniform(-_BOX_RADIUS, _BOX_RADIUS, points.shape)
        return dataclasses.replace(traced, given_starts=np.where(np.isnan(points), box, points))


def _flattened(values: Mapping[str, Array], layout: Layout) -> Float[np.ndarray, " d"]:
    """With NaN for each site that is left out."""
    point, latents = np.full(layout.dim, np.nan), {own.name: own for own in layout.latents}
    for name, value in values.items():
        if name not in latents:
            raise ValueError(
                f"A start is given for '{name}', which is none of the continuous latent sites "
                f"{list(latents)}."
            )
        if np.shape(value) != latents[name].shape:
            raise ValueError(
                f"The start of site '{name}' has the shape {np.shape(value)}. Give its "
                f"unconstrained value, of shape {latents[name].shape}."
            )
        if latents[name].support.kind == "circular" and not layout.is_bare:
            value = np.pi * np.tanh(np.asarray(value) / 2)  # NumPyro's own map to the circle
        point[layout.slices[name]] = latents[name].flatten(np.asarray(value))
    return point
