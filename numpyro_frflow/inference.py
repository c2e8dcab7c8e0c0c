"""From a model and its data to a result: trace, compile, take the pipeline, and report."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any
from zlib import crc32

import numpy as np

from .arviz_routines import routines
from .compile.compiled import CompiledModel
from .compile.constrain import Constrainer
from .compile.explain import check_observations, holds_nan
from .compile.guards import FEW_ITERATIONS
from .compile.indices import check_indices
from .compile.precision import check_integers
from .compile.traced import TracedModel, point_shape, trace_model, with_given_starts
from .errors import ModelError, refuse_tracers
from .fit.state import State
from .flow.approximation import Approximation
from .flow.arrays import Array, generator
from .memory import check_memory, check_sites_memory
from .model.arguments import named_arrays
from .model.data import Arguments
from .model.params import Params, check_names, with_params
from .model.signature import Signature
from .model.sites import Layout
from .options import Options
from .results import report
from .results.last_fit import FittedModel, LastFit
from .results.progress import progress, tell
from .results.report import Solution
from .running import Keeper, Running
from .settings import Settings
from .solving import Job, solve
from .target import EvaluationCounter
from .threads import numerics

# Coordinates; their flow takes hundreds of nodes, each with a factorisation.
_MAX_GIVEN_HYPERPARAMETERS = 16

# (the model at the params' initial values, the settings, a generator, a counter) -> the params
Learner = Callable[[TracedModel, Settings, np.random.Generator, EvaluationCounter], Params]


def infer(
    model: Callable,
    settings: Settings,
    key: Array,
    data: Arguments,
    keeper: Keeper,
    earlier: LastFit | None = None,
    learn: Learner | None = None,
) -> Any:
    """The ArviZ result of a fit to one data set.

    It goes on from the state of an `earlier` fit, or else starts from its density. Unless there is
    such a state, `learn` first finds the values of the params.
    """
    refuse_tracers((key, data))
    options, counter = settings.options, EvaluationCounter()
    state = None if earlier is None else earlier.state
    rng = _generator(key, state)

    # Trace
    counter.begin("compile")
    params = ({} if earlier is None else earlier.params) if learn else settings.fixed_params
    traced = trace_model(with_params(model, params), *data, rng, settings.init_strategy)
    check_integers(traced.outputs, traced.binding)
    if learn and state is None:
        check_request(options, traced)
        check_indices(traced)
        params, rng = learn(traced, settings, rng, counter), generator(key)
        counter.begin("compile")
        traced = trace_model(with_params(model, params), *data, rng, settings.init_strategy)
    check_names(params, traced.layout.params)
    if earlier is not None:
        earlier.signature.check_sizes(traced.layout)
    labels = settings.labels(traced)
    constants = settings.constants(named_arrays(model, data), traced.layout, labels)
    known = Signature.of(traced.layout), FittedModel.of(traced), params
    compiled = compile_model(traced, settings)
    check_indices(traced)  # while the model compiles
    if compiled.placement.spans_processes:
        settings.refuse_long_fits("several processes, whose clocks would disagree")
    compiled.placement.check_same_key(key)
    report.warn_of_omissions(traced, params, options.num_samples)

    # Fit, correct, judge and report
    with progress(settings.progress_bar, settings.deadline) as show:
        constrain = finish_compiling(compiled, settings)
        job = Job(compiled, constrain, options, rng, labels, settings.tuning)
        running = Running(job, settings, counter, known, constants, keeper, show)
        if settings.given_starts.must_be_finite:
            _check_position(compiled)
        with numerics(compiled.dim, compiled.calls_lapack):
            last = running.until_done(earlier)
    assert last.diagnostics is not None
    if settings.progress_bar and last.diagnostics.note:
        tell(last.diagnostics.note)
    report.warn_if_unreliable(last.diagnostics)
    return last.result


def _generator(key: Array, state: State | None) -> np.random.Generator:
    """The key's generator, or to go on from a state, one that depends on that too.

    With the same noise a second time, chains would retrace their path and proposals would repeat.
    """
    rng = generator(key)
    if state is None:
        return rng
    places = b"" if state.chains is None else state.chains.points.tobytes()
    seed = int(rng.integers(1 << 63)), len(state.proposals or ()), crc32(places)
    return np.random.default_rng(seed)


def solve_quietly(
    traced: TracedModel,
    settings: Settings,
    rng: np.random.Generator,
    warm: Approximation,
) -> Solution:
    """The solution of a warm refit, with no ArviZ result, no warning and no progress bar."""
    compiled = compile_model(traced, settings, is_for_many=True)
    constrain = finish_compiling(compiled, settings)
    labels = settings.labels(traced)
    job = Job(compiled, constrain, settings.options, rng, labels, settings.tuning)
    with numerics(compiled.dim, compiled.calls_lapack):
        return solve(job, 0, warm, EvaluationCounter())


def compile_model(
    traced: TracedModel,
    settings: Settings,
    max_iterations: int = FEW_ITERATIONS,
    is_for_many: bool = False,
) -> CompiledModel:
    """The model, which has begun to compile.

    Raises `ValueError` for too large a request, and `ModelError` for NaN in the data.
    """
    options = settings.options
    check_request(options, traced)
    if holds_nan(traced):
        check_observations(traced)
    traced = with_given_starts(traced, settings.given_starts)
    compiled = CompiledModel(
        traced,
        settings.placement,
        options.estimator,
        settings.backend,
        max_iterations,
        is_for_many=is_for_many,
    )
    check_without_gradient(compiled, options)
    return compiled


def check_request(options: Options, traced: TracedModel, num_datasets: int = 1) -> None:
    """Raise `ValueError` if the options do not suit these sites, or this machine's memory."""
    layout, shapes = traced.layout, traced.shapes
    itemsize = point_shape().dtype.itemsize * num_datasets
    _check_hubs(options, layout)
    check_memory(options, layout.dim, itemsize)
    sizes = {name: math.prod(shapes[name]) for name in layout.kept(options.var_names)}
    check_sites_memory(sizes, itemsize * options.num_samples)


