"""Primitives that move elements to places known at compile time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from ..graph import Graph, Mode
from ..views import BOOL, View
from .rule import Call, Rule


def _reshape(call: Call, x: View) -> View:
    axes = call.params["dimensions"]
    return call.graph.reshape(x if axes is None else x.transposed(axes), call.shape)


def _slice(call: Call, x: View) -> View:
    steps = call.params["strides"] or [1] * len(x.shape)
    walks = [(axis, int(step)) for axis, step in enumerate(steps)]
    return x.walked(call.shape, walks, [int(start) for start in call.params["start_indices"]])


def _reverse(call: Call, x: View) -> View:
    for axis in call.params["dimensions"]:
        x = x.reversed(axis)
    return x


def _tile(call: Call, x: View) -> View:
    pairs = zip(call.params["reps"], x.shape, strict=True)
    wide = x.broadcast([n for pair in pairs for n in pair], range(1, 2 * len(x.shape), 2))
    return call.graph.reshape(wide, call.shape)


def _parts(x: View, axis: int, sizes: Sequence[int]) -> list[View]:
    starts = itertools.accumulate(sizes, initial=0)
    return [x.part(axis, int(start), int(n)) for start, n in zip(starts, sizes, strict=False)]


def _unstack(call: Call, x: View) -> list[View]:
    axis = call.params["axis"]
    return [x.part(axis, start, 1).without(axis) for start in range(x.shape[axis])]


def _concatenate(call: Call, *pieces: View) -> View:
    axis, joined = call.params["dimension"], call.graph.new(call.shape, call.dtype, *pieces)
    places = _parts(joined, axis, [piece.shape[axis] for piece in pieces])
    return _joined(call.graph, joined, places, pieces)


def _stack(call: Call, *pieces: View) -> View:
    joined = call.graph.new(call.shape, call.dtype, *pieces)
    return _joined(call.graph, joined, _unstack(call, joined), pieces)


def _joined(graph: Graph, joined: View, places: Sequence[View], pieces: Sequence[View]) -> View:
    for place, piece in zip(places, pieces, strict=True):
        graph.store(place, "copy", piece, mode=Mode.WRITE_PART)
    return joined


def padded(graph: Graph, x: View, value: View, padding: Sequence[Sequence[int]]) -> View:
    """`x` with (low, high, interior) elements of `value` along each axis. An edge may be cut."""
    widths = [(int(low), int(high), int(interior) + 1) for low, high, interior in padding]
    shape = tuple(
        low + high + max((n - 1) * step + 1, 0)
        for n, (low, high, step) in zip(x.shape, widths, strict=True)
    )
    if all(width == (0, 0, 1) for width in widths):
        return x
    place = found = graph.new(shape, x.dtype, x, value)
    for axis, (low, _, step) in enumerate(widths):
        first = max(0, -(low // step))
        count = max(0, min(x.shape[axis], -((low - shape[axis]) // step)) - first)
        x, place = x.part(axis, first, count), place.part(axis, low + first * step, count, step)
    if value.buffer.literal == 0 and x.dtype != BOOL:
        graph.sum_of(found, value, [(place, x)])
    else:
        graph.store(found, "copy", value)
        graph.store(place, "copy", x)
    return found


def _zeros(call: Call) -> View:
    return call.zeros(call.operation.results[0])


def _unchanged(_: Call, *operands: View) -> list[View]:
    return list(operands)


RULES: dict[str, Rule] = {
    **dict.fromkeys(("copy", "device_put", "name", "optimization_barrier"), _unchanged),
    "broadcast_in_dim": lambda c, x: x.broadcast(c.shape, c.params["broadcast_dimensions"]),
    "concatenate": _concatenate,
    "empty": _zeros,
    "empty2": _zeros,
    "iota": lambda call: call.graph.positions(call.shape, call.params["dimension"], call.dtype),
    "pad": lambda call, x, value: padded(call.graph, x, value, call.params["padding_config"]),
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": lambda call, x: _parts(x, call.params["axis"], call.params["sizes"]),
    "squeeze": lambda call, x: x.without(*call.params["dimensions"]),
    "stack": _stack,
    "stop_gradient": _unchanged,
    "tile": _tile,
    "transpose": lambda call, x: x.transposed(call.params["permutation"]),
    "unstack": _unstack,
}
