"""Refuse what can be refused early, and start compiling the rest."""

from __future__ import annotations

import dataclasses

from .fit.memory import check_memory
from .fit.options import Options
from .fit.weights import psis
from .guards import FEW_ITERATIONS
from .model.compiled import CompiledModel
from .model.explain import check_observations, holds_nan
from .model.stack import Stack
from .model.stacked import StackedModel
from .model.traced import TracedModel, point_shape
from .model.way_back import WayBack
from .settings import Settings


def compile_model(
    traced: TracedModel, settings: Settings, max_iterations: int = FEW_ITERATIONS
) -> CompiledModel:
    """Raises `ValueError` for too large a request, and `ModelError` for NaN in the data."""
    options = settings.options
    check_memory(options, traced.layout.dim, point_shape().dtype.itemsize)
    if holds_nan(traced):
        check_observations(traced)
    compiled = CompiledModel(traced, settings.placement, options.estimator, max_iterations)
    _check_without_gradient(compiled, options)
    return compiled


def compile_stack(stack: Stack, settings: Settings) -> CompiledModel:
    """Raises `ValueError` for too large a request."""
    options = settings.options
    check_memory(options, stack.traced.layout.dim, point_shape().dtype.itemsize * stack.size)
    compiled = StackedModel(stack, settings.placement, options.estimator)
    _check_without_gradient(compiled, options)
    return compiled


def finish_compiling(compiled: CompiledModel, num_draws: int) -> WayBack:
    """Queue what the fit needs later, and do the slow import meanwhile."""
    compiled.compile_values()
    way_back = WayBack(compiled, num_draws)
    psis.load()
    return way_back


def _check_without_gradient(compiled: CompiledModel, options: Options) -> None:
    """If the model turned out to have no gradient, the Stein form's limits apply after all."""
    if compiled.order == 0 and options.estimator == "auto":
        stein = dataclasses.replace(options, estimator="stein")
        check_memory(stein, compiled.dim, point_shape().dtype.itemsize)
