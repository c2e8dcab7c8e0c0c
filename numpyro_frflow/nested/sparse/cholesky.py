"""Scale factors L^-T for a batch of dense or sparse precisions Q = L L'.

The methods are those of `scale_factors.ScaleFactor`, on rows of shape (batch, rows, size). A matrix
that is not positive definite still gets a scale factor, of a matrix like it, and says so.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from .elimination import Elimination
from .kernels import kernels_of, positive, sound_pivots

_SOFTEST = 1e-6  # eigenvalue of a mended matrix of unit diagonal


class DenseCholesky(NamedTuple):
    """The factors of dense matrices.

    LAPACK gets one at a time: NumPy has no triangular solve, and fails all for one.
    """

    lower: Float[np.ndarray, "batch n n"]
    is_positive: Bool[np.ndarray, " batch"]

    @classmethod
    def of(cls, matrices: np.ndarray) -> DenseCholesky:
        lower, is_positive = np.array(matrices, order="C"), np.ones(len(matrices), bool)
        for index, own in enumerate(lower if lower.size else ()):
            _, failure = dpotrf(own.T, overwrite_a=True)  # in place, as Fortran's upper triangle
            if failure or not np.isfinite(own[-1, -1]):
                is_positive[index], own[:] = False, np.linalg.cholesky(_mended(matrices[index]))
        return cls(lower, is_positive)

    @property
    def pivots(self) -> np.ndarray:
        return self.lower.diagonal(axis1=-2, axis2=-1)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self._divide(rows, transposed=False)

    def apply_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._divide(rows, transposed=True)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.lower

    def solve_transpose(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.lower.mT

    def _divide(self, rows: np.ndarray, transposed: bool) -> np.ndarray:
        if rows.shape[-1] <= 1:
            return rows / self.pivots[:, None]
        rows = np.array(rows, order="C")
        for lower, own in zip(self.lower, rows, strict=True):
            dtrsm(1.0, lower.T, own.T, trans_a=transposed, overwrite_b=True)
        return rows


class SparseCholesky(NamedTuple):
    """The factors of sparse matrices, which share a plan.

    In the order of elimination, each is a unit triangle of `links` times a diagonal of `pivots`.
    """

    plan: Elimination
    pivots: Float[np.ndarray, "batch n"]
    links: Float[np.ndarray, "batch links"]
    is_positive: Bool[np.ndarray, " batch"]

    @classmethod
    def of(cls, plan: Elimination, diagonal: np.ndarray, edges: np.ndarray) -> SparseCholesky:
        """The factors of the matrices with these entries on the diagonal and at the edges."""
        if plan.is_diagonal:
            squares, is_sound = sound_pivots(diagonal, diagonal)
            return cls(plan, np.sqrt(squares), edges, is_sound.all(-1))
        squares, links, is_positive, core_diagonal = kernels_of(plan).eliminate(diagonal, edges)
        pivots = np.sqrt(squares)
        if size := plan.core_size:
            # In the transpose, whose order is that of the links.
            is_link = ~np.tri(size, dtype=bool)
            core_links = links[:, -is_link.sum() :]
            for index, own in enumerate(core_links):  # one at a time, to stay in the cache
                matrix = np.diag(core_diagonal[index] / squares[index, -size:])
                matrix[is_link] = own
                core = DenseCholesky.of((matrix.T * squares[index, -size:])[None])
                own[:] = (core.lower[0] / core.pivots).T[is_link]
                pivots[index, -size:] = core.pivots
                is_positive[index] &= core.is_positive[0]
        return cls(plan, pivots, links, is_positive)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self._substituted("upper_inverse", rows / self.pivots[:, None])

    def apply_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._substituted("lower_inverse", rows) / self.pivots[:, None]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._substituted("upper", rows) * self.pivots[:, None]

    def solve_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._substituted("lower", rows * self.pivots[:, None])

    def _substituted(self, operation: str, rows: np.ndarray) -> np.ndarray:
        if self.plan.is_diagonal:
            return rows
        kernels = kernels_of(self.plan)
        return kernels.substitute(getattr(kernels, operation), self.links, rows)


def _mended(matrix: np.ndarray) -> np.ndarray:
    """A positive definite matrix like that whose lower triangle is given.

    Negative curvatures are reflected, in the units of its diagonal.
    """
    units = np.sqrt(positive(matrix.diagonal()))
    scaled = np.nan_to_num(matrix / np.outer(units, units), posinf=0.0, neginf=0.0)
    curvatures, axes = np.linalg.eigh(scaled)
    curvatures = np.maximum(np.abs(curvatures), _SOFTEST * max(1.0, np.abs(curvatures).max()))
    return (axes * curvatures) @ axes.T * np.outer(units, units)
