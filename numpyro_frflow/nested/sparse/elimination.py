"""Plan the Cholesky factorisation of a sparse matrix, so that NumPy can do it in few calls.

Each level eliminates many nodes of low degree, no two of them neighbours. A chain of n nodes so
takes log n levels, as in cyclic reduction. What is left is the core, which goes to LAPACK: as a
dense matrix once the graph has filled in, or as a band if that is cheaper than further levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .graphs import Graph, degrees_of, independent_set, ranked, undirected

_FILLED = 6  # where every node touches this part of the rest, LAPACK is the quicker
_LOW_SHARE = 0.4  # of the nodes may go in a level; fewer give less fill, and more levels
# Measured nanoseconds for a factor and the six solves that go with it: of a level, of each of its
# pairs and links, and of a column of the core as a polynomial in its width.
_LEVEL_COST, _PAIR_COST, _LINK_COST = 10_000, 6, 45
_BAND_COST, _DENSE_COST = (0.03, 25, 150), (0.01, 5, 150)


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
    """The plan. A factor's values are its pivots in order of elimination, and then its links."""

    order: np.ndarray  # the nodes, as they are eliminated
    positions: np.ndarray  # its inverse
    edge_slots: np.ndarray  # of the given edges, among the values
    levels: tuple[Level, ...]
    core: slice
    core_width: int  # the entries in a row of its band, or of its square
    core_slots: np.ndarray  # of its diagonal and edges, among the values
    core_places: np.ndarray  # and in that band or square
    is_banded: bool
    num_values: int

    @classmethod
    def of(cls, edges: np.ndarray, size: int, max_pairs: int) -> Elimination:
        """The plan for a graph with those `edges`, (2, m).

        Raises `TooDense` before it lists more than `max_pairs` products.
        """
        rounds, core = _eliminate(undirected(edges, size), max_pairs)
        order = np.concatenate([*(each.nodes for each in rounds), core.nodes])
        positions, first = np.argsort(order), size - len(core.nodes)

        def keys_of(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.minimum(one, other) * size + np.maximum(one, other)

        fill = [keys_of(*positions[each.links]) for each in rounds]
        keys = np.sort(np.concatenate([*fill, keys_of(*(first + core.edges))]))

        def slots_of(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.where(one == other, one, size + np.searchsorted(keys, keys_of(one, other)))

        levels, nodes = [], slice(0, 0)
        for each in rounds:
            nodes = slice(nodes.stop, nodes.stop + len(each.nodes))
            start, stop = np.searchsorted(keys, [nodes.start * size, nodes.stop * size])
            columns, rows = np.divmod(keys[start:stop], size)
            left, right = _pairs(columns)
            by_column, by_row = Sums.by(columns), Sums.by(rows)
            by_target = Sums.by(slots_of(rows[left], rows[right]))
            links = slice(size + start, size + stop)
            levels.append(
                Level(nodes, links, columns, rows, by_column, by_row, left, right, by_target)
            )
        early, late = np.hstack([np.tile(np.arange(len(core.nodes)), (2, 1)), core.edges])
        return cls(
            order,
            positions,
            slots_of(*positions[edges]),
            tuple(levels),
            slice(first, size),
            core.width,
            slots_of(first + early, first + late),
            core.places(early, late),
            core.is_banded,
            size + len(keys),
        )

    @property
    def core_shape(self) -> tuple[int, int]:
        return self.core.stop - self.core.start, self.core_width

    @property
    def is_diagonal(self) -> bool:
        return not len(self.edge_slots)


class _Round(NamedTuple):
    nodes: np.ndarray
    links: np.ndarray  # a row of those nodes, and a row of their neighbours at that time


class _Core(NamedTuple):
    nodes: np.ndarray
    edges: np.ndarray  # two rows of positions in `nodes`, the earlier first
    is_banded: bool

    @classmethod
    def of(cls, graph: Graph, nodes: np.ndarray, is_banded: bool) -> _Core:
        order = reverse_cuthill_mckee(graph, True) if is_banded else np.arange(len(nodes))
        edges = np.argsort(order)[np.array(graph.nonzero())]
        return cls(nodes[order], edges[:, edges[0] < edges[1]], is_banded)

    @property
    def width(self) -> int:
        reach = int(np.diff(self.edges, axis=0).max(initial=0))
        return 1 + reach if self.is_banded else len(self.nodes)

    @property
    def cost(self) -> float:
        per_column = np.polyval(_BAND_COST if self.is_banded else _DENSE_COST, self.width)
        return len(self.nodes) * float(per_column)

    def places(self, early: np.ndarray, late: np.ndarray) -> np.ndarray:
        """The places of the entries between those positions, in its flattened band or square."""
        return early * self.width + late - early if self.is_banded else late * self.width + early


def _eliminate(graph: Graph, max_pairs: int) -> tuple[list[_Round], _Core]:
    """The levels, as far as they pay, and the core that they leave."""
    rounds: list[_Round] = []
    # Where it could stop: the cost, the levels before, and the core.
    ends: list[tuple[float, int, _Core]] = []
    remaining, pairs, cost = np.arange(graph.shape[0]), 0, 0
    while len(remaining):
        degrees = degrees_of(graph)
        if _FILLED * degrees.min() >= len(remaining):
            break
        band = _Core.of(graph, remaining, is_banded=True)
        if degrees.any() and len(remaining) * band.width <= max_pairs:
            ends.append((cost + band.cost, len(rounds), band))
        is_low = degrees <= np.quantile(degrees, _LOW_SHARE)
        gone = independent_set(graph, ranked(-degrees) * is_low)
        more_pairs = int(degrees[gone] @ (degrees[gone] + 1)) // 2
        pairs += more_pairs
        cost += _LEVEL_COST + _PAIR_COST * more_pairs + _LINK_COST * degrees[gone].sum()
        _check(pairs, max_pairs)
        links, kept = graph[gone][:, ~gone], remaining[~gone]
        own, others = links.nonzero()
        rounds.append(_Round(remaining[gone], np.stack([remaining[gone][own], kept[others]])))
        filled = graph[~gone][:, ~gone] + links.T @ links
        graph, remaining = undirected(filled.nonzero(), len(kept)), kept
    _check(pairs + len(remaining) ** 2, max_pairs)
    dense = _Core.of(graph, remaining, is_banded=False)
    _, count, core = min([*ends, (cost + dense.cost, len(rounds), dense)])
    return rounds[:count], core


def _check(pairs: int, max_pairs: int) -> None:
    if pairs > max_pairs:
        raise TooDense(f"its factor takes over {pairs:,} products, and the limit is {max_pairs:,}")


def _pairs(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link with itself and with each earlier one in its column. `columns` is sorted."""
    links = np.arange(len(columns))
    counts = links - np.searchsorted(columns, columns) + 1
    left = np.repeat(links, counts)
    return left, left - (np.arange(len(left)) - np.repeat(counts.cumsum() - counts, counts))
