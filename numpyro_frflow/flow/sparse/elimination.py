"""Plan the Cholesky factorisation of a sparse matrix, so that NumPy can do it in few calls.

Each level eliminates many nodes of low degree, no two of them neighbours. A chain of n nodes so
takes log n levels, as in cyclic reduction. What is left when the graph has filled in is the core,
which goes to LAPACK.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array

from .graphs import Graph, degrees_of, independent_set, ranked, undirected

_FILLED = 6  # where every node touches this part of the rest, LAPACK is the quicker
_LOW_SHARE = 0.4  # of the nodes may go in a level; fewer give less fill, and more levels


class TooDense(ValueError):
    """Why a matrix cannot be treated as sparse, as a clause with the size."""


class Sums(NamedTuple):
    """Adds up the terms that have the same label."""

    labels: np.ndarray  # each once
    matrix: csr_array

    @classmethod
    def by(cls, labels: np.ndarray) -> Sums:
        distinct, places = np.unique(labels, return_inverse=True)
        ones = np.ones(len(labels)), (places, np.arange(len(labels)))
        return cls(distinct, csr_array(ones, shape=(len(distinct), len(labels))))

    def subtract(self, terms: np.ndarray, whole: np.ndarray) -> None:
        """Take each sum from the row of `whole` that its label names, in place."""
        if len(terms):
            rows = whole.take(self.labels, 0)  # far quicker than indexing
            rows -= (self.matrix @ terms.reshape(len(terms), -1)).reshape(rows.shape)
            whole[self.labels] = rows


class Level(NamedTuple):
    """Columns of the factor that do not depend on each other. A link is an entry below a pivot."""

    nodes: slice
    links: slice  # among the factor's values
    columns: np.ndarray  # of each link
    rows: np.ndarray
    by_column: Sums
    by_row: Sums
    left: np.ndarray  # with `right`, the pairs of links in one column
    right: np.ndarray
    by_target: Sums  # the value from which each pair's product is taken


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Elimination:
    """The factor's values are its pivots in the order of elimination, and then its links."""

    order: np.ndarray  # the nodes, as they are eliminated
    positions: np.ndarray  # its inverse
    edge_slots: np.ndarray  # of the given edges, among the values
    levels: tuple[Level, ...]
    core: slice
    core_slots: np.ndarray  # a square of them
    num_values: int

    @classmethod
    def of(cls, edges: np.ndarray, size: int, max_pairs: int) -> Elimination:
        """Raises `TooDense` before it lists more than `max_pairs` products."""
        stages, core = _eliminate(undirected(edges, size), max_pairs)
        order = np.concatenate([*(stage.nodes for stage in stages), core])
        positions, first = np.argsort(order), size - len(core)

        def keys_of(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.minimum(one, other) * size + np.maximum(one, other)

        fill = [keys_of(*positions[stage.links]) for stage in stages]
        keys = np.sort(
            np.concatenate([*fill, keys_of(*np.add(np.triu_indices(len(core), 1), first))])
        )

        def slots_of(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.where(one == other, one, size + np.searchsorted(keys, keys_of(one, other)))

        levels, nodes = [], slice(0, 0)
        for stage in stages:
            nodes = slice(nodes.stop, nodes.stop + len(stage.nodes))
            start, stop = np.searchsorted(keys, [nodes.start * size, nodes.stop * size])
            columns, rows = np.divmod(keys[start:stop], size)
            left, right = _pairs(columns)
            by_column, by_row = Sums.by(columns), Sums.by(rows)
            by_target = Sums.by(slots_of(rows[left], rows[right]))
            links = slice(size + start, size + stop)
            levels.append(
                Level(nodes, links, columns, rows, by_column, by_row, left, right, by_target)
            )
        return cls(
            order,
            positions,
            slots_of(*positions[edges]),
            tuple(levels),
            slice(first, size),
            slots_of(*np.mgrid[first:size, first:size]),
            size + len(keys),
        )

    @property
    def num_products(self) -> int:
        """Of one factorisation, outside the core."""
        return sum(len(level.left) for level in self.levels)

    @property
    def is_diagonal(self) -> bool:
        return not len(self.edge_slots)


class _Stage(NamedTuple):
    nodes: np.ndarray
    links: np.ndarray  # a row of those nodes, and a row of their neighbours at that time


def _eliminate(graph: Graph, max_pairs: int) -> tuple[list[_Stage], np.ndarray]:
    """The levels, and the nodes of the core."""
    stages, remaining, pairs = [], np.arange(graph.shape[0]), 0
    while len(remaining):
        degrees = degrees_of(graph)
        if _FILLED * degrees.min() >= len(remaining):
            break
        is_low = degrees <= np.quantile(degrees, _LOW_SHARE)
        gone = independent_set(graph, ranked(-degrees) * is_low)
        pairs += int(degrees[gone] @ (degrees[gone] + 1)) // 2
        _check(pairs, max_pairs)
        links, kept = graph[gone][:, ~gone], remaining[~gone]
        own, others = links.nonzero()
        stages.append(_Stage(remaining[gone], np.stack([remaining[gone][own], kept[others]])))
        filled = graph[~gone][:, ~gone] + links.T @ links
        graph, remaining = undirected(filled.nonzero(), len(kept)), kept
    _check(pairs + len(remaining) ** 2, max_pairs)
    return stages, remaining


def _check(pairs: int, max_pairs: int) -> None:
    if pairs > max_pairs:
        raise TooDense(f"its factor takes over {pairs:,} products, and the limit is {max_pairs:,}")


def _pairs(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link with itself and with each earlier one in its column. `columns` is sorted."""
    links = np.arange(len(columns))
    counts = links - np.searchsorted(columns, columns) + 1
    left = np.repeat(links, counts)
    return left, left - (np.arange(len(left)) - np.repeat(counts.cumsum() - counts, counts))
