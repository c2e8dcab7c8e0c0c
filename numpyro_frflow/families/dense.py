"""Full covariances, which take the paper's own step."""

from __future__ import annotations

import numpy as np

from ..flow import step
from ..flow.arrays import Array
from ..flow.estimators import Potential
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor
from ..flow.step import Info
from .family import Carry, Estimation, Limits, SavedAs, Scheme, Stepper


class Dense:
    """The family of all covariances."""

    is_complete, has_own_nodes, is_noisy = True, False, False
    saved_as = SavedAs("dense", DenseFactor, ("Kdd",))
    start_steps = 200  # starts are told apart by where they end, so let them arrive

    def holds(self, mixture: Mixture) -> bool:
        return isinstance(mixture.scale_factors, DenseFactor)

    def start(self, means: Array, scale: Array) -> Mixture:
        return Mixture.even(means, np.expand_dims(scale, -1) * np.eye(means.shape[-1]))

    def adopt(self, start: Mixture, rng: np.random.Generator) -> Mixture:
        return start

    def enrich(self, mixture: Mixture) -> None:
        return None

    def stepper(
        self,
        mixture: Mixture,
        estimation: Estimation,
        limits: Limits,
        fine: bool,
        rng: np.random.Generator,
    ) -> Stepper:
        rule, order = estimation.rule(mixture.dim, fine, rng)
        return Stepper(
            lambda mixture, potential: step.init(mixture, potential, rule, order, limits.max_step),
            lambda state, potential: step.step(state, potential, rule, *limits),
            is_stein=order == 0,
        )

    def scheme(self, mixture: Mixture, estimation: Estimation, fine: bool) -> Scheme:
        return Scheme.of(*estimation.choice(mixture.dim, fine), mixture.dim)

    def carry(self, mixture: Mixture, estimation: Estimation, rng: np.random.Generator) -> Carry:
        rule, _ = estimation.rule(mixture.dim, True, rng)
        return Carry(np.ones(mixture.num_components), rule)

    def update(
        self, mixture: Mixture, carry: Carry, potential: Potential, order: int, precision: float
    ) -> tuple[Mixture, Carry, Info]:
        state = step.init(mixture, potential, carry.rule, order)._replace(step_size=carry.step_size)
        state, info = step.step(state, potential, carry.rule, precision=precision)
        return state.mixture, carry._replace(step_size=state.step_size), info
