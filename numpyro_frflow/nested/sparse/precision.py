"""The precision of a field: a sparse arrowhead matrix, with terms for sums over whole sites.

    Q = [ A + U'S + S'U   B' ]
        [ B               C  ]

A is sparse. The dense block holds the coordinates that touch most others, such as fixed effects.
Each row of U marks a site whose sum the model uses, as a sum-to-zero constraint does.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...flow.arrays import Array
from .cholesky import DenseCholesky, SparseCholesky
from .elimination import Elimination, TooDense
from .kernels import kernels_of

# A batch of 64 precisions of this size takes 8 GB, and one factorisation a tenth of a second.
MAX_ENTRIES = 1 << 24
MAX_DENSE_BLOCK = 512  # each costs a gradient for every Hessian
_SOFTEST = 1e-10  # share of its curvature that the sums may leave a direction


class Pattern(NamedTuple):
    """Where each coordinate belongs. The field is the sparse ones, and then the dense block."""

    hyperparameters: np.ndarray
    sparse: np.ndarray
    dense: np.ndarray
    edges: np.ndarray  # two rows of positions in `sparse`, with each edge once
    summed: Bool[np.ndarray, "sites sparse"]  # U


class Blocks(NamedTuple):
    """The entries of precisions, with any leading axes."""

    diagonal: Float[np.ndarray, "*batch sparse"]
    edges: Float[np.ndarray, "*batch edges"]
    sums: Float[np.ndarray, "*batch sites sparse"]  # S
    across: Float[np.ndarray, "*batch dense sparse"]  # B
    corner: Float[np.ndarray, "*batch dense dense"]  # C

    def flat(self) -> Float[np.ndarray, "*batch entries"]:
        batch = self.diagonal.shape[:-1]
        return np.concatenate([block.reshape(*batch, -1) for block in self], axis=-1)


@dataclass(frozen=True, eq=False)
class Structure:
    """A pattern, with the plan for factorising precisions that have it."""

    pattern: Pattern
    elimination: Elimination

    @classmethod
    def of(cls, pattern: Pattern) -> Structure:
        """The structure of that pattern. Raises `TooDense` before it allocates anything large."""
        size, dense = len(pattern.sparse), len(pattern.dense)
        if dense > MAX_DENSE_BLOCK:
            raise TooDense(
                f"{dense:,} coordinates touch most others, and the limit is {MAX_DENSE_BLOCK}"
            )
        entries = sum(map(np.prod, _shapes(pattern)))
        if entries > MAX_ENTRIES:
            raise TooDense(f"it has {entries:,} entries, and the limit is {MAX_ENTRIES:,}")
        return cls(pattern, Elimination.of(pattern.edges, size, MAX_ENTRIES))

    def with_hyperparameters(self, hyperparameters: np.ndarray) -> Structure:
        """The structure with these coordinates of the dense block taken out of the field.

        It must have had no hyperparameters.
        """
        dense = np.setdiff1d(self.pattern.dense, hyperparameters)
        return Structure(
            self.pattern._replace(hyperparameters=hyperparameters, dense=dense), self.elimination
        )

    @property
    def hyperparameters(self) -> np.ndarray:
        """The coordinates of the hyperparameters."""
        return self.pattern.hyperparameters

    @property
    def is_hyperparameter(self) -> np.ndarray:
        """Whether each coordinate is a hyperparameter, of shape (d,)."""
        return np.isin(np.arange(self.dim), self.hyperparameters)

    @cached_property
    def field(self) -> np.ndarray:
        """The coordinates of the field, in its own order."""
        return np.r_[self.pattern.sparse, self.pattern.dense]

    @property
    def dim(self) -> int:
        return len(self.hyperparameters) + len(self.field)

    @property
    def num_entries(self) -> int:
        """The number of entries of one precision."""
        return int(self._ends[-1])

    @property
    def width(self) -> int:
        """The number of floats that one precision and its scale factor take."""
        return self.num_entries + self.elimination.num_values + self.elimination.core_size**2

    def join(
        self, hyperparameters: np.ndarray, field: np.ndarray
    ) -> Float[np.ndarray, "batch rows d"]:
        """Whole points, from hyperparameters of shape (batch, h) and rows of the field for each."""
        hyperparameters = np.broadcast_to(
            hyperparameters[:, None], (*field.shape[:-1], hyperparameters.shape[-1])
        )
        return np.concatenate([hyperparameters, field], axis=-1).take(self._places, axis=-1)

    def field_of(self, points: Array) -> np.ndarray:
        """The field's part of whole points."""
        return points.take(self.field, axis=-1)

    def blocks(self, entries: np.ndarray) -> Blocks:
        """The blocks of precisions, as views of their flat entries."""
        parts = zip(np.split(entries, self._ends[:-1], axis=-1), _shapes(self.pattern), strict=True)
        return Blocks(*(part.reshape(*entries.shape[:-1], *shape) for part, shape in parts))

    def conditional_sds(self, entries: np.ndarray) -> Float[np.ndarray, "batch 1 field"]:
        """The sd of each coordinate given all the others, by the diagonals of A and of C."""
        blocks = self.blocks(entries)
        diagonal = np.hstack([blocks.diagonal, blocks.corner.diagonal(0, -2, -1)])
        return np.abs(diagonal)[:, None] ** -0.5

    def from_diagonal(self, diagonal: np.ndarray) -> np.ndarray:
        """The entries of diagonal precisions."""
        entries = np.zeros((len(diagonal), self.num_entries))
        blocks, size = self.blocks(entries), len(self.pattern.sparse)
        dense = np.arange(len(self.pattern.dense))
        blocks.diagonal[:] = diagonal[:, :size]
        blocks.corner[:, dense, dense] = diagonal[:, size:]
        return entries

    def compile(self) -> None:
        """Compile now what the first factor would."""
        if not self.elimination.is_diagonal:
            kernels_of(self.elimination)

    def factorise(self, entries: Float[np.ndarray, "batch entries"]) -> PrecisionFactor:
        """The scale factor of each precision."""
        blocks = self.blocks(entries)
        sparse = SparseCholesky.of(self.elimination, blocks.diagonal, blocks.edges)
        stretch = _Stretch.of(sparse, self.pattern.summed, blocks.sums)
        across = stretch.shrink(sparse.apply_transpose(blocks.across))
        corner = DenseCholesky.of(blocks.corner - across @ across.mT)
        return PrecisionFactor(sparse, stretch, across, corner)

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum([np.prod(shape) for shape in _shapes(self.pattern)])

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(np.r_[self.pattern.hyperparameters, self.field])


