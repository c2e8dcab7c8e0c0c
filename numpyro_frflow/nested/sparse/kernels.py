"""The loops of a sparse Cholesky factor and of its solves, on the vector back end.

Each is one `scan` over a list of indices, which is an argument. So the code is as short for any
graph, and one loop serves all four triangular operations.
"""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...compile.over_rows import over_rows
from ...flow.arrays import Array, namespace
from .elimination import Elimination, Products

_ROUNDING = 1e-13  # a pivot so far below its diagonal entry has no digit left
_IN_RANGE: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}  # the least code


class Substitution(NamedTuple):
    """x = row[before]; x[target] += sign * links[number] * x[source], in order; x[after]."""

    sign: Array
    before: Array
    steps: tuple[Array, ...]  # the targets, the sources and the numbers
    after: Array


class Kernels:
    """The compiled loops of one plan, whose unit triangle is L. P puts nodes in their order."""

    def __init__(self, plan: Elimination) -> None:
        size, (rows, columns) = len(plan.order), plan.links
        numbers = np.arange(len(rows), dtype=np.int32)
        core, same = np.arange(size - plan.core_size, size), np.arange(size, dtype=np.int32)
        self._plan = plan.order, plan.edge_slots, columns, core, plan.products

        def forward(sign: float, *steps: np.ndarray) -> Substitution:
            return Substitution(np.array(sign), plan.order, steps, same)

        def backward(sign: float, *steps: np.ndarray) -> Substitution:
            steps = tuple(own[::-1].copy() for own in steps)
            return Substitution(np.array(sign), same, steps, plan.positions)

        # Both go by their sources, so that no step waits for the one before.
        lower = rows, columns, numbers
        upper = tuple(own[np.argsort(rows)] for own in (columns, rows, numbers))
        self.lower_inverse, self.upper_inverse = forward(-1.0, *lower), backward(-1.0, *upper)
        self.upper, self.lower = forward(1.0, *upper), backward(1.0, *lower)

        row, edges, links = (np.empty((1, len(own))) for own in (same, plan.edge_slots, rows))
        self._eliminate = over_rows(_eliminated, self._plan, (row, edges))
        self._of_matrices = over_rows(_of_a_matrix, self.lower, (links, row))
        self._of_rows = over_rows(_of_a_row, (self.lower, links[0]), row)

    def eliminate(self, diagonal: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
        """For a batch: the pivots, the links of L, whether all were sound, and the core's diagonal.

        LAPACK's core is not eliminated, so its links are those of its Schur complement.
        """
        return self._eliminate(self._plan, (diagonal, edges))

    def substitute(
        self,
        operation: Substitution,
        links: Float[np.ndarray, "batch links"],
        rows: Float[np.ndarray, "batch rows n"],
    ) -> Float[np.ndarray, "batch rows n"]:
        """L^-1 P x, P' L'^-1 x, L' P x or P' L x, for each row x."""
        found = np.empty(rows.shape)
        if rows.shape[1] <= len(rows):  # the lanes take whichever are more
            for index in range(rows.shape[1]):
                found[:, index] = self._of_matrices(operation, (links, rows[:, index]))
        else:
            for index, own in enumerate(links):
                found[index] = self._of_rows((operation, own), rows[index])
        return found


_known = weakref.WeakKeyDictionary[Elimination, Kernels]()  # apart, so that a plan can be pickled


def kernels_of(plan: Elimination) -> Kernels:
    """Those of a plan that is not diagonal. The first call compiles."""
    if plan not in _known:
        _known[plan] = Kernels(plan)
    return _known[plan]


def sound_pivots(pivots: Array, diagonal: Array) -> tuple[Array, Array]:
    """The pivots, with the diagonal in place of those that are not sound, and which were."""
    xp = namespace(pivots)
    is_sound = pivots > _ROUNDING * xp.abs(diagonal)
    return xp.where(is_sound, pivots, positive(diagonal)), is_sound


def positive(diagonal: Array) -> Array:
    """The size of each entry, or one if it has none."""
    xp = namespace(diagonal)
    return xp.where(xp.isfinite(diagonal) & (diagonal != 0), xp.abs(diagonal), 1.0)


def _eliminated(plan: tuple, entries: tuple[Array, Array]) -> tuple[Array, ...]:
    (order, edge_slots, columns, core, products), (diagonal, edges) = plan, entries
    diagonal = _at(diagonal, order)

    def step(values: Array, run: Products) -> tuple[Array, None]:
        pivot = sound_pivots(_at(values, run.pivot), _at(diagonal, run.pivot))[0]
        change = _at(values, run.left) * (-1 / pivot) * _at(values, run.right)
        return values.at[run.target].add(change, **_IN_RANGE), None

    values = jnp.concatenate([diagonal, jnp.zeros(len(columns) + 1)])
    values = jax.lax.scan(step, values.at[edge_slots].add(edges, **_IN_RANGE), products)[0]
    pivots, is_sound = sound_pivots(values[: len(order)], diagonal)
    links = values[len(order) : -1] * _at(1 / pivots, columns)
    return pivots, links, is_sound.all(), _at(values, core)


def _of_a_matrix(operation: Substitution, links_and_row: tuple[Array, Array]) -> Array:
    links, row = links_and_row

    def step(x: Array, indices: tuple[Array, ...]) -> tuple[Array, None]:
        target, source, number = indices
        change = operation.sign * _at(links, number) * _at(x, source)
        return x.at[target].add(change, **_IN_RANGE), None

    return _at(jax.lax.scan(step, _at(row, operation.before), operation.steps)[0], operation.after)


def _of_a_row(operation_and_links: tuple[Substitution, Array], row: Array) -> Array:
    operation, links = operation_and_links
    return _of_a_matrix(operation, (links, row))


def _at(values: Array, indices: Array) -> Array:
    return values.at[indices].get(**_IN_RANGE)
