"""Families of covariance: all that a fit needs to know of one, and the ones that there are.

A member is a `Mixture`, which draws and whitens through its `Root`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..flow import low_rank, step
from ..flow.arrays import Array, namespace
from ..flow.estimators import Energy
from ..flow.mixture import Mixture
from ..flow.quadrature import Rule
from ..flow.roots import DenseRoot, LowRankRoot
from .estimation import Estimation, Scheme

RANK = 16  # a step costs four gradients for each direction
# The diagonal learns only outside a subspace of twice the rank. With fewer dimensions than this
# many for each direction it would stall, so then every direction is kept.
_ROOM = 6
MAX_DENSE_DIM = 1024  # a dense step costs d^3
_PAIRS, _FINE_PAIRS = 8, 32  # the fewest nodes of a step, and those that finish a diagonal fit


class Limits(NamedTuple):
    """On one step, as in `flow.step.step`."""

    max_step: float = 1.0
    precision: float = 0.0
    leash: float | None = None


class Stepper(NamedTuple):
    """The flow of a batch of mixtures. Its state has a `mixture` and a `step_size`."""

    init: Callable[[Mixture, Energy], Any]
    step: Callable[[Any, Energy], tuple[Any, step.Info]]
    is_stein: bool = False


class Carry(NamedTuple):
    """What one step hands to the next under `jit`, where there are no fresh random numbers."""

    step_size: Array
    rule: Rule
    probes: Array | None = None


class Family(Protocol):
    @property
    def is_complete(self) -> bool:
        """It holds every covariance, so members can be merged and put in another frame."""

    @property
    def has_own_nodes(self) -> bool:
        """It needs gradients at nodes of its own, and takes no other estimator or rule."""

    @property
    def is_noisy(self) -> bool:
        """It draws new nodes at each step, so its free energy never settles."""

    @property
    def start_steps(self) -> int:
        """The steps that a start is worth."""

    def holds(self, mixture: Mixture) -> bool:
        """Exactly one family does."""

    def start(self, means: Array, scale: Array) -> Mixture:
        """Components with those sds and no correlation. They may belong to a cheaper family."""

    def adopt(self, start: Mixture, rng: np.random.Generator) -> Mixture:
        """The same density as a member, for what has flowed from `start`."""

    def enrich(self, mixture: Mixture) -> Mixture | None:
        """The same density in a larger family, if there is one that it can afford."""

    def stepper(
        self,
        mixture: Mixture,
        estimation: Estimation,
        limits: Limits,
        fine: bool,
        rng: np.random.Generator,
    ) -> Stepper:
        """The flow in NumPy. It is `fine` if it should be accurate enough to finish."""

    def scheme(self, mixture: Mixture, estimation: Estimation, fine: bool) -> Scheme:
        """What `stepper` uses."""

    def carry(self, mixture: Mixture, estimation: Estimation, rng: np.random.Generator) -> Carry:
        """What the first `update` needs."""

    def update(
        self, mixture: Mixture, carry: Carry, energy: Energy, order: int, precision: float
    ) -> tuple[Mixture, Carry, step.Info]:
        """One step as a pure function. The energy may be another than at the last step."""


class Dense:
    is_complete, has_own_nodes, is_noisy = True, False, False
    start_steps = 200  # starts are told apart by where they end, so let them arrive

    def holds(self, mixture: Mixture) -> bool:
        return isinstance(mixture.roots, DenseRoot)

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
            lambda mixture, energy: step.init(mixture, energy, rule, order, limits.max_step),
            lambda state, energy: step.step(state, energy, rule, *limits),
            is_stein=order == 0,
        )

    def scheme(self, mixture: Mixture, estimation: Estimation, fine: bool) -> Scheme:
        return Scheme.of(*estimation.choice(mixture.dim, fine), mixture.dim)

    def carry(self, mixture: Mixture, estimation: Estimation, rng: np.random.Generator) -> Carry:
        rule, _ = estimation.rule(mixture.dim, True, rng)
        return Carry(np.ones(mixture.num_components), rule)

    def update(
        self, mixture: Mixture, carry: Carry, energy: Energy, order: int, precision: float
    ) -> tuple[Mixture, Carry, step.Info]:
        state = step.init(mixture, energy, carry.rule, order)._replace(step_size=carry.step_size)
        state, info = step.step(state, energy, carry.rule, precision=precision)
        return state.mixture, carry._replace(step_size=state.step_size), info


class LowRank:
    """A diagonal and `rank` directions. Starts are diagonal."""

    is_complete, has_own_nodes = False, True
    start_steps = 40  # a diagonal start need only reach the basin

    def __init__(self, rank: int, pairs: int = _PAIRS) -> None:
        self.rank, self.is_noisy, self._pairs = rank, rank > 0, pairs

    def holds(self, mixture: Mixture) -> bool:
        roots = mixture.roots
        return isinstance(roots, LowRankRoot) and (roots.rank > 0) == (self.rank > 0)

    def start(self, means: Array, scale: Array) -> Mixture:
        return Mixture.even(means, low_rank.diagonal_root(np.full(means.shape, scale)))

    def adopt(self, start: Mixture, rng: np.random.Generator) -> Mixture:
        rank = start.dim if start.dim <= _ROOM * self.rank else self.rank
        return start._replace(roots=low_rank.with_rank(_thin(start), rank, rng))

    def enrich(self, mixture: Mixture) -> Mixture | None:
        if mixture.dim > MAX_DENSE_DIM:
            return None
        return mixture._replace(roots=mixture.roots.dense())

    def stepper(
        self,
        mixture: Mixture,
        estimation: Estimation,
        limits: Limits,
        fine: bool,
        rng: np.random.Generator,
    ) -> Stepper:
        rank, dim = _thin(mixture).rank, mixture.dim
        fixed = low_rank.random_signs(self._fixed_pairs(rank, fine), dim, rng)

        def advance(state: low_rank.State, energy: Energy) -> tuple[low_rank.State, step.Info]:
            signs = self._signs(rank, dim, rng) if self.is_noisy else fixed
            return low_rank.step(state, energy, signs, limits.max_step, limits.precision)

        return Stepper(lambda mixture, _: low_rank.init(mixture, rng, limits.max_step), advance)

    def scheme(self, mixture: Mixture, estimation: Estimation, fine: bool) -> Scheme:
        rank = _thin(mixture).rank
        pairs = self._fresh_pairs(rank) if self.is_noisy else self._fixed_pairs(rank, fine)
        return Scheme("gradient", "mirrored random signs", 2 * pairs)

    def carry(self, mixture: Mixture, estimation: Estimation, rng: np.random.Generator) -> Carry:
        signs = self._signs(_thin(mixture).rank, mixture.dim, rng)
        _, step_size, probes = low_rank.init(mixture, rng)
        return Carry(step_size, Rule(signs, np.full(len(signs), 1 / len(signs))), probes)

    def update(
        self, mixture: Mixture, carry: Carry, energy: Energy, order: int, precision: float
    ) -> tuple[Mixture, Carry, step.Info]:
        state, signs = low_rank.State(mixture, carry.step_size, carry.probes), carry.rule.nodes
        state, info = low_rank.step(state, energy, signs, precision=precision)
        if self.is_noisy:  # shifted, the signs are as good as new ones
            signs = namespace(state, signs).roll(signs, 1, axis=-1)
        rule = carry.rule._replace(nodes=signs)
        return state.mixture, Carry(state.step_size, rule, state.probes), info

    def _signs(self, rank: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        return low_rank.random_signs(self._fresh_pairs(rank), dim, rng)

    def _fresh_pairs(self, rank: int) -> int:
        return max(self._pairs, 1 << (rank - 1).bit_length())

    def _fixed_pairs(self, rank: int, fine: bool) -> int:
        return _FINE_PAIRS if fine and not rank else self._pairs


def _thin(mixture: Mixture) -> LowRankRoot:
    assert isinstance(mixture.roots, LowRankRoot)
    return mixture.roots


# By the value of the option `covariance`.
FAMILIES: dict[str, Family] = {"full": Dense(), "low_rank": LowRank(RANK), "diagonal": LowRank(0)}


def conditional_sds(mixture: Mixture) -> np.ndarray:
    """Of each coordinate given the others; the marginal ones where those would be costly."""
    if family_of(mixture).is_complete:
        return 1 / np.linalg.norm(mixture.roots.solve(np.eye(mixture.dim)), axis=-1)
    return np.sqrt(mixture.roots.variances())


def family_of(mixture: Mixture) -> Family:
    """The one family that holds `mixture`."""
    return next(family for family in FAMILIES.values() if family.holds(mixture))
