"""Which estimator and which nodes drive the flow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..flow.estimators import ESTIMATORS
from ..flow.quadrature import Quadrature, Rule, default_quadrature

MAX_GRID_DIM = 3  # up to here a fine Gauss-Hermite grid is affordable


class Estimation(NamedTuple):
    order: int  # of the derivatives that the estimator uses
    quadrature: Quadrature | str = "auto"
    may_finish_by_stein: bool = False

    def scheme(self, dim: int, fine: bool, rng: np.random.Generator) -> tuple[Rule, int]:
        """The rule, and the order of the estimator.

        In low dimension the Stein form finishes more accurately. Gradients do the early steps,
        where the energy is too large for differences of its values to keep any digits.
        """
        order, quadrature = self.order, self.quadrature
        if isinstance(quadrature, str):
            if self.may_finish_by_stein and fine and dim <= MAX_GRID_DIM:
                order = 0
            quadrature = default_quadrature(ESTIMATORS[order], dim, fine)
        return quadrature.rule(dim, rng), order
