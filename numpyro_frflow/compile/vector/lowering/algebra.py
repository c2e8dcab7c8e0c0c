"""Products, convolutions, Cholesky factors and triangular solves."""

from __future__ import annotations

import math

import jax
import numpy as np

from ..graph import Graph, Mode, Unsupported
from ..views import View, Walk
from .decompositions import eigenvalues
from .indexing import element, with_element
from .rule import Call, Rule
from .shapes import padded

# Sums in flight. A multiply-add takes four cycles, and a core starts two in each.
_BLOCK = 8
# Terms for each step along the longest axis. So few are unrolled, within the loop of what is
# computed next, and need no array between the two.
_FEW_TERMS = 12
_MANY_STEPS = 256  # along that axis, from which a matrix times a vector is blocked by tiling
_MAX_EIGENVALUES = 32  # beyond, LAPACK is faster than rotations


def _sum_of_products(graph: Graph, x: View, y: View, num_summed: int) -> View:
    """The sum of `x * y`, two views of one shape, over their last axes."""
    shape, rank = x.shape, len(x.shape) - num_summed
    if math.prod(shape[rank:]) == 1:
        return graph.apply("mul", x, y).without(*range(rank, len(shape)))
    found = graph.new(shape[:rank], x.dtype, x, y)
    # A block runs along an axis on which one factor stays the same, if possible the varying one.
    steady = sorted((x, y), key=lambda view: not view.is_varying)
    axes = [[a for a in range(rank) if own.distinct_shape[a] < shape[a]] for own in steady]
    is_tall = max(shape) > _MANY_STEPS and sum(n > 1 for n in shape) == 2
    if x.size <= _FEW_TERMS * max(shape) or is_tall or not any(axes):
        _add_products(graph, found, x, y, None)
        return found
    axis = max(axes[0] or axes[1], key=shape.__getitem__)
    x, y = (_in_float64(graph, view) for view in (x, y))
    count, rest = divmod(shape[axis], _BLOCK)
    for start, blocks, width in ((0, count, _BLOCK), (count * _BLOCK, 1, rest)):
        place, *factors = (_in_blocks(own, axis, start, blocks, width) for own in (found, x, y))
        sums = graph.new(place.shape, x.dtype, x, y)
        _add_products(graph, sums, factors[0], factors[1], axis)
        order = _blocked_order(len(place.shape), axis)
        graph.store(place, "copy", sums, mode=Mode.WRITE_PART, order=order)
    return found


def _add_products(graph: Graph, sums: View, x: View, y: View, blocked: int | None) -> None:
    """Store the sums over the axes that `sums` lacks."""
    orders = [None if blocked is None else _blocked_order(len(v.shape), blocked) for v in (sums, x)]
    graph.fill(sums, 0, order=orders[0])
    total = sums.broadcast(x.shape, range(len(sums.shape)))
    graph.store(total, "add_product", total, x, y, mode=Mode.ADD, order=orders[1])


def _in_blocks(x: View, axis: int, start: int, count: int, width: int) -> View:
    """The view with one axis split in two, `count` blocks of that width."""
    shape, walks = list(x.shape), [(own, 1) for own in range(len(x.shape))]
    shape[axis : axis + 1], walks[axis : axis + 1] = (count, width), ((axis, width), (axis, 1))
    return x.walked(shape, walks, [0] * axis + [start])


def _blocked_order(rank: int, axis: int) -> tuple[int, ...]:
    """The axes in their order, but for the one within a block, which comes last."""
    return (*range(axis + 1), *range(axis + 2, rank), axis + 1)


def _in_float64(graph: Graph, x: View) -> View:
    """The view, of a buffer that needs no conversion when it is read."""
    if x.buffer.dtype != np.float32:
        return x
    return x._replace(buffer=graph.apply("copy", View.of(x.buffer, (x.buffer.size,))).buffer)


def _dot_general(call: Call, x: View, y: View) -> View:
    summed, batch = call.params["dimension_numbers"]
    shape, first_free = (*call.shape, *(x.shape[axis] for axis in summed[0])), len(batch[0])
    factors = []
    for view, own_summed, own_batch in zip((x, y), summed, batch, strict=True):
        free = [axis for axis in range(len(view.shape)) if axis not in (*own_summed, *own_batch)]
        new = {old: place for place, old in enumerate(own_batch)}
        new |= {old: place for place, old in enumerate(free, first_free)}
        new |= {old: place for place, old in enumerate(own_summed, len(call.shape))}
        factors.append(call.converted(view).broadcast(shape, [new[old] for old in sorted(new)]))
        first_free += len(free)
    return _sum_of_products(call.graph, factors[0], factors[1], len(summed[0]))


