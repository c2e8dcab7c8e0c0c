"""Which estimator and which nodes drive the flow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..flow.estimators import ESTIMATORS
from ..flow.quadrature import STEIN_DEGREE, Quadrature, Rule, default_quadrature

MAX_GRID_DIM = 3  # up to here a fine Gauss-Hermite grid is affordable


class Scheme(NamedTuple):
    """How a flow took its expectations, as the diagnostics report it."""

    estimator: str = ""
    quadrature: str = ""
    num_nodes: int = 0  # for each component

    @classmethod
    def of(cls, quadrature: Quadrature, order: int, dim: int) -> Scheme:
        return cls(ESTIMATORS[order], repr(quadrature), quadrature.size(dim))


class Estimation(NamedTuple):
    order: int  # of the derivatives that the estimator uses
    quadrature: Quadrature | str = "auto"
    may_finish_by_stein: bool = False

    def choice(self, dim: int, fine: bool) -> tuple[Quadrature, int]:
        """The quadrature, and the order of the estimator.

        In low dimension the Stein form finishes more accurately, if the rule's degree allows it.
        Gradients do the early steps, where the energy is too large for differences of its values
        to keep any digits.
        """
        by_stein = self.may_finish_by_stein and fine and dim <= MAX_GRID_DIM
        order, quadrature = 0 if by_stein else self.order, self.quadrature
        if isinstance(quadrature, str):
            return default_quadrature(ESTIMATORS[order], dim, fine), order
        return quadrature, order if quadrature.degree >= STEIN_DEGREE else self.order

    def rule(self, dim: int, fine: bool, rng: np.random.Generator) -> tuple[Rule, int]:
        """As `choice`, with the nodes laid out."""
        quadrature, order = self.choice(dim, fine)
        return quadrature.rule(dim, rng), order
