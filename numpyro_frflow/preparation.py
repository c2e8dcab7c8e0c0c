"""Refuse what can be refused early, and start compiling the rest."""

from __future__ import annotations

import dataclasses

import numpy as np

from .compile.loops import FEW_ITERATIONS
from .errors import ModelError
from .fit.memory import check_memory
from .fit.options import Options
from .importance import psis
from .model.compiled import CompiledModel
from .model.explain import check_observations, holds_nan
from .model.sites import Layout
from .model.stack import Stack
from .model.stacked import StackedModel
from .model.traced import TracedModel, point_shape
from .model.way_back import WayBack
from .settings import Settings

_MAX_GIVEN_HUBS = 16  # coordinates; their flow takes hundreds of nodes, each with a factorisation


def compile_model(
    traced: TracedModel,
    settings: Settings,
    max_iterations: int = FEW_ITERATIONS,
    is_for_many: bool = False,
) -> CompiledModel:
    """Raises `ValueError` for too large a request, and `ModelError` for NaN in the data."""
    options = settings.options
    _check_hubs(options, traced.layout)
    check_memory(options, traced.layout.dim, point_shape().dtype.itemsize)
    if holds_nan(traced):
        check_observations(traced)
    traced = settings.given_starts.added_to(traced)
    compiled = CompiledModel(
        traced, settings.placement, options.estimator, max_iterations, is_for_many=is_for_many
    )
    _check_without_gradient(compiled, options)
    return compiled


def compile_stack(stack: Stack, traced: TracedModel, settings: Settings) -> CompiledModel:
    """`traced` has the density of `stack.traced`. Raises `ValueError` for too large a request."""
    options = settings.options
    _check_hubs(options, traced.layout)
    check_memory(options, traced.layout.dim, point_shape().dtype.itemsize * stack.size)
    traced = settings.given_starts.added_to(traced)
    compiled = StackedModel(stack, traced, settings.placement, options.estimator)
    _check_without_gradient(compiled, options)
    return compiled


def finish_compiling(compiled: CompiledModel, num_draws: int) -> WayBack:
    """Queue what the fit needs later, do the slow import meanwhile, and wait for the rest."""
    compiled.compile_values()
    way_back = WayBack(compiled, num_draws)
    psis.load()
    compiled.wait()
    return way_back


def check_position(compiled: CompiledModel) -> None:
    """Raise `ModelError` unless the density is finite at the first given start."""
    patient = compiled.with_long_loops if compiled.cuts_loops_short else compiled
    if not np.isfinite(patient.target()(compiled.traced.given_starts[:1], 0).value).all():
        raise ModelError(
            "The log density is not finite at the given position. Give one at which it is, and "
            "look for NaN in the data. A bounded parameter is best fitted on the real line, "
            "such as a scale by its log."
        )


def without_bare_nan(stack: Stack, compiled: CompiledModel) -> np.ndarray:
    """The data sets that are left once those with NaN that no mask hides have been refused."""
    suspects = np.setdiff1d(stack.with_gaps, list(stack.refusals.causes))
    if len(suspects):  # the check traces the model again, and a finite energy spares it
        energies = compiled.energy(suspects, np.zeros((len(suspects), compiled.dim)), 0).value
        for index in suspects[~np.isfinite(energies)].tolist():
            with stack.refusals.noting(index):
                check_observations(compiled.data_set(index))
    return np.setdiff1d(np.arange(stack.size), list(stack.refusals.causes))


def _check_hubs(options: Options, layout: Layout) -> None:
    sizes = {latent.label: latent.size for latent in layout.latents if latent.size}
    for name in options.hubs or ():
        if name not in sizes:
            raise ValueError(
                f"hubs names '{name}', which is not a continuous latent site. "
                f"Choose from {list(sizes)}."
            )
    count = sum(sizes[name] for name in set(options.hubs or ()))
    if count > _MAX_GIVEN_HUBS:
        raise ValueError(
            f"hubs={list(options.hubs or ())} holds {count:,} coordinates, and the limit is "
            f"{_MAX_GIVEN_HUBS}. Name only scales, correlations and the like."
        )
    if options.is_sparse and max(count, 1) == layout.dim:
        raise ValueError(
            'covariance="sparse" needs a hub and at least one coordinate besides the hubs. '
            'Name fewer hubs, or use covariance="auto".'
        )


def _check_without_gradient(compiled: CompiledModel, options: Options) -> None:
    """If the model turned out to have no gradient, the Stein form's limits apply after all."""
    if compiled.order == 0 and options.estimator == "auto":
        stein = dataclasses.replace(options, estimator="stein")
        check_memory(stein, compiled.dim, point_shape().dtype.itemsize)
