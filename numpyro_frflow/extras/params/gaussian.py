"""One Gaussian that flows to rest again each time its energy changes, on nodes that stay the same.

It has a full covariance or a sparse precision. One of low rank would miss the correlations along a
series, and so favour the params that weaken them.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...errors import ModelError
from ...families import FAMILIES
from ...families.family import MAX_GRID_DIM
from ...families.low_rank import MAX_DENSE_DIM
from ...fit.context import Search
from ...fit.descent import ROUNDING, size_factor
from ...fit.modes.starts import Starts
from ...flow import step
from ...flow.arrays import take
from ...flow.estimators import Potential
from ...flow.mixture import Mixture, log_normal
from ...flow.quadrature import Antithetic, Rule, default_quadrature
from ...nested.design_points import STEPS_FROM_A_GUESS, field_at, settle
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


class Resting(Protocol):
    def under(self, potential: Potential) -> Resting:
        """At rest under another energy."""

    def rule(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Points and weights for a mean over it, and its entropy."""


def resting(search: Search, rough: Mixture) -> Resting:
    """From one component that is near the target. Raises `ModelError` if neither form suits it."""
    dim = search.target.dim
    guess = take(Starts(rough.means, np.sqrt(rough.roots.variances()), np.ones(1)), 0)
    if dim > MAX_AUTO_FULL_DIM:
        try:
            return _Sparse.of(search, guess)
        except TooDense as error:
            if dim > MAX_DENSE_DIM:
                raise ModelError(
                    f'Above d = {MAX_DENSE_DIM:,}, params="fit" needs a sparse posterior '
                    f"precision, but {error}. Give the param sites priors, or fixed values."
                ) from error
    few = default_quadrature("gradient", dim, True) if dim <= MAX_GRID_DIM else Antithetic(_NODES)
    start = rough if FAMILIES["full"].holds(rough) else guess.gaussians(FAMILIES["full"])
    return _Dense(start, few.rule(dim, search.rng), ROUNDING * search.target.precision)


class _Dense(NamedTuple):
    gaussian: Mixture
    nodes: Rule
    rounding: float

    def under(self, potential: Potential) -> _Dense:
        state = step.init(self.gaussian, potential, self.nodes, order=1)
        tolerance = _TOLERANCE * size_factor(self.gaussian.dim)
        for _ in range(STEPS_FROM_A_GUESS):
            state, info = step.step(state, potential, self.nodes, precision=self.rounding)
            if info.speed * state.step_size < tolerance:
                break
        return self._replace(gaussian=state.mixture)

    def rule(self) -> tuple[np.ndarray, np.ndarray, float]:
        nodes, weights = self.nodes
        spread = self.gaussian.roots.log_det()[0] - log_normal(nodes) @ weights
        return self.gaussian.place(nodes)[0], weights, spread


class _Sparse(NamedTuple):
    """The field of a nested fit that has no hubs."""

    flow: FieldFlow
    gaussian: Gaussians
    nodes: np.ndarray

    @classmethod
    def of(cls, search: Search, guess: Starts) -> _Sparse:
        target, rng = search.target, search.rng
        structure = Structure.of(pattern_near(search, guess, np.zeros(0, int)))
        pairs = np.clip(_VALUES // target.dim, _MIN_PAIRS, _MAX_PAIRS)
        nodes = stratified_nodes(int(pairs), target.dim, rng)
        first = cls(field_flow(search, structure), field_at(structure, guess), nodes).under(target)
        return first._replace(flow=steadied(search, first.flow, first.gaussian))

    def under(self, potential: Potential) -> _Sparse:
        flow = self.flow._replace(potential=potential)
        knot = settle(flow, self.gaussian, _TOLERANCE, STEPS_FROM_A_GUESS)
        return self._replace(gaussian=knot.gaussians)

    def rule(self) -> tuple[np.ndarray, np.ndarray, float]:
        (hubs, means, precisions), structure = self.gaussian, self.flow.structure
        root = structure.root(precisions)
        points = structure.join(hubs, means[:, None] + root.apply(self.nodes))[0]
        return points, np.full(len(points), 1 / len(points)), entropy(root, structure)[0]
