"""From a model and its data to a result: trace, compile, take the pipeline, and report."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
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
from .fit.history import Event, Listener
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
from .results.constant_data import Constants
from .results.inference_data import origin
from .results.last_fit import FittedModel, LastFit
from .results.progress import STOPPING, progress, tell
from .results.report import Solution
from .settings import Settings
from .solving import Job, solve, solve_so_far
from .target import EvaluationCounter
from .threads import numerics
from .verdict.stops import Stop
from .watch import TimeIsUp, Watch

# Coordinates; their flow takes hundreds of nodes, each with a factorisation.
_MAX_GIVEN_HYPERPARAMETERS = 16

# (the model at the params' initial values, the settings, a generator, a counter) -> the params
Learner = Callable[[TracedModel, Settings, np.random.Generator, EvaluationCounter], Params]


class Keeper(NamedTuple):
    """Where the fits of one call go."""

    keep: Callable[[LastFit], None]  # one that has ended, or whose time ran out
    keep_interrupted: Callable[[LastFit], None]  # first without new draws, and then with them
    save: Callable[[LastFit], None] | None  # as a checkpoint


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
        job = Job(
            compiled, finish_compiling(compiled, settings), options, rng, labels, settings.pipeline
        )
        if settings.given_starts.must_be_finite:
            _check_position(compiled)
        with numerics(compiled.dim, compiled.calls_lapack):
            last = _Run(job, settings, counter, known, constants, keeper, show).until_done(earlier)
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


@dataclass(frozen=True)
class _Run:
    """One call's fit of a compiled model, and each way in which it can end."""

    job: Job
    settings: Settings
    counter: EvaluationCounter
    known: tuple[Signature, FittedModel, Params]
    constants: Constants
    keeper: Keeper
    show: Listener

    def until_done(self, earlier: LastFit | None) -> LastFit:
        """The fit, which has been kept. On Ctrl-C the fit so far is kept, and that is raised."""
        watch = Watch(self.show, self.settings.deadline, self.keeper.save and self._checkpoint)
        start = None if earlier is None else earlier.start
        found = earlier.diagnostics if earlier and earlier.state else None
        steps = () if found is None else found.history
        try:
            try:
                solution = solve(self.job._replace(watch=watch), 0, start, self.counter, steps)
                last = self._with_result(solution, goal=None)
            except TimeIsUp:
                last = self._stopped(watch, Stop.TIME)
            self.keeper.keep(last)
        except KeyboardInterrupt as interrupt:
            try:
                self._keep_interrupted(watch, earlier)
            finally:  # even if the warning has been made an error
                raise interrupt
        self._save(last)
        return last

    def _keep_interrupted(self, watch: Watch, earlier: LastFit | None) -> None:
        """Keep the state at once, lest a second Ctrl-C lose it, and then its draws."""
        state = watch.latest and watch.latest.state and watch.latest.state()
        if earlier is not None and earlier.state is not None:
            bare = earlier._replace(state=state or earlier.state)
        elif approximation := (state.approximation if state else watch.approximation):
            bare = LastFit(approximation, *self.known, state=state)
        else:
            return
        goal, is_widened = self.settings.options.num_samples, self.settings.is_widened
        self.keeper.keep_interrupted(bare._replace(goal=goal, is_widened=is_widened))
        if watch.has_begun and not self.job.compiled.placement.spans_processes:
            last = self._stopped(watch, Stop.INTERRUPT)
            assert last.diagnostics is not None
            self.keeper.keep_interrupted(last)
            self._save(last)
            report.warn_if_unreliable(last.diagnostics)

    def _stopped(self, watch: Watch, stop: Stop) -> LastFit:
        self.show(Event(STOPPING, (), "judging the draws so far"))
        solution = solve_so_far(self.job, watch, stop, self.counter)
        return self._with_result(solution, self.settings.options.num_samples)

    def _checkpoint(self, watch: Watch) -> None:
        """Save the fit so far. With a generator and a counter of its own, it changes no draw."""
        job = self.job._replace(constrain=self._posterior_alone, rng=np.random.default_rng(0))
        solution = solve_so_far(job, watch, Stop.CHECKPOINT, copy.deepcopy(self.counter))
        self._save(self._as_fit(solution, self.settings.options.num_samples))

    @cached_property
    def _posterior_alone(self) -> Constrainer:
        """A file holds no log likelihood, which would cost each draw a pass over the data."""
        compiled, settings = self.job.compiled, self.settings
        names = compiled.traced.layout.kept(settings.options.var_names)
        return Constrainer(compiled, names, False, settings.float_type)

    def _save(self, last: LastFit) -> None:
        if self.keeper.save is not None:
            self.keeper.save(last)

    def _as_fit(self, solution: Solution, goal: int | None) -> LastFit:
        approximation, diagnostics, values, stats, digest, state = solution
        return LastFit(
            approximation,
            *self.known,
            diagnostics,
            values.posterior,
            stats=stats,
            origin=origin(sum(stage.seconds for stage in diagnostics.stages)),
            digest=digest,
            is_widened=self.settings.is_widened,
            state=state,
            goal=goal,
        )

    def _with_result(self, solution: Solution, goal: int | None) -> LastFit:
        last, job = self._as_fit(solution, goal), self.job
        result = report.of_one(last, solution.values, job.labels, self.constants, job.options)
        return last._replace(result=result)


def solve_quietly(
    traced: TracedModel,
    settings: Settings,
    rng: np.random.Generator,
    warm: Approximation,
) -> Solution:
    """The solution of a warm refit, with no ArviZ result, no warning and no progress bar."""
    compiled = compile_model(traced, settings, is_for_many=True)
    constrain = finish_compiling(compiled, settings)
    job = Job(
        compiled, constrain, settings.options, rng, settings.labels(traced), settings.pipeline
    )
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
