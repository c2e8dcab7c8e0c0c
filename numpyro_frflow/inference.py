"""From a model and its data to a result: trace, compile, take the pipeline, and report."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .arviz_routines import routines
from .compile.compiled import CompiledModel
from .compile.constrain import Constrainer
from .compile.explain import check_observations, holds_nan
from .compile.guards import FEW_ITERATIONS
from .compile.indices import check_indices
from .compile.precision import NeedsFloat64, check_integers
from .compile.traced import TracedModel, point_shape, trace_model, with_given_starts
from .correction.draws import Draws, sample_stats
from .errors import ModelError, refuse_tracers
from .fit.context import Context, Fit, History, Listener
from .flow.approximation import Approximation
from .flow.arrays import Array, evenly, generator
from .memory import check_memory, check_sites_memory
from .model.arguments import named_arrays
from .model.data import Arguments
from .model.non_centred import non_centred, sites_in_a_funnel, to_centred
from .model.params import Params, check_names, with_params
from .model.signature import Signature
from .model.sites import Layout
from .options import Options
from .pipeline import route
from .results import report
from .results.inference_data import origin
from .results.labels import Labels
from .results.last_fit import Digest, FittedModel, LastFit
from .results.progress import keeping_on_interrupt, progress, tell
from .results.report import Solution
from .settings import Settings
from .target import EvaluationCounter
from .threads import numerics
from .verdict.checks import Verdict
from .verdict.diagnostics import diagnose
from .verdict.heavy_tails import note_on_tails

# Coordinates; their flow takes hundreds of nodes, each with a factorisation.
_MAX_GIVEN_HYPERPARAMETERS = 16
_FUNNEL_DRAWS = 256  # which span all but a hundredth of a scale's range


# (the model at the params' initial values, the settings, a generator, a counter) -> the params
Learner = Callable[[TracedModel, Settings, np.random.Generator, EvaluationCounter], Params]


def infer(
    model: Callable,
    settings: Settings,
    key: Array,
    data: Arguments,
    keep: Callable[[LastFit], None],
    start: LastFit | None = None,
    learn: Learner | None = None,
) -> Any:
    """The ArviZ result of a fit to one data set, from `start` if given.

    `keep` gets the fit, even an interrupted one. `learn` first finds the values of the params.
    """
    refuse_tracers((key, data))
    options, rng, counter = settings.options, generator(key), EvaluationCounter()

    # Trace
    counter.begin("compile")
    params = ({} if start is None else start.params) if learn else settings.fixed_params
    traced = trace_model(with_params(model, params), *data, rng, settings.init_strategy)
    check_integers(traced.outputs, traced.binding)
    if learn:
        check_request(options, traced)
        check_indices(traced)
        params, rng = learn(traced, settings, rng, counter), generator(key)
        counter.begin("compile")
        traced = trace_model(with_params(model, params), *data, rng, settings.init_strategy)
    check_names(params, traced.layout.params)
    if start is not None:
        start.signature.check_sizes(traced.layout)
    labels = settings.labels(traced)
    constants = settings.constants(named_arrays(model, data), traced.layout, labels)
    known = Signature.of(traced.layout), FittedModel.of(traced), params
    compiled = compile_model(traced, settings)
    check_indices(traced)  # while the model compiles
    compiled.placement.check_same_key(key)
    report.warn_of_omissions(traced, params, options.num_samples)

    # Fit, correct and judge
    warm = None if start is None else start.approximation
    with (
        progress(settings.progress_bar) as show,
        keeping_on_interrupt(show, lambda latest: keep(LastFit(latest, *known))) as listener,
    ):
        constrain = finish_compiling(compiled, settings)
        if settings.given_starts.must_be_finite:
            _check_position(compiled)
        with numerics(compiled.dim, compiled.calls_lapack):
            job = Job(compiled, constrain, options, rng, labels, listener)
            solution = solve(job, 0, warm, counter)

    # Report
    approximation, diagnostics, values, stats, digest = solution
    last = LastFit(approximation, *known, diagnostics, values.posterior, digest=digest)
    seconds = sum(stage.seconds for stage in diagnostics.stages)
    last = last._replace(stats=stats, origin=origin(seconds), is_widened=settings.is_widened)
    result = report.of_one(last, values, labels, constants, options)
    keep(last._replace(result=result))
    if settings.progress_bar and diagnostics.note:
        tell(diagnostics.note)
    report.warn_if_unreliable(diagnostics)
    return result


def solve_quietly(
    traced: TracedModel,
    settings: Settings,
    rng: np.random.Generator,
    warm: Approximation,
) -> Solution:
    """The solution of a warm refit, with no ArviZ result, no warning and no progress bar."""
    compiled = compile_model(traced, settings, is_for_many=True)
    constrain = finish_compiling(compiled, settings)
    job = Job(compiled, constrain, settings.options, rng, settings.labels(traced))
    with numerics(compiled.dim, compiled.calls_lapack):
        return solve(job, 0, warm, EvaluationCounter())


class Job(NamedTuple):
    """A compiled model, and all else that is the same for each of its data sets."""

    compiled: CompiledModel
    constrain: Constrainer
    options: Options
    rng: np.random.Generator
    labels: Labels
    listener: Listener | None = None


def _attempt(
    job: Job, index: int, warm: Approximation | Fit | None, counter: EvaluationCounter
) -> tuple[Solution, bool]:
    """The solution for one data set, and whether cutting loops short may have spoilt it."""
    compiled, constrain, options, rng, labels, listener = job
    history = History(options.max_steps, listener, counter)
    target = replace(compiled.target(index), name_of=labels.of_entry)
    context = Context(counter.attached_to(target), options, rng, history)

    verdict = route(context, warm)
    target = verdict.inspection.target
    verdict, draws = _non_centred_if_needed(compiled, index, verdict, counter)
    inspection, problems = verdict

    for problem in problems:
        if problem.check.blames_rounding and target.storage == np.float32:
            raise NeedsFloat64(str(problem))

    history.announce("sites")
    compiled.check_rounding(np.array([index]), draws.points[None])
    values = constrain(index, draws.points, rng)
    compiled.check(index, draws.points)
    digest = Digest.at_draws(target, draws.points)
    stats = sample_stats(target, draws)
    note = "" if problems else note_on_tails(inspection, options.shown(values.posterior))
    diagnostics = replace(
        diagnose(inspection, problems, note, counter), backend=str(compiled.backend)
    )
    is_spoilt = any(problem.check.blames_loops for problem in problems)
    return Solution(inspection.fit.approximation, diagnostics, values, stats, digest), is_spoilt


def _non_centred_if_needed(
    compiled: CompiledModel, index: int, first: Verdict, counter: EvaluationCounter
) -> tuple[Verdict, Draws]:
    """A verdict, and its draws in the model's own coordinates.

    If the `first` has failed in a funnel, they are those of the non-centred model, unless that
    fails too. The fitted density stays the first, in the user's coordinates.
    """
    context, fit, draws = first.inspection.context, first.inspection.fit, first.inspection.draws
    target, names = context.target, []
    if fit.findings.open_shelf is not None:
        names = sites_in_a_funnel(target, fit.findings.open_shelf, depth=0)
    elif first.problems and not first.is_fatal:
        count = len(draws.points)
        names = sites_in_a_funnel(target, draws.points[evenly(min(_FUNNEL_DRAWS, count), count)])
    if not names or context.options.correction != "auto":
        return first, draws
    context.history.announce("compile")
    other = compiled.of_model(index, partial(non_centred, names=names))
    if [site.name for site in other.target().sites] == [site.name for site in target.sites]:
        return first, draws  # none has a prior of location and scale alone
    inspection, problems = route(context._replace(target=counter.attached_to(other.target())), None)
    if problems:
        return first, draws
    other.check(0, inspection.draws.points)
    points, log_dets = to_centred(target, inspection.target, inspection.draws.points)
    stats = sample_stats(inspection.target, inspection.draws)
    draws = inspection.draws._replace(points=points, stats=stats | {"lp": stats["lp"] - log_dets})
    shown = inspection.fit._replace(approximation=fit.approximation)
    return Verdict(replace(inspection, fit=shown), problems), draws


def solve(
    job: Job, index: int, warm: Approximation | Fit | None, counter: EvaluationCounter
) -> Solution:
    """The solution for data set `index`.

    Loops are cut short at first, which makes wild points cheap, and run in full if that mattered.
    Raises `Mismatch` if the back ends disagree, and `NeedsFloat64` if float32 has done harm.
    """
    try:
        solution, is_spoilt = _attempt(job, index, warm, counter)
        if not (is_spoilt and job.compiled.cuts_loops_short):
            return solution
    except ModelError:
        job.compiled.check(index)  # the fault may be the back end's
        if not job.compiled.cuts_loops_short:
            raise
    patient = job._replace(compiled=job.compiled.with_long_loops)
    return _attempt(patient, index, None if isinstance(warm, Fit) else warm, counter)[0]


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
    constrain = Constrainer(compiled, names, num_draws * num_datasets, settings.float_type)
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
