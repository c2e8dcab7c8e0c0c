"""Primitives that move elements to places known only at run time.

As in XLA, a window that would be read beyond its array is moved inside, and a scattered one is
dropped.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ..graph import ON_POINTS, Graph, Unsupported
from ..views import BOOL, Shape, View, Walk
from .rule import Call, Rule


def window(graph: Graph, x: View, starts: Mapping[int, View], shape: Shape) -> View:
    """The block of that shape in `x`, from a scalar start along some axes."""
    if x.lookups:
        x = graph.copy(x)
    view = x.walked(shape, [(axis, 1) for axis in range(len(shape))])
    for axis, start in starts.items():
        view = graph.looked_up(view, x, axis, start, shape[axis])
    return view


def element(graph: Graph, x: View, axis: int, index: View) -> View:
    """`x` at a scalar index along one axis, without that axis."""
    shape = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    return _settled(graph, window(graph, x, {axis: index}, shape)).without(axis)


def with_element(graph: Graph, x: View, axis: int, index: View, new: View) -> View:
    """`x` with `new` in the place of its `element`."""
    others = [own for own in range(len(x.shape)) if own != axis]
    shape = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    return _with_window(graph, x, {axis: index}, new.broadcast(shape, others))


def _with_window(graph: Graph, x: View, starts: Mapping[int, View], new: View) -> View:
    found = graph.copy(x, new, *starts.values())
    graph.store(window(graph, found, starts, new.shape), "copy", new)
    return found


def _settled(graph: Graph, view: View) -> View:
    """The view, or a copy where it is better read once and at once.

    Indices that vary are read lane by lane, and a late read of a loop's state would keep that from
    being updated in place.
    """
    is_slow = any(lookup.indices.is_varying for lookup in view.lookups)
    return graph.copy(view) if is_slow or view.buffer.depth > ON_POINTS else view


def _dynamic_slice(call: Call, x: View, *starts: View) -> View:
    return _settled(call.graph, window(call.graph, x, dict(enumerate(starts)), call.shape))


def _dynamic_update_slice(call: Call, x: View, new: View, *starts: View) -> View:
    return _with_window(call.graph, x, dict(enumerate(starts)), new)


def _windows(
    graph: Graph, x: View, indices: View, numbers: Sequence[Any], shape: Shape
) -> tuple[View, View]:
    """The elements of `x` that a gather reads or a scatter writes, and which of them lie inside.

    `numbers` are the dimension numbers of either, and `shape` is that of what is read or written.
    """
    window_axes, dropped, indexed, x_batch, index_batch = map(tuple, numbers)
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped + x_batch]
    walks: dict[int, Walk] = {new: (old, 1) for new, old in zip(window_axes, kept, strict=True)}
    walks |= {batch_axes[i]: (old, 1) for i, old in zip(index_batch, x_batch, strict=True)}
    widths = {old: shape[new] for new, old in zip(window_axes, kept, strict=True)}

    view = x.walked(shape, [walks.get(axis) for axis in range(len(shape))])
    is_inside, last = graph.constant(True), len(indices.shape) - 1
    for column, axis in enumerate(indexed):
        start = indices.part(last, column, 1).without(last).broadcast(shape, batch_axes)
        width = widths.get(axis, 1)
        if view.size and width > x.shape[axis]:
            raise Unsupported("an index into an empty axis")
        highest = min(max(x.shape[axis] - width, 0), np.iinfo(start.dtype).max)
        fits = graph.apply("and", graph.apply("le", 0, start), graph.apply("le", start, highest))
        view = graph.looked_up(view, x, axis, start, width)
        is_inside = graph.apply("and", is_inside, fits)
    return view, is_inside


def _gather(call: Call, x: View, indices: View) -> View:
    graph, params = call.graph, call.params
    source = graph.copy(x) if x.lookups else x
    view, is_inside = _windows(graph, source, indices, params["dimension_numbers"], call.shape)
    if params["mode"] == GatherScatterMode.FILL_OR_DROP:
        return graph.select(is_inside, view, graph.constant(params["fill_value"], view.dtype))
    return _settled(graph, view)


def _scatter(combination: str | None, call: Call, x: View, indices: View, updates: View) -> View:
    graph, found = call.graph, call.graph.new(x.shape, x.dtype, x, indices, updates)
    if combination is None and call.params["update_jaxpr"] is not None:
        raise Unsupported("a scatter that applies a function")
    numbers = call.params["dimension_numbers"]
    places, is_inside = _windows(graph, found, indices, numbers, updates.shape)
    if call.params["mode"] == GatherScatterMode.CLIP:
        is_inside = graph.constant(True)
    if combination == "add" and x.dtype != BOOL:
        graph.sum_of(found, x, [(places, graph.select(is_inside, updates, 0))])
        return found
    graph.store(found, "copy", x)
    if combination is None:
        graph.store(places, "select", is_inside, updates, places)
    else:
        neutral = graph.constant(neutral_element(combination, x.dtype), x.dtype)
        graph.store(places, combination, places, graph.select(is_inside, updates, neutral))
    return found


def neutral_element(operation: str, dtype: np.dtype) -> Any:
    """The value that a binary operation leaves any other unchanged by."""
    if operation in ("max", "min") and dtype != BOOL:
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return limits[operation == "min"]
    if operation == "and":
        return ~np.zeros((), dtype)
    return int(operation in ("mul", "min"))


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    **{
        f"scatter{joint}{name}": functools.partial(_scatter, name)
        for name in ("add", "sub", "mul", "max", "min")
        for joint in "-_"
    },
}