def _convolve(call: Call, x: View, kernel: View) -> View:
    """A sum over (input feature, window), for each (batch, group, output feature, place)."""
    graph, params = call.graph, call.params
    x_axes, kernel_axes, result_axes = params["dimension_numbers"]
    x, kernel = call.converted(x), call.converted(kernel).transposed(kernel_axes)
    edges = zip(params["padding"], params["lhs_dilation"], strict=True)
    padding = [(0, 0, 0)] * 2 + [(*both, dilation - 1) for both, dilation in edges]
    x = padded(graph, x.transposed(x_axes), graph.constant(0, call.dtype), padding)

    batch, features, *places = (call.shape[axis] for axis in result_axes)
    groups = params["feature_group_count"] * params["batch_group_count"]
    shape = batch, groups, features // groups, *places, *kernel.shape[1:]
    of_group = (0, batch) if params["batch_group_count"] > 1 else (1, kernel.shape[1])
    x_walks: list[Walk] = [(0, 1), of_group, None, *enumerate(params["window_strides"], 2)]
    x_walks += [(1, 1), *enumerate(params["rhs_dilation"], 2)]
    kernel_walks: list[Walk] = [None, (0, features // groups), (0, 1), *[None] * len(places)]
    kernel_walks += [(axis, 1) for axis in range(1, len(kernel.shape))]
    factors = x.walked(shape, x_walks), kernel.walked(shape, kernel_walks)
    found = _sum_of_products(graph, *factors, len(kernel.shape) - 1)
    return graph.reshape(found, (batch, features, *places)).transposed(
        np.argsort(result_axes).tolist()
    )


def _less_earlier_rows(graph: Graph, start: View, weights: View, rows: View, i: View) -> View:
    """`start - sum(weights[..., k] * rows[..., k, :] for k in range(i))`."""
    axis = len(weights.shape) - 1

    def subtract(k: View, state: list[View]) -> list[View]:
        weight = element(graph, weights, axis, k).broadcast(start.shape, range(axis))
        product = graph.apply("mul", weight, element(graph, rows, axis, k))
        return [graph.apply("sub", state[0], product)]

    return graph.count(i, [start], subtract, weights.shape[axis] // 2)[0]


def _swapped(x: View) -> View:
    rank = len(x.shape)
    return x.transposed([*range(rank - 2), rank - 1, rank - 2])


def _cholesky(call: Call, a: View) -> View:
    """The lower factor, column by column. As in JAX, it is all NaN if there is none."""
    graph, axis, size = call.graph, len(a.shape) - 2, a.shape[-1]
    if not a.size:
        return a

    def add_column(j: View, state: list[View]) -> list[View]:
        columns, is_definite = state
        start, row = element(graph, a, axis + 1, j), element(graph, columns, axis + 1, j)
        column = _less_earlier_rows(graph, start, row, columns, j)
        pivot = element(graph, column, axis, j)
        inverse = graph.apply("div", 1, graph.apply("sqrt", pivot))
        column = graph.apply("mul", column, inverse.broadcast(column.shape, range(axis)))
        column = graph.select(graph.apply("le", j, graph.positions(column.shape, axis)), column, 0)
        is_definite = graph.apply("and", is_definite, graph.apply("lt", 0, pivot))
        return [with_element(graph, columns, axis, j, column), is_definite]

    initial = graph.constant(0.0).broadcast(a.shape), graph.constant(True).broadcast(a.shape[:-2])
    columns, is_definite = graph.count(size, initial, add_column, size)
    return graph.select(is_definite.broadcast(a.shape, range(axis)), _swapped(columns), np.nan)


def _triangular_solve(call: Call, a: View, b: View) -> View:
    """Each form is turned into L X = B, and solved by forward substitution."""
    graph, params, axis = call.graph, call.params, len(a.shape) - 2
    if not b.size:
        return b
    is_swapped = params["transpose_a"] == params["left_side"]
    a, b = _swapped(a) if is_swapped else a, b if params["left_side"] else _swapped(b)
    is_upper = params["lower"] == is_swapped
    if is_upper:
        a, b = a.reversed(axis).reversed(axis + 1), b.reversed(axis)

    def add_row(i: View, state: list[View]) -> list[View]:
        weights = element(graph, a, axis, i)
        row = _less_earlier_rows(graph, element(graph, b, axis, i), weights, state[0], i)
        if not params["unit_diagonal"]:
            inverse = graph.apply("div", 1, element(graph, weights, axis, i))
            row = graph.apply("mul", row, inverse.broadcast(row.shape, range(axis)))
        return [with_element(graph, state[0], axis, i, row)]

    (x,) = graph.count(a.shape[-1], [graph.constant(0.0).broadcast(b.shape)], add_row, a.shape[-1])
    x = x.reversed(axis) if is_upper else x
    return x if params["left_side"] else _swapped(x)


def _eigh(call: Call, a: View) -> list[View]:
    """The eigenvalues alone, by which NumPyro checks a covariance. Vectors would differ in sign."""
    graph, axis = call.graph, len(a.shape) - 2
    if a.shape[-1] > _MAX_EIGENVALUES:
        raise Unsupported(f"eigh on over {_MAX_EIGENVALUES} rows")
    is_given = graph.apply("le", *(graph.positions(a.shape, own) for own in (axis + 1, axis)))
    whole = graph.select(is_given, *(a, _swapped(a))[:: 1 if call.params["lower"] else -1])
    (values,) = call.lower(jax.make_jaxpr(eigenvalues)(*call.operation.operands), [whole])
    return [graph.uncovered("the eigenvectors of eigh", a), values]


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "conv_general_dilated": _convolve,
    "dot_general": _dot_general,
    "eigh": _eigh,
    "triangular_solve": _triangular_solve,
}
