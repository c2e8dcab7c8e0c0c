"""Scale factors L^-T for a batch of dense, banded or sparse precisions Q = L L'.

The methods are those of `scale_factors.ScaleFactor`, on rows of shape (batch, rows, size). A matrix
that is not positive definite still gets a scale factor, of a matrix like it, and says so.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg.blas import dtbmv, dtbsv, dtrsm
from scipy.linalg.lapack import dpbtrf, dpotrf

from .elimination import Elimination

_ROUNDING = 1e-13  # a pivot so far below its diagonal entry has no digit left
_SOFTEST = 1e-6  # eigenvalue of a mended matrix of unit diagonal
_LOOSENINGS = 0.99, 0.5, 0.0  # of the entries off the diagonal, tried in turn to mend a band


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


class BandCholesky(NamedTuple):
    """The factors of bands. Row j holds column j of L from its diagonal down, as in LAPACK."""

    lower: Float[np.ndarray, "batch n width"]
    is_positive: Bool[np.ndarray, " batch"]

    @classmethod
    def of(cls, bands: np.ndarray) -> BandCholesky:
        lower, is_positive = np.array(bands, order="C"), np.ones(len(bands), bool)
        for index, own in enumerate(lower):
            is_positive[index] = is_sound = _factorise_band(own)
            for loosening in _LOOSENINGS:
                if is_sound:
                    break
                own[:] = loosening * np.nan_to_num(bands[index], posinf=0.0, neginf=0.0)
                own[:, 0] = _positive(bands[index, :, 0])
                is_sound = _factorise_band(own)
        return cls(lower, is_positive)

    @property
    def pivots(self) -> np.ndarray:
        return self.lower[..., 0]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self._each(dtbsv, rows, transposed=True)

    def apply_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._each(dtbsv, rows, transposed=False)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self._each(dtbmv, rows, transposed=True)

    def solve_transpose(self, rows: np.ndarray) -> np.ndarray:
        return self._each(dtbmv, rows, transposed=False)

    def _each(self, routine: Callable, rows: np.ndarray, transposed: bool) -> np.ndarray:
        rows, below = np.array(rows, order="C"), self.lower.shape[-1] - 1
        for lower, own in zip(self.lower.mT, rows, strict=True):
            for row in own:
                routine(below, lower, row, lower=True, trans=transposed, overwrite_x=True)
        return rows


class SparseCholesky(NamedTuple):
    """The factors of sparse matrices, which share a plan.

    Inside, the batch is the inner axis, so that each gather copies whole runs of memory.
    """

    plan: Elimination
    values: Float[np.ndarray, "batch values"]
    core: DenseCholesky | BandCholesky
    is_positive: Bool[np.ndarray, " batch"]

    @classmethod
    def of(cls, plan: Elimination, diagonal: np.ndarray, edges: np.ndarray) -> SparseCholesky:
        """The factors of the matrices with these entries on the diagonal and at the edges."""
        if plan.is_diagonal:
            return cls._of_diagonal(plan, diagonal)
        values, given = np.zeros((plan.num_values, len(diagonal))), diagonal.T[plan.order]
        values[: len(given)], values[plan.edge_slots] = given, edges.T
        is_positive = np.ones(len(diagonal), bool)
        for level in plan.levels:
            values[level.nodes], is_sound = _square_roots(values[level.nodes], given[level.nodes])
            is_positive &= is_sound.all(0)
            links = values[level.links]
            links /= values.take(level.columns, 0)
            products = links.take(level.left, 0)
            products *= links.take(level.right, 0)
            level.by_target.subtract(products, values)
        matrices = np.zeros((len(diagonal), *plan.core_shape))
        matrices.reshape(len(diagonal), -1)[:, plan.core_places] = values.take(plan.core_slots, 0).T
        core = BandCholesky.of(matrices) if plan.is_banded else DenseCholesky.of(matrices)
        values[plan.core] = core.pivots.T
        return cls(plan, values.T, core, is_positive & core.is_positive)

    @classmethod
    def _of_diagonal(cls, plan: Elimination, diagonal: np.ndarray) -> SparseCholesky:
        pivots, is_sound = _square_roots(diagonal, diagonal)
        return cls(plan, pivots, DenseCholesky.of(np.empty((len(pivots), 0, 0))), is_sound.all(-1))

    @property
    def pivots(self) -> np.ndarray:
        return self.values[:, : len(self.plan.order)]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        if self.plan.is_diagonal:
            return rows / self.values[:, None]
        x, values = rows.T.copy(), self.values.T[:, None]
        x[self.plan.core] = self.core.apply(x[self.plan.core].T).T
        for level in reversed(self.plan.levels):
            level.by_column.subtract(values[level.links] * x.take(level.rows, 0), x)
            x[level.nodes] /= values[level.nodes]
        return x.take(self.plan.positions, 0).T

    def apply_transpose(self, rows: np.ndarray) -> np.ndarray:
        if self.plan.is_diagonal:
            return rows / self.values[:, None]
        x, values = rows.T.take(self.plan.order, axis=0), self.values.T[:, None]
        for level in self.plan.levels:
            x[level.nodes] /= values[level.nodes]
            level.by_row.subtract(values[level.links] * x.take(level.columns, 0), x)
        x[self.plan.core] = self.core.apply_transpose(x[self.plan.core].T).T
        return x.T

    def solve(self, rows: np.ndarray) -> np.ndarray:
        if self.plan.is_diagonal:
            return rows * self.values[:, None]
        x, values = rows.T.take(self.plan.order, axis=0), self.values.T[:, None]
        for level in self.plan.levels:
            x[level.nodes] *= values[level.nodes]
            level.by_column.subtract(-values[level.links] * x.take(level.rows, 0), x)
        x[self.plan.core] = self.core.solve(x[self.plan.core].T).T
        return x.T

    def solve_transpose(self, rows: np.ndarray) -> np.ndarray:
        if self.plan.is_diagonal:
            return rows * self.values[:, None]
        x, values = rows.T.copy(), self.values.T[:, None]
        x[self.plan.core] = self.core.solve_transpose(x[self.plan.core].T).T
        for level in reversed(self.plan.levels):
            level.by_row.subtract(-values[level.links] * x.take(level.columns, 0), x)
            x[level.nodes] *= values[level.nodes]
        return x.take(self.plan.positions, 0).T


def _factorise_band(band: np.ndarray) -> bool:
    """Factorise it in place, and return whether it was positive definite."""
    _, failure = dpbtrf(band.T, lower=True, overwrite_ab=True)
    return not failure and bool(np.isfinite(band[:, 0]).all())


def _square_roots(pivots: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square roots of the pivots, and which of them were sound.

    The diagonal stands in for the others.
    """
    is_sound = pivots > _ROUNDING * np.abs(diagonal)
    if not is_sound.all():
        pivots = np.where(is_sound, pivots, _positive(diagonal))
    return np.sqrt(pivots), is_sound


def _mended(matrix: np.ndarray) -> np.ndarray:
    """A positive definite matrix like that whose lower triangle is given.

    Negative curvatures are reflected, in the units of its diagonal.
    """
    units = np.sqrt(_positive(matrix.diagonal()))
    scaled = np.nan_to_num(matrix / np.outer(units, units), posinf=0.0, neginf=0.0)
    curvatures, axes = np.linalg.eigh(scaled)
    curvatures = np.maximum(np.abs(curvatures), _SOFTEST * max(1.0, np.abs(curvatures).max()))
    return (axes * curvatures) @ axes.T * np.outer(units, units)


def _positive(diagonal: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(diagonal) & (diagonal != 0), np.abs(diagonal), 1.0)
