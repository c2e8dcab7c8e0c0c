"""Graphs as boolean matrices, and the one search on them that ordering and colouring share."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

Graph: TypeAlias = csr_array
Pairs: TypeAlias = np.ndarray | tuple[np.ndarray, ...]  # two rows of indices


def relation(places: Pairs, shape: tuple[int, int]) -> Graph:
    """The matrix that is true at these places."""
    rows, columns = places
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def undirected(edges: Pairs, size: int) -> Graph:
    """The graph with these edges, and with none from a node to itself."""
    first, second = edges
    first, second = first[first != second], second[first != second]
    return relation((np.r_[first, second], np.r_[second, first]), (size, size))


def degrees_of(graph: Graph) -> np.ndarray:
    """The number of neighbours of each node."""
    return np.diff(graph.indptr).astype(int)


def ranked(scores: np.ndarray) -> np.ndarray:
    """The rank of each score, from one upwards.

    Ties are scattered, or a chain would yield one winner at a time.
    """
    ties = np.random.default_rng(0).random(len(scores))
    ranks = np.empty(len(scores), int)
    ranks[np.lexsort([ties, scores])] = np.arange(1, len(scores) + 1)
    return ranks


def independent_set(graph: Graph, ranks: np.ndarray) -> np.ndarray:
    """Nodes of which no two are neighbours, taken greedily from the highest rank down.

    A node of rank zero is not taken. All that outrank their neighbours go at once (Luby, 1986).
    """
    chosen, linked = np.zeros(len(ranks), bool), degrees_of(graph) > 0
    while ranks.any():
        around = np.zeros_like(ranks)
        around[linked] = np.maximum.reduceat(ranks[graph.indices], graph.indptr[:-1][linked])
        winners = ranks > around
        chosen |= winners
        ranks = np.where(winners | graph @ winners, 0, ranks)
    return chosen


def colour(graph: Graph) -> np.ndarray:
    """A number from zero for each node, such that neighbours differ."""
    colours, ranks = np.full(graph.shape[0], -1), ranked(degrees_of(graph))
    while (blank := colours < 0).any():
        colours[independent_set(graph, ranks * blank)] = colours.max() + 1
    return colours
