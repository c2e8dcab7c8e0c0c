"""The shapes of a model's arguments, without their values.

A saved fit carries an outline, so that a model's sites can be checked before any data are seen.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .binding import Binding
from .data import Arguments, as_array, is_frame
from .program import tracing
from .replay import trace_anywhere
from .sites import Layout, Trace, read_layout

T = TypeVar("T")


def outline(data: Arguments) -> Any:
    """As JSON, or None if the model takes objects of other kinds."""

    def describe(value: Any) -> Any:
        if isinstance(value, int | str | None | np.integer):
            return value.item() if isinstance(value, np.integer) else value
        array = np.asarray(value) if isinstance(value, float | np.floating) else value
        array = array if isinstance(array, jax.Array) else as_array(array)
        if array is not None and isinstance(array.dtype, np.dtype) and not is_frame(value):
            return {"shape": list(array.shape), "dtype": array.dtype.name}
        if type(value) is dict and all(isinstance(name, str) for name in value):
            return {"dict": {name: describe(item) for name, item in value.items()}}
        if type(value) in (list, tuple):
            return {type(value).__name__: [describe(item) for item in value]}
        raise NotImplementedError

    try:
        return describe(data)
    except NotImplementedError:
        return None


def array_shapes(described: Any) -> list[tuple[int, ...]]:
    """Of the arrays in an outline, sorted. Scalars are left out."""
    if not isinstance(described, dict):
        return []
    if "shape" in described:
        return [tuple(described["shape"])] if described["shape"] else []
    (items,) = described.values()
    items = items.values() if isinstance(items, dict) else items
    return sorted(shape for item in items for shape in array_shapes(item))


def layout_from_outline(model: Callable, described: Any) -> Layout:
    """The model's layout on stand-ins of the described shapes, with nothing computed."""
    return read_abstractly(lambda: bound_to_outline(model, described), read_layout)


def read_abstractly(bind: Callable[[], Binding], read: Callable[[Trace], T]) -> T:
    """`read(trace)` of the model that `bind` gives, run on tracers. No tracer may be returned."""
    found = []
    with tracing():
        jax.eval_shape(lambda: found.append(read(trace_anywhere(bind()))))
    return found[0]


def bound_to_outline(model: Callable, described: Any) -> Binding:
    """With stand-ins of the described shapes for its arguments. Call it under a trace."""

    def rebuild(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "shape" in value:  # a tracer, which takes no memory and has no values to mislead
            return jnp.zeros(value["shape"], jax.dtypes.canonicalize_dtype(value["dtype"]))
        if "dict" in value:
            return {name: rebuild(item) for name, item in value["dict"].items()}
        ((kind, items),) = value.items()
        return (list if kind == "list" else tuple)(map(rebuild, items))

    return Binding(model, rebuild(described))
