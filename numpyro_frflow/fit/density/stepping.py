"""The flow one step at a time, on an explicit state that `jax.jit` can carry."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np

from ...families import family_of
from ...families.family import Carry, Estimation
from ...flow.approximation import Approximation, warp_of
from ...flow.arrays import Array, namespace
from ...flow.estimators import Energy
from ...flow.joint import joint_rates, joint_step
from ...flow.quadrature import Rule
from ...flow.transforms import Warp
from ...options import Options
from ...target import Target
from ..modes.starts import START_SCALE, finite_points
from .descent import ROUNDING

_JOINT_STEP = 0.2  # short, since nothing checks a joint step
_JITTER = 0.01  # equal components would never part
_MIN_STEP = 1e-12  # a step size that reached zero could not grow again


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


def init(target: Target, options: Options, rng: np.random.Generator) -> FRFlowState:
    """Narrow components at random starts, under transforms that are still the identity."""
    dim, family = target.dim, options.family(target.dim, differentiable=target.order > 0)
    count = options.num_components if isinstance(options.num_components, int) else 1
    points = np.resize(finite_points(target, count, rng), (count, dim))
    points[1:] += _JITTER * rng.standard_normal((count - 1, dim))
    base = family.adopt(family.start(points, START_SCALE), rng)
    carry = family.carry(base, Estimation(target.order, options.quadrature), rng)
    maps = tuple(layer.identity(dim, rng) for layer in options.layers)
    warp = Warp.unframed(dim, maps) if maps else None
    gammas = tuple(layer.gamma for layer in options.layers)
    return FRFlowState(Approximation(base, warp), *carry, target.order, gammas)


def update(state: FRFlowState, energy: Energy, precision: float) -> tuple[FRFlowState, Array]:
    """The next state, and the free energy before the step."""
    base, warp = state.approximation.base, warp_of(state.approximation)
    carry = Carry(state.step_size, state.rule, state.probes)
    if warp is None:
        advance = family_of(base).update
        base, carry, info = advance(base, carry, energy, state.order, ROUNDING * precision)
        loss = info.free_energy
    else:
        rates = joint_rates(base, warp, energy, state.rule, state.order)
        loss = base.weights @ rates.base.value
        calm = jax.tree.map(lambda a: namespace(a).nan_to_num(a, posinf=0.0, neginf=0.0), rates)
        base, warp = joint_step(base, warp, calm, state.gammas, _JOINT_STEP)
    carry = carry._replace(step_size=namespace(carry.step_size).maximum(carry.step_size, _MIN_STEP))
    return FRFlowState(Approximation(base, warp), *carry, state.order, state.gammas), loss
