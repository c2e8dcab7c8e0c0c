"""Elementwise primitives. Most are operations of the graph under the same name."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..code.operations import NAMED_AS_IN_JAX
from ..graph import Graph, Unsupported
from ..views import BOOL, FLOAT, View
from .rule import Call, Rule

_MAX_INTEGER_POWER = 64


def _as(operation: str) -> Rule:
    return lambda call, *operands: call.graph.apply(operation, *operands, dtype=call.dtype)


def _multiply(call: Call, x: View, y: View) -> View:
    return call.graph.apply("mul", call.converted(x), call.converted(y))


def _divide(call: Call, x: View, y: View) -> View:
    """A divisor that serves many quotients is inverted once, as in XLA.

    Quotients of data are exact, since a model may take their floor.
    """
    is_reused = math.prod(y.distinct_shape) < x.size or y.buffer.depth < x.buffer.depth
    if x.dtype == FLOAT and is_reused and (x.is_varying or y.is_varying):
        return call.graph.apply("mul", x, call.graph.apply("div", 1, y))
    return call.graph.apply("div", x, y)


def _add_cotangents(call: Call, x: View, y: View) -> View:
    """The gradient of a slice or a gather is mostly zeros, so only its terms are added."""
    graph = call.graph
    for dense, sparse in ((x, y), (y, x)):
        if sparse.is_whole and (terms := graph.terms.get(sparse.buffer)):
            total = graph.new(call.shape, call.dtype, x, y)
            moved = [(place._replace(buffer=total.buffer), values) for place, values in terms]
            graph.sum_of(total, dense, moved)
            return total
    return graph.apply("add", x, y)


def _integer_power(graph: Graph, x: View, n: int) -> View:
    if n < 0:
        return graph.apply("div", 1, _integer_power(graph, x, -n))
    if n < 2:
        return x if n else graph.constant(1, x.dtype).broadcast(x.shape)
    half = _integer_power(graph, x, n // 2)
    square = graph.apply("mul", half, half)
    return graph.apply("mul", square, x) if n % 2 else square


def _power(call: Call, x: View, y: View) -> View:
    known = y.buffer.literal
    if known is not None and abs(float(known)) <= _MAX_INTEGER_POWER and float(known).is_integer():
        return _integer_power(call.graph, x, int(known)).broadcast(call.shape)
    return call.graph.apply("pow", x, call.converted(y))


def select_case(graph: Graph, which: View, *cases: View) -> View:
    """`cases[which]`. An integer beyond them chooses the nearest."""
    if which.dtype == BOOL:
        return graph.select(which, cases[-1], cases[0])
    found = cases[0]
    for number, case in enumerate(cases[1:], 1):
        found = graph.select(graph.apply("le", number, which), case, found)
    return found


def _polynomial(call: Call, x: View, *coefficients: View) -> View:
    def horner(total: View, coefficient: View) -> View:
        return call.graph.apply("add", call.graph.apply("mul", total, x), coefficient)

    return functools.reduce(horner, reversed(coefficients)).broadcast(call.shape)


def _bitcast(call: Call, x: View) -> View:
    """The bits of a float are those that it has in the jaxpr's own precision."""
    old, new = call.operation.operands[0].dtype, call.operation.results[0].dtype
    if old.itemsize != new.itemsize:
        raise Unsupported("a bitcast between types of two sizes")
    if (old.kind == "f") == (new.kind == "f"):
        return call.converted(x)
    return call.graph.apply("bitcast", x, dtype=call.dtype)


def _next_after(call: Call, x: View, y: View) -> View:
    is_single = call.operation.results[0].dtype == np.float32
    return call.graph.apply("nextafterf" if is_single else "nextafter", x, y)


def _round(call: Call, x: View) -> View:
    return call.graph.apply("roundeven" if call.params["rounding_method"] else "round", x)


def _multiply_add(call: Call, x: View, y: View, z: View) -> View:
    return call.graph.apply("add", call.graph.apply("mul", x, y), z)


def _one_minus_square(call: Call, x: View) -> View:
    apply = call.graph.apply
    return apply("mul", apply("sub", 1, x), apply("add", 1, x))


RULES: dict[str, Rule] = {
    **{name: _as(name) for name in NAMED_AS_IN_JAX},
    "add_any": _add_cotangents,
    "bitcast_convert_type": _bitcast,
    "clamp": lambda c, low, x, high: c.graph.apply("min", c.graph.apply("max", x, low), high),
    "convert_element_type": Call.converted,
    "div": _divide,
    "fmuladd": _multiply_add,
    "ge": lambda call, x, y: call.graph.apply("le", y, x),
    "gt": lambda call, x, y: call.graph.apply("lt", y, x),
    "integer_pow": lambda call, x: _integer_power(call.graph, x, call.params["y"]),
    "is_finite": lambda call, x: call.graph.apply("lt", call.graph.apply("abs", x), math.inf),
    "mul": _multiply,
    "nextafter": _next_after,
    "one_minus_square": _one_minus_square,
    "polynomial": _polynomial,
    "pow": _power,
    "round": _round,
    "rsqrt": lambda call, x: call.graph.apply("div", 1, call.graph.apply("sqrt", x)),
    "select_n": lambda call, *operands: select_case(call.graph, *operands),
    "square": lambda call, x: call.graph.apply("mul", x, x),
}
