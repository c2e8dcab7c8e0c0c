"""Plan the Cholesky factorisation of a sparse matrix, as a flat list of its products.

The order is by minimum degree, with many nodes in a round, no two of them neighbours (Liu, 1985).
What is left is the core: a dense matrix once the graph has filled in, or a band if that takes fewer
products than further rounds. A large dense core is left to LAPACK.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .graphs import Graph, degrees_of, independent_set, ranked, undirected

_MAX_LISTED_CORE = 200  # nodes; LAPACK is the quicker for a dense one of more
# The rounds end where every node touches this part of the rest: in a listed core, and in LAPACK's.
_FILLED, _FILLED_FOR_LAPACK = 2, 6
_LOW_SHARE = 0.1  # of the nodes may go in a round; more give more fill, and fewer more rounds
_RUN = 8  # products, which share one division by their pivot


class TooDense(ValueError):
    """Why a matrix cannot be treated as sparse, as a clause with the size."""


class Products(NamedTuple):
    """In order, `values[target] -= values[left] * values[right] / values[pivot]`.

    Each run lies in one column. It is filled up with a spare value, which comes after the last.
    """

    pivot: Int[np.ndarray, " runs"]
    target: Int[np.ndarray, "runs run"]
    left: Int[np.ndarray, "runs run"]
    right: Int[np.ndarray, "runs run"]


class Links(NamedTuple):
    """The entries below the diagonal, by column."""

    rows: np.ndarray
    columns: np.ndarray


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Elimination:
    """The plan. A factor's values are its pivots in order of elimination, and then its links."""

    order: np.ndarray  # the nodes, as they are eliminated
    positions: np.ndarray  # its inverse
    edge_slots: np.ndarray  # of the given edges, among the values
    links: Links
    products: Products
    core_size: int  # of LAPACK's, whose pivots and links come last

    @classmethod
    def of(cls, edges: np.ndarray, size: int, max_pairs: int) -> Elimination:
        """The plan for a graph with those `edges`, (2, m).

        Raises `TooDense` before it lists more than `max_pairs` products.
        """
        rounds, core = _eliminate(undirected(edges, size), max_pairs)
        order = np.concatenate([*(each.nodes for each in rounds), core.nodes]).astype(np.int32)
        positions, first = np.argsort(order).astype(np.int32), size - len(core.nodes)

        def keys_of(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.minimum(one, other).astype(int) * size + np.maximum(one, other)

        fill = [keys_of(*positions[each.links]) for each in rounds]
        keys = np.sort(np.concatenate([*fill, keys_of(*(first + core.links))]))

        def slots_of(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.where(one == other, one, size + np.searchsorted(keys, keys_of(one, other)))

        columns, rows = (own.astype(np.int32) for own in np.divmod(keys, max(size, 1)))
        core_size = len(core.nodes) * core.is_for_lapack
        left, right = _pairs(columns[columns < size - core_size])
        slots = slots_of(rows[left], rows[right]), size + left, size + right
        products = _in_runs(columns[left], slots, spare=size + len(keys))
        links = Links(rows, columns)
        return cls(order, positions, slots_of(*positions[edges]), links, products, core_size)

    @property
    def num_values(self) -> int:
        return len(self.order) + len(self.links.rows)

    @property
    def is_diagonal(self) -> bool:
        return not len(self.edge_slots)


class _Round(NamedTuple):
    nodes: np.ndarray
    links: np.ndarray  # a row of those nodes, and a row of their neighbours at that time


class _Core(NamedTuple):
    nodes: np.ndarray
    reach: int  # of a link, in positions among them

    @classmethod
    def banded(cls, graph: Graph, nodes: np.ndarray) -> _Core:
        order = reverse_cuthill_mckee(graph, True)
        edges = np.argsort(order)[np.array(graph.nonzero())]
        return cls(nodes[order], int(np.diff(edges, axis=0).max(initial=0)))

    @property
    def is_for_lapack(self) -> bool:
        return self.reach >= len(self.nodes) > _MAX_LISTED_CORE

    @property
    def num_pairs(self) -> int:
        counts = np.minimum(np.arange(len(self.nodes)), self.reach)
        return int(counts @ (counts + 1)) // 2

    @property
    def links(self) -> np.ndarray:
        """Two rows of positions, the earlier first."""
        early, offsets = np.indices((len(self.nodes), self.reach)).reshape(2, -1)
        links = np.stack([early, early + offsets + 1])
        return links[:, links[1] < len(self.nodes)]


def _eliminate(graph: Graph, max_pairs: int) -> tuple[list[_Round], _Core]:
    """The rounds, as far as they pay, and the core that they leave."""
    rounds: list[_Round] = []
    # Where it could stop: the products in all, the rounds before, and the core.
    ends: list[tuple[int, int, _Core]] = []
    remaining, pairs = np.arange(graph.shape[0]), 0
    while len(remaining):
        degrees = degrees_of(graph)
        filled = _FILLED if len(remaining) <= _MAX_LISTED_CORE else _FILLED_FOR_LAPACK
        if filled * degrees.min() >= len(remaining):
            break
        band = _Core.banded(graph, remaining)
        ends.append((pairs + band.num_pairs, len(rounds), band))
        is_low = degrees <= np.quantile(degrees, _LOW_SHARE)
        gone = independent_set(graph, ranked(-degrees) * is_low)
        pairs += int(degrees[gone] @ (degrees[gone] + 1)) // 2
        if pairs > min(ends)[0] or pairs > max_pairs:
            break
        links, kept = graph[gone][:, ~gone], remaining[~gone]
        own, others = links.nonzero()
        rounds.append(_Round(remaining[gone], np.stack([remaining[gone][own], kept[others]])))
        joined = graph[~gone][:, ~gone] + links.T @ links
        graph, remaining = undirected(joined.nonzero(), len(kept)), kept
    dense = _Core(remaining, len(remaining))
    listed = len(remaining) ** 2 if dense.is_for_lapack else dense.num_pairs
    pairs, count, core = min([*ends, (pairs + listed, len(rounds) + 1, dense)])
    if pairs > max_pairs:
        raise TooDense(f"its factor takes over {pairs:,} products, and the limit is {max_pairs:,}")
    return rounds[:count], core


def _pairs(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link with itself and with each later one in its column. `columns` is sorted."""
    links = np.arange(len(columns))
    counts = np.searchsorted(columns, columns, "right") - links
    left = np.repeat(links, counts)
    return left, left + (np.arange(len(left)) - np.repeat(counts.cumsum() - counts, counts))


def _in_runs(columns: np.ndarray, slots: tuple[np.ndarray, ...], spare: int) -> Products:
    """The products of those sorted columns, from their targets, left and right factors."""
    counts = np.bincount(columns)
    runs = -(-counts // _RUN)
    padding = _RUN * runs - counts
    places = np.arange(len(columns)) + (padding.cumsum() - padding)[columns]
    filled = np.full((len(slots), _RUN * runs.sum()), spare, np.int32)
    for whole, own in zip(filled, slots, strict=True):
        whole[places] = own
    pivots = np.repeat(np.arange(len(runs), dtype=np.int32), runs)
    return Products(pivots, *filled.reshape(len(slots), -1, _RUN))
