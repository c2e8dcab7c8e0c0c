"""One Gaussian that converges again, on the same nodes, each time its potential changes.

It has a full covariance or a sparse precision. One of low rank would miss the correlations along a
series, and so favour the params that weaken them.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...errors import ModelError
from ...families import FAMILIES
from ...families.low_rank import MAX_DENSE_DIM
from ...fit.context import Context
from ...fit.descent import ROUNDING, size_factor
from ...fit.modes.starts import Starts
from ...flow import step
from ...flow.arrays import take
from ...flow.estimators import Potential
from ...flow.mixture import Mixture, log_normal
from ...flow.quadrature import MAX_GRID_DIM, Antithetic, Rule, default_quadrature
from ...nested.design_points import STEPS_FROM_A_GUESS, converge_field, field_at
from ...nested.field import FieldFlow, Gaussians, entropy, field_flow, steadied, stratified_nodes
from ...nested.sparse.elimination import TooDense
from ...nested.sparse.precision import Structure
from ...nested.split import pattern_near
from ...options import MAX_AUTO_FULL_DIM

_NODES = 32
_TOLERANCE = 0.01  # nats, before a last step that gains most of them
# Pairs of nodes for a mean over a sparse Gaussian, whose relative error falls with both their
# number and the dimension.
_MIN_PAIRS, _MAX_PAIRS, _VALUES = 8, 256, 250_000


class Refittable(Protocol):
    """Such a Gaussian."""

    def under(self, potential: Potential) -> Refittable:
        """The Gaussian that it flows to under another potential."""

    def rule(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Points and weights for a mean over it, and its entropy."""


def refittable(context: Context, rough: Mixture) -> Refittable:
    """That Gaussian, from one component that is near the target.

    Raises `ModelError` if neither form suits it.
    """
    dim = context.target.dim
    guess = take(Starts(rough.means, np.sqrt(rough.scale_factors.variances()), np.ones(1)), 0)
    if dim > MAX_AUTO_FULL_DIM:
        try:
            return _Sparse.of(context, guess)
        except TooDense as error:
            if dim > MAX_DENSE_DIM:
                raise ModelError(
                    f'Above d = {MAX_DENSE_DIM:,}, params="fit" needs a sparse posterior '
                    f"precision, but {error}. Give the param sites priors, or fixed values."
                ) from error
    few = default_quadrature("gradient", dim, True) if dim <= MAX_GRID_DIM else Antithetic(_NODES)
    start = rough if FAMILIES["full"].holds(rough) else guess.gaussians(FAMILIES["full"])
    return _Dense(start, few.rule(dim, context.rng), ROUNDING * context.target.precision)


class _Dense(NamedTuple):
    gaussian: Mixture
    nodes: Rule
    rounding: float

    def under(self, potential: Potential) -> _Dense:
        state = step.init(self.gaussian, potential, self.nodes, order=1)
        tolerance = _TOLERANCE * size_factor(self.gaussian.dim)
        for _ in range(STEPS_FROM_A_GUESS):
            state, info = step.step(state, potential, self.nodes, precision=self.rounding)
            if info.decrement * state.step_size < tolerance:
                break
        return self._replace(gaussian=state.mixture)

    def rule(self) -> tuple[np.ndarray, np.ndarray, float]:
        nodes, weights = self.nodes
        own_entropy = self.gaussian.scale_factors.log_det()[0] - log_normal(nodes) @ weights
        return self.gaussian.place(nodes)[0], weights, own_entropy


class _Sparse(NamedTuple):
    """The field of a nested fit that has no hyperparameters."""

    flow: FieldFlow
    gaussian: Gaussians
    nodes: np.ndarray

    @classmethod
    def of(cls, context: Context, guess: Starts) -> _Sparse:
        target, rng = context.target, context.rng
        structure = Structure.of(pattern_near(context, guess, np.zeros(0, int)))
        pairs = np.clip(_VALUES // target.dim, _MIN_PAIRS, _MAX_PAIRS)
        nodes = stratified_nodes(int(pairs), target.dim, rng)
        first = cls(field_flow(context, structure), field_at(structure, guess), nodes).under(target)
        return first._replace(flow=steadied(context, first.flow, first.gaussian))

    def under(self, potential: Potential) -> _Sparse:
        flow = self.flow._replace(potential=potential)
        design_point = converge_field(flow, self.gaussian, _TOLERANCE, STEPS_FROM_A_GUESS)
        return self._replace(gaussian=design_point.gaussians)

    def rule(self) -> tuple[np.ndarray, np.ndarray, float]:
        (hyperparameters, means, precisions), structure = self.gaussian, self.flow.structure
        scale_factor = structure.factorise(precisions)
        points = structure.join(hyperparameters, means[:, None] + scale_factor.apply(self.nodes))[0]
        return points, np.full(len(points), 1 / len(points)), entropy(scale_factor, structure)[0]
