"""The flow one step at a time, on an explicit state that `jax.jit` can carry."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

import jax
import numpy as np

from ...flow import low_rank, step
from ...flow.approximation import Approximation
from ...flow.arrays import Array, namespace
from ...flow.estimators import ESTIMATORS, Energy
from ...flow.joint import joint_rates, joint_step
from ...flow.mixture import Mixture
from ...flow.quadrature import Rule, default_quadrature
from ...flow.roots import LowRankRoot
from ...flow.transforms import Warp
from ..context import Context
from .descent import ROUNDING
from .first_fit import RANK
from .starts import finite_starts, narrow

_JOINT_STEP = 0.2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FRFlowState:
    """`approximation` is the density so far; the other fields serve `FRFlow.update`."""

    approximation: Approximation
    step_size: Array
    rule: Rule
    probes: Array | None
    order: int = field(metadata={"static": True})
    gammas: tuple[float, ...] = field(metadata={"static": True})


def init(context: Context) -> FRFlowState:
    options, dim, rng = context.options, context.target.dim, context.rng
    count = options.num_components if isinstance(options.num_components, int) else 1
    points = np.resize(finite_starts(context, count), (count, dim))
    points[1:] += 0.01 * rng.standard_normal((count - 1, dim))  # equal components never part
    base = Mixture.even(
        points, jax.tree.map(lambda a: a[:, 0], narrow(points, context.covariance).roots)
    )
    probes = warp = None
    if isinstance(base.roots, LowRankRoot):
        rank = min(RANK, dim) if context.covariance == "low_rank" else 0
        base = base._replace(roots=low_rank.with_rank(base.roots, rank, rng))
        signs, probes = low_rank.random_signs(rank, dim, rng), low_rank.init(base, rng).probes
        rule = Rule(signs, np.full(len(signs), 1 / len(signs)))
    else:
        quadrature = options.quadrature
        if isinstance(quadrature, str):
            quadrature = default_quadrature(ESTIMATORS[context.order], dim, fine=True)
        rule = quadrature.rule(dim, rng)
    if options.layers:
        maps = tuple(layer.identity(dim, rng) for layer in options.layers)
        warp = Warp.unframed(dim, maps)
    gammas = tuple(layer.gamma for layer in options.layers)
    return FRFlowState(
        Approximation(base, warp), np.ones(count), rule, probes, context.order, gammas
    )


def update(state: FRFlowState, energy: Energy, precision: float) -> tuple[FRFlowState, Array]:
    """The next state, and the free energy before the step."""
    base, warp = state.approximation.base, state.approximation.transform
    precision, step_size, probes = ROUNDING * precision, state.step_size, state.probes
    if warp is not None:
        rates = joint_rates(base, warp, energy, state.rule, state.order)
        loss = base.weights @ rates.base.value
        calm = jax.tree.map(lambda a: namespace(a).nan_to_num(a, posinf=0.0, neginf=0.0), rates)
        base, warp = joint_step(base, warp, calm, state.gammas, _JOINT_STEP)
    elif probes is not None:
        thin = low_rank.State(base, step_size, probes)
        (base, step_size, probes), (loss, *_) = low_rank.step(
            thin, energy, state.rule.nodes, precision=precision
        )
        if probes.shape[-2]:  # shifted, the signs are as good as new ones
            signs = namespace(state).roll(state.rule.nodes, 1, axis=-1)
            state = dataclasses.replace(state, rule=state.rule._replace(nodes=signs))
    else:
        # The data may have changed since the last step, so the energy is not carried over.
        dense = step.init(base, energy, state.rule, state.order)._replace(step_size=step_size)
        (base, step_size, _), (loss, *_) = step.step(dense, energy, state.rule, precision=precision)
    step_size = namespace(step_size).maximum(step_size, 1e-12)
    changes = {"approximation": Approximation(base, warp), "step_size": step_size, "probes": probes}
    return dataclasses.replace(state, **changes), loss