def _shapes(pattern: Pattern) -> list[tuple[int, ...]]:
    size, dense = len(pattern.sparse), len(pattern.dense)
    return [(size,), pattern.edges.shape[1:], pattern.summed.shape, (dense, size), (dense, dense)]


class _Stretch(NamedTuple):
    """The symmetric square root of A + U'S + S'U, in coordinates in which A is the identity."""

    directions: Float[np.ndarray, "batch rank sparse"]
    factors: Float[np.ndarray, "batch rank"]
    is_positive: Bool[np.ndarray, " batch"]

    @classmethod
    def of(cls, sparse: SparseCholesky, summed: np.ndarray, sums: np.ndarray) -> _Stretch:
        if not len(summed):
            return cls(sums, np.ones((len(sums), 0)), np.ones(len(sums), bool))
        rows = np.concatenate([np.broadcast_to(summed, sums.shape), sums], axis=1)
        rows = np.nan_to_num(sparse.apply_transpose(rows), posinf=0.0, neginf=0.0)
        basis, weights = np.linalg.qr(rows.mT)
        half = weights[..., : len(summed)] @ weights[..., len(summed) :].mT
        added, axes = np.linalg.eigh(np.nan_to_num(half + half.mT, posinf=0.0, neginf=0.0))
        is_sound = 1 + added > _SOFTEST
        return cls(axes.mT @ basis.mT, np.sqrt(np.where(is_sound, 1 + added, 1)), is_sound.all(-1))

    def shrink(self, rows: np.ndarray) -> np.ndarray:
        return self._scaled(rows, 1 / self.factors)

    def expand(self, rows: np.ndarray) -> np.ndarray:
        return self._scaled(rows, self.factors)

    def _scaled(self, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if not factors.size:
            return rows
        return rows + (rows @ self.directions.mT * (factors - 1)[:, None]) @ self.directions


class PrecisionFactor(NamedTuple):
    """L^-T for each Q = L L' of a batch, with the methods of `scale_factors.ScaleFactor`."""

    sparse: SparseCholesky
    stretch: _Stretch
    across: Float[np.ndarray, "batch dense sparse"]  # the dense block's rows of L
    corner: DenseCholesky

    @property
    def is_positive(self) -> Bool[np.ndarray, " batch"]:
        """Whether it is the scale factor of the precision as given, and not of a mended one."""
        return self.sparse.is_positive & self.stretch.is_positive & self.corner.is_positive

    @property
    def pivots(self) -> np.ndarray:
        """The pivots, (batch, n), whose product is det L."""
        return np.hstack([self.sparse.pivots, self.stretch.factors, self.corner.pivots])

    def log_det(self) -> Float[np.ndarray, " batch"]:
        return -np.log(self.pivots).sum(-1)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        head, tail = self._split(rows)
        tail = self.corner.apply(tail)
        head = head - tail @ self.across if tail.size else head
        return _joined(self.sparse.apply(self.stretch.shrink(head)), tail)

    def apply_transpose(self, rows: np.ndarray) -> np.ndarray:
        head, tail = self._split(rows)
        head = self.stretch.shrink(self.sparse.apply_transpose(head))
        return _joined(head, self.corner.apply_transpose(tail - head @ self.across.mT))

    def solve(self, rows: np.ndarray) -> np.ndarray:
        head, tail = self._split(rows)
        head = self.stretch.expand(self.sparse.solve(head)) + tail @ self.across
        return _joined(head, self.corner.solve(tail))

    def solve_transpose(self, rows: np.ndarray) -> np.ndarray:
        head, tail = self._split(rows)
        tail = head @ self.across.mT + self.corner.solve_transpose(tail)
        return _joined(self.sparse.solve_transpose(self.stretch.expand(head)), tail)

    def _split(self, rows: np.ndarray) -> list[np.ndarray]:
        """The sparse and the dense columns. Rows without a batch axis serve the whole batch."""
        rows = np.broadcast_to(rows, (len(self.across), *rows.shape[-2:]))
        return np.split(rows, [self.across.shape[-1]], axis=-1)


def _joined(head: np.ndarray, tail: np.ndarray) -> np.ndarray:
    joined = np.empty((*head.shape[:-1], head.shape[-1] + tail.shape[-1]))
    return np.concatenate([head, tail], axis=-1, out=joined)  # by rows, whatever their layouts