def finish_compiling(
    compiled: CompiledModel, settings: Settings, num_datasets: int = 1
) -> Constrainer:
    """The map from draws to sites, once the function that the fit needs first is compiled.

    It queues what the fit needs later, and does the slow import meanwhile.
    """
    compiled.compile_values()
    options = settings.options
    names, num_draws = compiled.traced.layout.kept(options.var_names), options.num_samples
    has_room = compiled.traced.keeps_log_likelihood(num_draws * num_datasets)
    constrain = Constrainer(compiled, names, has_room, settings.float_type)
    routines()
    compiled.functions.wait()
    return constrain


def _check_position(compiled: CompiledModel) -> None:
    """Raise `ModelError` unless the density is finite at the first given start."""
    patient = compiled.with_long_loops if compiled.cuts_loops_short else compiled
    if not np.isfinite(patient.target()(compiled.traced.given_starts[:1], 0).value).all():
        raise ModelError(
            "The log density is not finite at the given position. Give one at which it is, and "
            "look for NaN in the data. A bounded parameter is best fitted on the real line, "
            "such as a scale by its log."
        )


def _check_hubs(options: Options, layout: Layout) -> None:
    sizes = {latent.label: latent.size for latent in layout.latents if latent.size}
    for name in options.hubs or ():
        if name not in sizes:
            raise ValueError(
                f"hubs names '{name}', which is not a continuous latent site. "
                f"Choose from {list(sizes)}."
            )
    count = sum(sizes[name] for name in set(options.hubs or ()))
    if count > _MAX_GIVEN_HYPERPARAMETERS:
        raise ValueError(
            f"hubs={list(options.hubs or ())} holds {count:,} coordinates, and the limit is "
            f"{_MAX_GIVEN_HYPERPARAMETERS}. Name only scales, correlations and the like."
        )
    if options.is_sparse and max(count, 1) == layout.dim:
        raise ValueError(
            'covariance="sparse" needs a hub and at least one coordinate besides the hubs. '
            'Name fewer hubs, or use covariance="auto".'
        )


def check_without_gradient(compiled: CompiledModel, options: Options) -> None:
    """Raise `ValueError` if the model has no gradient, and is too large for the Stein form."""
    if compiled.order == 0 and options.estimator == "auto":
        stein = dataclasses.replace(options, estimator="stein")
        check_memory(stein, compiled.dim, point_shape().dtype.itemsize)
