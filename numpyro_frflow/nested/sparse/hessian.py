"""A sparse Hessian from few differences of gradients (Curtis, Powell and Reid, 1974)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...flow.arrays import symmetric_part
from .graphs import Graph, colour, degrees_of, ranked, relation, undirected
from .precision import Blocks, Pattern

_PROBE_COLUMNS = 3  # so that their median is blind to the neighbours of any one


class Differences(NamedTuple):
    """Which coordinates of the field move together, and where each entry is then read."""

    pattern: Pattern
    colours: np.ndarray  # of the sparse coordinates
    rows: np.ndarray  # of the diagonal and the edges, as they are read
    columns: np.ndarray
    probe_columns: np.ndarray  # for each summed site, coordinates that move alone to show its term
    seeds: np.ndarray  # signs: a row for each colour, dense block coordinate and probe column

    @classmethod
    def of(cls, pattern: Pattern, rng: np.random.Generator) -> Differences:
        """The seed vectors of that pattern: one for each colour of its coordinates.

        An edge is read in the row of its quieter end, so a parent's children share a colour.
        """
        size, dense = len(pattern.sparse), len(pattern.dense)
        graph, own = undirected(pattern.edges, size), np.arange(size)
        ranks = ranked(degrees_of(graph))[pattern.edges]
        edges = np.where(ranks[0] < ranks[1], pattern.edges, pattern.edges[::-1])
        rows, columns = np.hstack([[own, own], edges])
        read = relation((rows, columns), graph.shape)
        colours = colour(undirected((read.T @ (read + read.T)).nonzero(), size))

        probe_columns = np.array([_apart(graph, site) for site in pattern.summed], int)
        alone = np.r_[size + np.arange(dense), probe_columns.ravel()]
        count = colours.max(initial=-1) + 1
        seeds = np.zeros((count + len(alone), size + dense), np.int8)
        seeds[colours, own] = rng.choice([-1, 1], size)  # so that the sums move little
        seeds[count + np.arange(len(alone)), alone] = 1
        return cls(
            pattern, colours, rows, columns, probe_columns.reshape(-1, _PROBE_COLUMNS), seeds
        )

    def hessians(
        self,
        gradient: Callable[[np.ndarray], np.ndarray],
        points: Float[np.ndarray, "*batch field"],
        slopes: Float[np.ndarray, "*batch field"],
        steps: Float[np.ndarray, "*batch field"],
        dtype: np.dtype,
    ) -> Float[np.ndarray, "*batch entries"]:
        """The entries of the Hessian at points where the gradient is `slopes`.

        `gradient` sees its argument rounded to `dtype`.
        """
        size, dense = len(self.pattern.sparse), len(self.pattern.dense)
        points = points.astype(dtype)[..., None, :]
        moved = (points + self.seeds * steps[..., None, :]).astype(dtype)
        shifts = np.subtract(moved, points, dtype=float)  # as they really are, after rounding
        changes = gradient(moved) - slopes[..., None, :]

        count = len(self.seeds) - dense - self.probe_columns.size
        alone = changes[..., count:, :] / shifts[..., count:, :].sum(-1, keepdims=True)
        shifts, changes = shifts[..., :count, :size], changes[..., :count, :size]
        sums, summed = self._sums(alone[..., dense:, :size]), self.pattern.summed.astype(float)
        if len(summed):
            changes = changes - shifts @ sums.mT @ summed - shifts @ summed.T @ sums
        colours = self.colours[self.columns]
        entries = changes[..., colours, self.rows] / shifts[..., colours, self.columns]
        across, corner = np.split(alone[..., :dense, :], [size], axis=-1)
        diagonal, edges = np.split(entries, [size], axis=-1)
        return Blocks(diagonal, edges, sums, across, symmetric_part(corner)).flat()

    def _sums(self, columns: np.ndarray) -> np.ndarray:
        """S, from the probe columns of the Hessian.

        Away from its neighbours, column w of site g is S_g + U' S[:, w].
        """
        summed = self.pattern.summed
        if not len(summed):
            return columns
        columns = columns.reshape(*columns.shape[:-2], *self.probe_columns.shape, -1)
        differences = columns - columns[..., :1, :]
        offsets = np.stack([np.median(differences[..., site], axis=-1) for site in summed], axis=-1)
        first = np.median(columns - offsets @ summed, axis=-2)
        return first - symmetric_part(first[..., self.probe_columns[:, 0]]) @ summed / 2


def _apart(graph: Graph, site: np.ndarray) -> list[int]:
    """Coordinates of the site that have few neighbours, and if possible none in common."""
    crowding, chosen = np.where(site, degrees_of(graph), np.inf), []
    for _ in range(_PROBE_COLUMNS):
        chosen.append(int(crowding.argmin()))
        near = np.arange(len(site)) == chosen[-1]
        near |= graph @ near
        crowding += len(site) * (near | graph @ near)
        crowding[chosen[-1]] = np.inf
    return chosen
