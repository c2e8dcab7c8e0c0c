"""A model's flow one step at a time, for `FRFlow.init` and `FRFlow.update`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

from ..compile.backend import Backend
from ..compile.compiled import CompiledModel
from ..compile.derivatives import traceable_potential
from ..compile.guards import MAX_ITERATIONS, with_small_lapack_calls
from ..compile.indices import check_indices
from ..compile.traced import precision, trace_model
from ..families import family_of
from ..families.family import Carry, Estimation
from ..fit.descent import ROUNDING
from ..fit.modes.starts import START_SCALE, finite_points
from ..flow.approximation import Approximation, bijector_of
from ..flow.arrays import Array, generator, namespace
from ..flow.estimators import ESTIMATORS, Potential
from ..flow.joint import joint_gradient, joint_step
from ..flow.quadrature import Rule
from ..flow.transforms import Bijector
from ..inference import compile_model
from ..model.data import Arguments
from ..model.params import with_params
from ..options import Options
from ..settings import Settings
from ..target import Target
from ..threads import numerics

_BACKEND = Backend("xla", "a step gives the same under jit, and has no end at which to check it")
_JOINT_STEP = 0.2  # short, since nothing checks a joint step
_JITTER = 0.01  # equal components would never part
_MIN_STEP = 1e-12  # a step size that reached zero could not grow again


def init(model: Callable, settings: Settings, key: Array, data: Arguments) -> FRFlowState:
    """The state before the first step."""
    if settings.options.is_sparse:
        raise ValueError(
            'covariance="sparse" and hubs are for run and refit, and have no single steps. '
            'For init and update, use covariance="auto".'
        )
    model, rng = with_params(model, settings.fixed_params), generator(key)
    traced = trace_model(model, *data, rng, settings.init_strategy)
    check_indices(traced)
    compiled = compile_model(traced, settings._replace(backend=_BACKEND), MAX_ITERATIONS)
    with numerics(compiled.dim, compiled.calls_lapack):
        return _first_state(compiled.target(), settings.options, rng)


def update(
    model: Callable, settings: Settings, state: FRFlowState, data: Arguments
) -> tuple[FRFlowState, Array]:
    """The next state and the loss: in JAX under a trace, and otherwise in NumPy."""
    traced = trace_model(with_params(model, settings.fixed_params), *data, np.random.default_rng(0))
    if traced.layout.dim != state.approximation.base.dim:
        raise ValueError(
            f"With these arguments the model has {traced.layout.dim} dimensions, and the "
            f"state has {state.approximation.base.dim}. Pass the arguments that init was given."
        )
    leaves = jax.tree.leaves((state, traced.outputs.operands))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        potential = traceable_potential(traced)
        step = with_small_lapack_calls(lambda state: _step(state, potential, precision()))
        return step(jax.tree.map(jax.numpy.asarray, state))
    compiled = CompiledModel(traced, settings.placement, ESTIMATORS[state.order], _BACKEND)
    state = jax.tree.map(lambda leaf: np.asarray(leaf, float), state)
    with numerics(compiled.dim, compiled.calls_lapack):
        return _step(state, compiled.target(), precision())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FRFlowState:
    """The flow between two steps. `approximation` is the density so far."""

    approximation: Approximation
    step_size: Array
    rule: Rule
    probes: Array | None
    order: int = field(metadata={"static": True})
    gammas: tuple[float, ...] = field(metadata={"static": True})


def _first_state(target: Target, options: Options, rng: np.random.Generator) -> FRFlowState:
    """Narrow components at random starts, under transforms that are still the identity."""
    dim, family = target.dim, options.family(target.dim, differentiable=target.order > 0)
    count = options.num_components if isinstance(options.num_components, int) else 1
    points = np.resize(finite_points(target, count, rng), (count, dim))
    points[1:] += _JITTER * rng.standard_normal((count - 1, dim))
    base = family.adopt(family.start(points, START_SCALE), rng)
    carry = family.carry(base, Estimation(target.order, options.quadrature), rng)
    maps = tuple(layer.identity(dim, rng) for layer in options.layers)
    bijector = Bijector.unscaled(dim, maps) if maps else None
    gammas = tuple(layer.gamma for layer in options.layers)
    return FRFlowState(Approximation(base, bijector), *carry, target.order, gammas)


def _step(state: FRFlowState, potential: Potential, precision: float) -> tuple[FRFlowState, Array]:
    """The next state, and the negative ELBO before the step."""
    base, bijector = state.approximation.base, bijector_of(state.approximation)
    carry = Carry(state.step_size, state.rule, state.probes)
    if bijector is None:
        advance = family_of(base).update
        base, carry, info = advance(base, carry, potential, state.order, ROUNDING * precision)
        loss = info.negative_elbo
    else:
        natural_gradient = joint_gradient(base, bijector, potential, state.rule, state.order)
        loss = base.weights @ natural_gradient.base.value
        calm = jax.tree.map(
            lambda a: namespace(a).nan_to_num(a, posinf=0.0, neginf=0.0), natural_gradient
        )
        base, bijector = joint_step(base, bijector, calm, state.gammas, _JOINT_STEP)
    carry = carry._replace(step_size=namespace(carry.step_size).maximum(carry.step_size, _MIN_STEP))
    return FRFlowState(Approximation(base, bijector), *carry, state.order, state.gammas), loss
