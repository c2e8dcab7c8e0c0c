"""A model's flow one step at a time, for `FRFlow.init` and `FRFlow.update`."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np

from .compile.loops import MAX_ITERATIONS
from .fit.density import stepping
from .fit.density.stepping import FRFlowState
from .flow.arrays import Array, generator
from .flow.estimators import ESTIMATORS
from .guards import guarded
from .inference import compile_model
from .model.compiled import CompiledModel, traceable_energy
from .model.data import Arguments
from .model.indices import bad_indices_of_fit
from .model.params import with_params
from .model.traced import precision, trace_model
from .numerics import numerics
from .results.report import warn_of_bad_indices
from .settings import Settings


def init(model: Callable, settings: Settings, key: Array, data: Arguments) -> FRFlowState:
    """The state before the first step."""
    if settings.options.is_sparse:
        raise ValueError(
            'covariance="sparse" and hubs are for run and refit, and have no single steps. '
            'For init and update, use covariance="auto".'
        )
    model, rng = with_params(model, settings.fixed_params), generator(key)
    traced = trace_model(model, *data, rng, settings.init_strategy)
    warn_of_bad_indices(bad_indices_of_fit(traced))
    compiled = compile_model(traced, settings, MAX_ITERATIONS)
    with numerics(compiled.dim, compiled.calls_lapack):
        return stepping.init(compiled.target(), settings.options, rng)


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
        energy = traceable_energy(traced)
        step = guarded(lambda state: stepping.update(state, energy, precision()))
        return step(jax.tree.map(jax.numpy.asarray, state))
    compiled = CompiledModel(traced, settings.placement, ESTIMATORS[state.order])
    state = jax.tree.map(lambda leaf: np.asarray(leaf, float), state)
    with numerics(compiled.dim, compiled.calls_lapack):
        return stepping.update(state, compiled.target(), precision())
