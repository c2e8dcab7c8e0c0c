"""Compute something of the fitted model at each draw, a few draws at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..compile.batched import Batched
from ..compile.devices import Placement
from ..compile.program import Program
from ..flow.arrays import Array, count_rows
from ..memory import require_memory
from ..model.sites import Layout

Values = dict[str, Array]  # of the latent sites, as the model takes them


def over_draws(
    function: Callable[[Values, Array], Any],
    layout: Layout,
    samples: Mapping[str, np.ndarray],
    key: Array | None = None,
) -> Any:
    """`function(values, key)` stacked over the draws, each with a key of its own."""
    key = jax.random.key(0) if key is None else key
    return over_rows(function, as_given(layout, samples), len(samples[layout.sampled[0]]), key)


def as_given(layout: Layout, samples: Mapping[str, np.ndarray]) -> Values:
    """The draws of the latent sites, with those of a reversed `scan` in the order of its steps."""
    latents = {name: samples[name] for name in layout.sampled}
    return latents | {name: samples[name][:, ::-1] for name in layout.backwards}


def over_keys(function: Callable[[Array], Any], count: int, key: Array) -> Any:
    """`function(key)` stacked over so many keys."""
    return over_rows(lambda _, own: function(own), {}, count, key)


def over_rows(
    function: Callable[[Values, Array], Any], values: Values, count: int, key: Array
) -> Any:
    """`function(values, key)` stacked over the `count` rows of `values`."""
    keys = jax.random.split(key, count)
    kind = jax.random.key_impl(keys)
    columns = values, np.asarray(jax.random.key_data(keys))

    def of_row(values: Values, seed: Array) -> Any:
        return function(values, jax.random.wrap_key_data(seed, impl=kind))

    return compile_by_row(of_row, *columns)(*columns)


def compile_by_row(function: Callable, *columns: Any, **options: Any) -> Callable:
    """`function` of one row, stacked over pytrees like `columns`. `options` are for `Batched`."""
    rows, count = jax.tree.map(_row_of, columns), count_rows(columns)
    program = Program.trace(function, *rows)
    needed = count * sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(program.shapes))
    require_memory(needed, f"A group of {count:,} draws", "Lower num_samples, or use fewer rows.")
    here = Placement()
    operands, shapes = here.put_operands(program.operands), tuple(jax.tree.leaves(rows))
    if any(own.dtype == np.float64 for own in jax.tree.leaves(columns)):
        options["is_wide"] = True  # float32 could not resolve those draws
    batched = Batched(program.fingerprint, program, operands, shapes, program.cost, here, **options)
    return lambda *columns: batched(*jax.tree.leaves(columns))


def _row_of(column: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(column.shape[1:], jax.dtypes.canonicalize_dtype(column.dtype))
