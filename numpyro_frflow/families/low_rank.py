"""The flow with a diagonal-plus-low-rank covariance, at a cost linear in the dimension.

Each step takes the dense step within a small subspace and a diagonal step outside it, and then
keeps the directions that are farthest from the diagonal. The subspace holds the directions kept
so far and as many probes, which follow the curvature that the last step left unexplained, as in
a block Krylov method.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import hadamard

from ..flow import scale_factors
from ..flow.arrays import Array, namespace, select, symmetric_part
from ..flow.estimators import Potential, whitened_residual
from ..flow.mixture import Mixture
from ..flow.quadrature import Rule
from ..flow.scale_factors import LowRankFactor
from ..flow.step import Info, accept_or_reject, backtrack, precisions
from .family import Carry, Estimation, Limits, SavedAs, Scheme, Stepper

RANK = 16  # a step costs four gradients for each direction
# The diagonal learns only outside a subspace of twice the rank. With fewer dimensions than this
# many for each direction it would stall, so then every direction is kept.
_ROOM = 6
MAX_DENSE_DIM = 1024  # a dense step costs d^3
_PAIRS, _FINE_PAIRS = 8, 32  # the fewest nodes of a step, and those that finish a diagonal fit


class State(NamedTuple):
    """As `flow.step.State`, with the directions in which the next step will look."""

    mixture: Mixture
    step_size: Float[Array, "*batch K"]
    probes: Float[Array, "*batch K rank d"]


def with_rank(scale_factor: LowRankFactor, rank: int, rng: np.random.Generator) -> LowRankFactor:
    """A diagonal scale factor, with room for `rank` directions."""
    *batch, dim = scale_factor.scale.shape
    directions = np.linalg.qr(rng.standard_normal((*batch, dim, rank))).Q.mT
    return LowRankFactor(scale_factor.scale, directions, np.ones((*batch, rank)))


def init(mixture: Mixture, rng: np.random.Generator, step_size: float = 1.0) -> State:
    """The state before the first step, with random probes."""
    assert isinstance(mixture.scale_factors, LowRankFactor)
    probes = rng.standard_normal(mixture.scale_factors.directions.shape)
    return State(mixture, np.full(mixture.log_weights.shape, step_size), probes)


def random_signs(pairs: int, dim: int, rng: np.random.Generator) -> Float[Array, "n d"]:
    """The noise that `flow_step` takes: mirrored signs, which give a separable Hessian exactly.

    The pairs must be a power of two, and no fewer than the rank.
    """
    half = rng.choice([-1.0, 1.0], (pairs, dim))
    return np.vstack([half, -half])


def flow_step(
    state: State,
    potential: Potential,
    signs: Float[Array, "n d"],
    max_step: float = 1.0,
    precision: float = 0.0,
) -> tuple[State, Info]:
    """The state after one step, and what that found.

    Give each step other `signs`, or the subspace learns to swallow the nodes.
    """
    mixture, step_size, probes = state
    scale_factor = mixture.scale_factors
    assert isinstance(scale_factor, LowRankFactor)
    xp, rank = namespace(state, signs), probes.shape[-2]
    basis = xp.linalg.qr(xp.concatenate([scale_factor.directions, probes], axis=-2).mT)[0].mT
    inside, outside = _paired_nodes(basis, signs)
    rule = Rule(inside @ basis + outside, np.full(len(inside), 1 / len(inside)))
    current = potential(mixture.place(rule.nodes), 1)
    residual = whitened_residual(mixture, rule.nodes, current)
    value = residual.value @ rule.weights
    healthy = xp.isfinite(value + (residual.gradient**2).sum((-2, -1)))  # type: ignore[operator]
    scores = select(healthy, residual.gradient, 0.0)

    slope = rule.weights @ scores
    response = (inside.T * rule.weights) @ scores  # the rows of `basis`, multiplied by R
    curvature = symmetric_part(response @ basis.mT)
    leak = response - (response @ basis.mT) @ basis
    diagonal = rule.weights @ (_project_out(scores, basis) * outside)

    trial = _advance(mixture, basis, slope, curvature, diagonal, step_size)
    trial = select(healthy, trial, backtrack(mixture, rule, current))
    found = potential(trial.place(rule.nodes), 0)
    decrement = (slope**2).sum(-1) / 2 + ((curvature**2).sum((-2, -1)) + (diagonal**2).sum(-1)) / 4
    decrement = xp.where(healthy, decrement, xp.inf)
    mixture, step_size, _, info = accept_or_reject(
        mixture, trial, rule, value, decrement, found, step_size, max_step, precision
    )
    return State(mixture, step_size, _next_probes(leak, slope, rank)), info


def _paired_nodes(basis: Array, signs: Array) -> tuple[Array, Array]:
    """Nodes in pairs that differ inside the subspace only, so that the noise outside cancels."""
    size = basis.shape[-2]
    if size == 0:
        return np.zeros((len(signs), 0)), signs
    design = hadamard(len(signs), float)[:, :size]
    outside = _project_out(signs, basis)
    return np.vstack([design, -design]), namespace(outside).concatenate([outside] * 2, axis=-2)


def _project_out(rows: Array, basis: Array) -> Array:
    return rows - (rows @ basis.mT) @ basis if basis.shape[-2] else rows


def _advance(
    mixture: Mixture, basis: Array, slope: Array, curvature: Array, diagonal: Array, h: Array
) -> Mixture:
    scale_factor = mixture.scale_factors
    assert isinstance(scale_factor, LowRankFactor)
    xp, rank = namespace(mixture, slope), scale_factor.stretch.shape[-1]
    curvatures, axes = xp.linalg.eigh(curvature)
    precision, damping = precisions(curvatures, h)
    diagonal_precision, diagonal_damping = precisions(diagonal, h)

    slope = slope[..., None, :]
    along = (slope @ basis.mT @ axes / damping[..., None, :]) @ axes.mT @ basis
    across = _project_out(_project_out(slope, basis) / diagonal_damping[..., None, :], basis)
    means = mixture.place(-h[..., None, None] * (along + across))[..., 0, :]

    stretch = xp.concatenate([scale_factor.stretch, xp.ones_like(curvatures[..., rank:])], axis=-1)
    within = stretch[..., None] * axes / xp.sqrt(precision)[..., None, :]
    rotation, stretch, _ = xp.linalg.svd(within) if rank else (within, stretch, None)
    kept = xp.argsort(-xp.abs(xp.log(stretch)), axis=-1)[..., :rank]
    directions = xp.take_along_axis(rotation.mT, kept[..., None], axis=-2) @ basis
    scale = scale_factor.scale / xp.sqrt(diagonal_precision)
    scale_factor = LowRankFactor(scale, directions, xp.take_along_axis(stretch, kept, axis=-1))
    return Mixture(mixture.log_weights, means, scale_factor)


def _next_probes(leak: Array, slope: Array, rank: int) -> Array:
    """The slope, and the strongest directions in which the curvature leaves the subspace."""
    if rank == 0:
        return leak
    xp = namespace(leak)
    strongest = xp.linalg.eigh(leak @ leak.mT)[1].mT[..., : -rank - 1 : -1, :] @ leak
    return xp.concatenate([slope[..., None, :], strongest[..., :-1, :]], axis=-2)


class LowRank:
    """The family of a diagonal and `rank` directions. Its starts are diagonal."""

    is_complete, has_own_nodes = False, True
    saved_as = SavedAs("low_rank", LowRankFactor, ("Kd", "Krd", "Kr"))
    start_steps = 40  # a diagonal start need only reach the basin

    def __init__(self, rank: int, pairs: int = _PAIRS) -> None:
        self.rank, self.is_noisy, self._pairs = rank, rank > 0, pairs

    def holds(self, mixture: Mixture) -> bool:
        factors = mixture.scale_factors
        return isinstance(factors, LowRankFactor) and (factors.rank > 0) == (self.rank > 0)

    def start(self, means: Array, scale: Array) -> Mixture:
        return Mixture.even(means, scale_factors.diagonal_factor(np.full(means.shape, scale)))

    def adopt(self, start: Mixture, rng: np.random.Generator) -> Mixture:
        rank = start.dim if start.dim <= _ROOM * self.rank else self.rank
        return start._replace(scale_factors=with_rank(_scale_factor_of(start), rank, rng))

    def enrich(self, mixture: Mixture) -> Mixture | None:
        if mixture.dim > MAX_DENSE_DIM:
            return None
        return mixture._replace(scale_factors=mixture.scale_factors.dense())

    def stepper(
        self,
        mixture: Mixture,
        estimation: Estimation,
        limits: Limits,
        fine: bool,
        rng: np.random.Generator,
    ) -> Stepper:
        rank, dim = _scale_factor_of(mixture).rank, mixture.dim
        fixed = random_signs(self._fixed_pairs(rank, fine), dim, rng)

        def advance(state: State, potential: Potential) -> tuple[State, Info]:
            signs = self._signs(rank, dim, rng) if self.is_noisy else fixed
            return flow_step(state, potential, signs, limits.max_step, limits.precision)

        return Stepper(lambda mixture, _: init(mixture, rng, limits.max_step), advance)

    def scheme(self, mixture: Mixture, estimation: Estimation, fine: bool) -> Scheme:
        rank = _scale_factor_of(mixture).rank
        pairs = self._fresh_pairs(rank) if self.is_noisy else self._fixed_pairs(rank, fine)
        return Scheme("gradient", "mirrored random signs", 2 * pairs)

    def carry(self, mixture: Mixture, estimation: Estimation, rng: np.random.Generator) -> Carry:
        signs = self._signs(_scale_factor_of(mixture).rank, mixture.dim, rng)
        _, step_size, probes = init(mixture, rng)
        return Carry(step_size, Rule(signs, np.full(len(signs), 1 / len(signs))), probes)

    def update(
        self, mixture: Mixture, carry: Carry, potential: Potential, order: int, precision: float
    ) -> tuple[Mixture, Carry, Info]:
        state, signs = State(mixture, carry.step_size, carry.probes), carry.rule.nodes
        state, info = flow_step(state, potential, signs, precision=precision)
        if self.is_noisy:  # shifted, the signs are as good as new ones
            signs = namespace(state, signs).roll(signs, 1, axis=-1)
        rule = carry.rule._replace(nodes=signs)
        return state.mixture, Carry(state.step_size, rule, state.probes), info

    def _signs(self, rank: int, dim: int, rng: np.random.Generator) -> np.ndarray:
        return random_signs(self._fresh_pairs(rank), dim, rng)

    def _fresh_pairs(self, rank: int) -> int:
        return max(self._pairs, 1 << (rank - 1).bit_length())

    def _fixed_pairs(self, rank: int, fine: bool) -> int:
        return _FINE_PAIRS if fine and not rank else self._pairs


def _scale_factor_of(mixture: Mixture) -> LowRankFactor:
    assert isinstance(mixture.scale_factors, LowRankFactor)
    return mixture.scale_factors
