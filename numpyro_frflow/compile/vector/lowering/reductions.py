"""Reductions, running reductions, and the searches that are made of them."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from ..graph import Graph, Mode, Unsupported
from ..views import INDEX, View
from .indexing import neutral_element
from .rule import Call, Rule

_MAX_SORTED = 128  # elements, since each is compared with all


def reduced(graph: Graph, operation: str, x: View, axes: Sequence[int]) -> View:
    """`x` with a binary operation applied along those axes."""
    if all(x.shape[axis] == 1 for axis in axes):
        return x.without(*axes)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    found = graph.new(tuple(x.shape[axis] for axis in kept), x.dtype, x)
    graph.fill(found, neutral_element(operation, x.dtype))
    total = found.broadcast(x.shape, kept)
    graph.store(total, operation, total, x, mode=Mode.ADD if operation == "add" else Mode.WRITE)
    return found


def _reduce(operation: str, call: Call, x: View) -> View:
    return reduced(call.graph, operation, x, call.params["axes"])


def _accumulate(operation: str, call: Call, x: View) -> View:
    graph, axis = call.graph, call.params["axis"]
    ordered = found = graph.new(x.shape, x.dtype, x)
    if not x.size:
        return found
    if call.params["reverse"]:
        x, ordered = x.reversed(axis), found.reversed(axis)
    rest = x.shape[axis] - 1
    graph.store(ordered.part(axis, 0, 1), "copy", x.part(axis, 0, 1))
    before, after = (ordered.part(axis, start, rest) for start in (0, 1))
    graph.store(after, operation, before, x.part(axis, 1, rest))
    return found


def _position_of_extreme(operation: str, call: Call, x: View) -> View:
    """The first position of the extreme, or of a NaN."""
    graph, (axis,) = call.graph, call.params["axes"]
    kept = [own for own in range(len(x.shape)) if own != axis]
    extreme = reduced(graph, operation, x, [axis]).broadcast(x.shape, kept)
    is_found = graph.apply("or", graph.apply("eq", x, extreme), graph.apply("ne", x, x))
    positions = graph.select(is_found, graph.positions(x.shape, axis), x.shape[axis])
    return graph.apply("copy", reduced(graph, "min", positions, [axis]), dtype=call.dtype)


def _sort(call: Call, *operands: View) -> list[View]:
    """A stable sort, by counting the elements that precede each. NaN comes last."""
    graph, axis, shape = call.graph, call.params["dimension"], call.shape
    if shape[axis] > _MAX_SORTED:
        raise Unsupported(f"a sort of over {_MAX_SORTED} elements")
    apply, rank, pairs = graph.apply, len(shape), (*shape, shape[axis])
    of_other = [rank if own == axis else own for own in range(rank)]
    precedes = apply("lt", graph.positions(pairs, rank), graph.positions(pairs, axis))
    for key in reversed(operands[: call.params["num_keys"]]):
        own, other = key.broadcast(pairs, range(rank)), key.broadcast(pairs, of_other)
        is_less, is_greater = (
            apply("or", apply("lt", a, b), apply("and", apply("eq", a, a), apply("ne", b, b)))
            for a, b in ((other, own), (own, other))
        )
        precedes = apply("or", is_less, apply("and", precedes, apply("not", is_greater)))
    ranks = reduced(graph, "add", apply("copy", precedes, dtype=INDEX), [rank])

    def placed(x: View) -> View:
        found = graph.new(shape, x.dtype, x, ranks)
        first = found.part(axis, 0, 1).broadcast(shape)
        graph.store(graph.looked_up(first, found, axis, ranks, 1), "copy", x)
        return found

    return [placed(x) for x in operands]


_OPERATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, own) for name, own in _OPERATIONS.items()},
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in ("and", "or", "xor")},
    **{f"cum{name}": functools.partial(_accumulate, own) for name, own in _OPERATIONS.items()},
    **{f"arg{name}": functools.partial(_position_of_extreme, name) for name in ("max", "min")},
    "cumlogsumexp": functools.partial(_accumulate, "logaddexp"),
    "sort": _sort,
}
