"""From a jaxpr to a graph. Each module has the rules of one family of primitives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ...jax_internals import (
    Jaxpr,
    Operation,
    arguments_of,
    interpreted,
    literal_in_float64,
    results_of,
)
from ..graph import ON_DATA, ON_POINTS, Function, Graph, Unsupported, computed_type
from ..views import Buffer, View
from . import algebra, control, elementwise, indexing, reductions, shapes
from .decompositions import decomposed
from .rule import Call

_RULES = {
    name: rule
    for family in (algebra, control, elementwise, indexing, reductions, shapes)
    for name, rule in family.RULES.items()
}


def lower(jaxpr: Jaxpr, data_types: Sequence[Any], num_shared: int) -> Function:
    """The graph of a jaxpr whose arguments are the data, the shared arrays, and a point's."""
    graph, avals, count = Graph(), arguments_of(jaxpr), len(data_types)

    def external(aval: Any, dtype: Any, depth: int, is_varying: bool) -> View:
        return View.of(Buffer(aval.size, dtype, depth, is_varying, is_external=True), aval.shape)

    def of_call(aval: Any, is_varying: bool) -> View:
        return external(aval, computed_type(aval.dtype), ON_POINTS, is_varying)

    data = [external(a, own, ON_DATA, False) for a, own in zip(avals, data_types, strict=False)]
    shared = [of_call(aval, False) for aval in avals[count : count + num_shared]]
    inputs = [of_call(aval, True) for aval in avals[count + num_shared :]]
    outputs = [of_call(aval, True) for aval in results_of(jaxpr)]
    # The caller's points lie row by row, and are read once, into lanes.
    arguments = [*data, *shared, *map(graph.copy, inputs)]
    results = _lower_jaxpr(graph, jaxpr, arguments, graph.constant(True))
    for output, result in zip(outputs, results, strict=True):
        graph.store(output, "copy", result)
    on_data, on_points = (scope.items for scope in graph.scopes)
    buffers = ([view.buffer for view in own] for own in (data, shared, inputs, outputs))
    return Function(on_data, on_points, graph.constants, *buffers)


def _lower_jaxpr(graph: Graph, jaxpr: Jaxpr, arguments: Sequence[View], active: View) -> list[View]:
    def as_views(values: Sequence[Any], avals: Sequence[Any]) -> list[View]:
        return [
            own if isinstance(own, View) else graph.constant(literal_in_float64(own, aval))
            for own, aval in zip(values, avals, strict=True)
        ]

    def apply(_: int, operation: Operation, operands: list[Any]) -> list[View]:
        call = Call(graph, operation, active, _lower_jaxpr)
        views = as_views(operands, operation.operands)
        if operation.is_call:
            return call.lower(*operation.as_call(*views))
        if operation.name not in _RULES:
            if (body := decomposed(operation)) is None:
                raise Unsupported(f"the primitive {operation.name}")
            return call.lower(body, views)
        for aval in operation.operands:
            computed_type(aval.dtype)
        expected = [(aval.shape, computed_type(aval.dtype)) for aval in operation.results]
        found = _RULES[operation.name](call, *views)
        results = [found] if isinstance(found, View) else found
        if [(view.shape, view.dtype) for view in results] != expected:
            raise Unsupported(f"this use of the primitive {operation.name}")
        return results

    return as_views(interpreted(jaxpr, arguments, apply), results_of(jaxpr))
