"""Scale factors L of a covariance L L'. Each method maps row vectors, (..., n, d)."""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float

from .arrays import Array, namespace


class ScaleFactor(Protocol):
    """One L for each index of the leading axes of its arrays."""

    def apply(self, rows: Array) -> Array:
        """L e, which turns white noise into draws."""

    def apply_transpose(self, rows: Array) -> Array:
        """L' g, which takes a gradient to whitened coordinates."""

    def solve(self, rows: Array) -> Array:
        """L^-1 x, which whitens."""

    def solve_transpose(self, rows: Array) -> Array:
        """L^-T e, which takes a gradient back."""

    def log_det(self) -> Float[Array, "*batch"]:
        """log |det L|."""

    def variances(self) -> Float[Array, "*batch d"]:
        """The diagonal of L L'."""

    def scaled(self, factor: float) -> Self:
        """L times that number."""

    def dense(self) -> DenseFactor:
        """L as a matrix."""

    def prepared(self) -> ScaleFactor:
        """The same scale factor, with the work done that many solves would repeat."""


class DenseFactor(NamedTuple):
    """Any invertible matrix; it need not be triangular."""

    matrix: Float[Array, "*batch d d"]

    def apply(self, rows: Array) -> Array:
        return rows @ self.matrix.mT

    def apply_transpose(self, rows: Array) -> Array:
        return rows @ self.matrix

    def solve(self, rows: Array) -> Array:
        return rows @ self._inverse().mT

    def solve_transpose(self, rows: Array) -> Array:
        return rows @ self._inverse()

    def log_det(self) -> Float[Array, "*batch"]:
        return namespace(self).linalg.slogdet(self.matrix)[1]

    def variances(self) -> Float[Array, "*batch d"]:
        return (self.matrix**2).sum(-1)

    def scaled(self, factor: float) -> DenseFactor:
        return DenseFactor(factor * self.matrix)

    def dense(self) -> DenseFactor:
        return self

    def prepared(self) -> _InvertedFactor:
        return _InvertedFactor(self, self._inverse(), self.log_det())

    def _inverse(self) -> Array:
        # Pivoting is not blind to the units of the parameters, so take them out first.
        xp = namespace(self)
        units = xp.sqrt(self.variances())[..., None]
        balanced = self.matrix / units
        try:
            return xp.linalg.inv(balanced) / units.mT
        except np.linalg.LinAlgError:  # JAX would give NaN, which a step knows to reject
            is_singular = np.linalg.slogdet(balanced).sign[..., None, None] == 0
            return np.linalg.inv(np.where(is_singular, np.nan, balanced)) / units.mT


class _InvertedFactor(NamedTuple):
    scale_factor: DenseFactor
    inverse: Float[Array, "*batch d d"]
    log_volume: Float[Array, "*batch"]

    def apply(self, rows: Array) -> Array:
        return self.scale_factor.apply(rows)

    def apply_transpose(self, rows: Array) -> Array:
        return self.scale_factor.apply_transpose(rows)

    def solve(self, rows: Array) -> Array:
        return rows @ self.inverse.mT

    def solve_transpose(self, rows: Array) -> Array:
        return rows @ self.inverse

    def log_det(self) -> Float[Array, "*batch"]:
        return self.log_volume

    def variances(self) -> Float[Array, "*batch d"]:
        return self.scale_factor.variances()

    def scaled(self, factor: float) -> _InvertedFactor:
        return self.scale_factor.scaled(factor).prepared()

    def dense(self) -> DenseFactor:
        return self.scale_factor

    def prepared(self) -> _InvertedFactor:
        return self


class LowRankFactor(NamedTuple):
    """diag(scale) (I + U' diag(stretch - 1) U), where the rows of U are orthonormal.

    Rank zero is a diagonal covariance.
    """

    scale: Float[Array, "*batch d"]
    directions: Float[Array, "*batch rank d"]
    stretch: Float[Array, "*batch rank"]

    @property
    def rank(self) -> int:
        return self.stretch.shape[-1]

    def apply(self, rows: Array) -> Array:
        return self._stretched(rows, self.stretch) * self.scale[..., None, :]

    def apply_transpose(self, rows: Array) -> Array:
        return self._stretched(rows * self.scale[..., None, :], self.stretch)

    def solve(self, rows: Array) -> Array:
        return self._stretched(rows / self.scale[..., None, :], 1 / self.stretch)

    def solve_transpose(self, rows: Array) -> Array:
        return self._stretched(rows, 1 / self.stretch) / self.scale[..., None, :]

    def covariance_times(self, rows: Array) -> Array:
        """L L' g, for the cost of L alone."""
        scale = self.scale[..., None, :]
        return self._stretched(rows * scale, self.stretch**2) * scale

    def log_det(self) -> Float[Array, "*batch"]:
        xp = namespace(self)
        return xp.log(self.scale).sum(-1) + xp.log(self.stretch).sum(-1)

    def variances(self) -> Float[Array, "*batch d"]:
        added = ((self.stretch**2 - 1)[..., None] * self.directions**2).sum(-2)
        return self.scale**2 * (1 + added)

    def scaled(self, factor: float) -> LowRankFactor:
        return self._replace(scale=factor * self.scale)

    def dense(self) -> DenseFactor:
        return DenseFactor(self.apply(namespace(self).eye(self.scale.shape[-1])).mT)

    def prepared(self) -> LowRankFactor:
        return self

    def _stretched(self, rows: Array, stretch: Array) -> Array:
        if stretch.shape[-1] == 0:
            return rows
        along = rows @ self.directions.mT
        return rows + (along * (stretch - 1)[..., None, :]) @ self.directions


def diagonal_factor(scale: Array) -> LowRankFactor:
    """The scale factor of rank zero with these sds."""
    *batch, dim = scale.shape
    return LowRankFactor(scale, np.zeros((*batch, 0, dim)), np.ones((*batch, 0)))
