"""A whole fit on one page: trace, fit, correct, judge, report.

`infer` and `infer_many` trace and report. In between, a data set takes `_route`,
unless it is one of a stack and plain enough for `_solve_stack` to finish along with others.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .errors import ModelError, refuse_tracers
from .fit.density.find import find_density
from .fit.density.search import Search
from .fit.draws.correction import (
    draw_plainly,
    move_by_chains,
    move_within_the_fit,
    resample,
    sample_stats,
    with_final_proposals,
)
from .fit.fitted import Fit
from .fit.journal import Journal, Listener, Record
from .fit.options import Options
from .fit.stack.finish import finish_together
from .fit.stack.flow import fit_together
from .fit.stack.targets import Targets
from .fit.verdict.checks import Verdict, judge
from .fit.verdict.diagnostics import Diagnostics, diagnose
from .fit.verdict.notes import note_on_tails, notes_on_kurtosis
from .flow.approximation import Approximation
from .flow.arrays import Array, generator
from .importance import gate
from .learning import learn_params
from .model.arguments import named_arrays
from .model.compiled import CompiledModel
from .model.data import Arguments
from .model.digest import Digest
from .model.fitted import FittedModel
from .model.indices import BadIndex, bad_indices_of_fit, with_consistent_gradient
from .model.params import check_names, with_params
from .model.signature import Signature
from .model.stack import Stack
from .model.traced import TracedModel, trace_model
from .model.way_back import WayBack
from .numerics import numerics
from .preparation import (
    check_position,
    compile_model,
    compile_stack,
    finish_compiling,
    without_bare_nan,
)
from .results import report
from .results.inference_data import Labels, origin
from .results.last_fit import LastFit
from .results.progress import keeping_on_interrupt, progress, tell
from .results.report import Part, Solution
from .settings import Settings
from .target import Meter


def infer(
    model: Callable,
    settings: Settings,
    key: Array,
    data: Arguments,
    keep: Callable[[LastFit], None],
    start: LastFit | None = None,
) -> Any:
    """Fit one data set, from `start` if given. `keep` gets the fit, even an interrupted one."""
    refuse_tracers((key, data))
    options, rng, meter = settings.options, generator(key), Meter()

    # Trace
    meter.begin("compile")
    is_learnt = settings.params == "fit"
    params = ({} if start is None else start.params) if is_learnt else settings.fixed_params
    traced = trace_model(with_params(model, params), *data, rng, settings.init_strategy)
    bad_indices = bad_indices_of_fit(traced)
    report.warn_of_bad_indices(bad_indices)
    if is_learnt:
        own = settings._replace(options=_suited_to(bad_indices.get(0), options, traced.layout.dim))
        params, rng = learn_params(traced, own, rng, meter), generator(key)
        meter.begin("compile")
        traced = trace_model(with_params(model, params), *data, rng, settings.init_strategy)
    check_names(params, traced.layout.params)
    if start is not None:
        start.signature.check_sizes(traced.layout)
    labels = settings.labels(traced)
    constants = settings.constants(named_arrays(model, data), traced.layout, labels)
    known = Signature.of(traced.layout), FittedModel.of(traced), params
    compiled = compile_model(with_consistent_gradient(traced, bad_indices), settings)
    compiled.placement.check_same_key(key)
    report.warn_of_omissions(traced, params, options.num_samples)

    # Fit, correct and judge
    warm = None if start is None else start.approximation
    with (
        progress(settings.progress_bar) as show,
        keeping_on_interrupt(show, lambda latest: keep(LastFit(latest, *known))) as listener,
    ):
        way_back = finish_compiling(compiled, options.num_samples)
        if settings.given_starts.must_be_finite:
            check_position(compiled)
        with numerics(compiled.dim, compiled.calls_lapack):
            job = _Job(compiled, way_back, options, rng, bad_indices, labels, listener)
            solution = _solve(job, 0, warm, meter)

    # Report
    approximation, diagnostics, values, stats, digest = solution
    last = LastFit(approximation, *known, diagnostics, values.posterior, digest=digest)
    seconds = sum(stage.seconds for stage in diagnostics.stages)
    last = last._replace(stats=stats, origin=origin(seconds))
    result = report.of_one(last, values, labels, constants, options.sample_shape)
    keep(last._replace(result=result))
    if settings.progress_bar and diagnostics.note:
        tell(diagnostics.note)
    report.warn_if_unreliable(diagnostics, bad_indices)
    return result


def infer_many(model: Callable, settings: Settings, key: Array, data: Arguments) -> Any:
    """Fit each of the data sets that lie along the first axis of every array."""
    refuse_tracers((key, data))
    options, rng, began = settings.options, generator(key), time.perf_counter()

    # Trace
    params, is_tolerant = settings.fixed_params, settings.on_error == "flag"
    stack = Stack(with_params(model, params), data, rng, settings.init_strategy, is_tolerant)
    check_names(params, stack.traced.layout.params)
    labels, num_draws = settings.labels(stack.traced, "dataset"), options.num_samples * stack.size
    arguments = named_arrays(model, data, with_frames=False)
    constants = settings.constants(arguments, stack.traced.layout, labels)
    bad_indices = bad_indices_of_fit(stack.traced, stack)
    report.warn_of_bad_indices(bad_indices, stack.size)
    compiled = compile_stack(stack, with_consistent_gradient(stack.traced, bad_indices), settings)
    compiled.placement.check_same_key(key)
    report.warn_of_omissions(stack.traced, params, num_draws)

    # Fit, correct and judge
    with progress(settings.progress_bar) as show:
        way_back = finish_compiling(compiled, num_draws)
        job = _Job(compiled, way_back, options, rng, bad_indices, labels)
        with numerics(compiled.dim, compiled.calls_lapack):
            parts = _shown(_solve_stack(job, stack), stack.size, show)
            solutions = report.gather(parts, stack.size, stack.refusals)

    # Report
    made = origin(time.perf_counter() - began)
    result = report.of_stack(solutions, labels, constants, options.sample_shape, made)
    report.warn_if_any_unreliable(solutions.verdicts, bad_indices)
    return result


def solve_quietly(
    traced: TracedModel,
    bad_indices: Mapping[int, BadIndex],
    settings: Settings,
    rng: np.random.Generator,
    warm: Approximation,
) -> Solution:
    """A refit with no result, no warning and no progress bar."""
    traced = with_consistent_gradient(traced, bad_indices)
    compiled = compile_model(traced, settings, is_for_many=True)
    way_back = finish_compiling(compiled, settings.options.num_samples)
    job = _Job(compiled, way_back, settings.options, rng, bad_indices, settings.labels(traced))
    with numerics(compiled.dim, compiled.calls_lapack):
        return _solve(job, 0, warm, Meter())


class _Job(NamedTuple):
    compiled: CompiledModel
    way_back: WayBack
    options: Options
    rng: np.random.Generator
    bad_indices: Mapping[int, BadIndex]  # by data set
    labels: Labels
    listener: Listener | None = None


def _suited_to(bad_index: BadIndex | None, options: Options, dim: int) -> Options:
    is_lost = bad_index is not None and bad_index.is_out_of_range
    return options.for_a_rough_fit(dim) if is_lost else options


def _blaming(bad_index: BadIndex | None, verdict: Diagnostics) -> Diagnostics:
    """A rough fit has no other finding that means anything."""
    if bad_index is None:
        return verdict
    others = "" if bad_index.is_out_of_range else verdict.message
    return replace(
        verdict, reliable=False, message=f"{bad_index.message} {others}".strip(), note=""
    )


def _route(search: Search, warm: Approximation | Fit | None) -> Verdict:
    """Fit, correct and judge. If chains could mend what is found, they give new draws."""
    assessed, options = find_density(search, warm), search.options
    search = search._replace(target=assessed.target)
    if assessed.error_bound is not None:
        return judge(search, assessed, draw_plainly(search, assessed))

    assessed = with_final_proposals(search, assessed)
    if options.correction is None or not (assessed.fit.is_usable and assessed.proposals.ess):
        draws = draw_plainly(search, assessed)
    elif not options.may_move or gate.passes(
        assessed.proposals, assessed.fit.findings.unreached, options
    ):
        draws = resample(search, assessed)
    else:
        draws = move_within_the_fit(search, assessed) or move_by_chains(search, assessed)

    verdict = judge(search, assessed, draws)
    if options.may_run_chains(search.target.order) and verdict.calls_for_chains:
        return judge(search, assessed, move_by_chains(search, assessed, verdict.lacking))
    return verdict


def _attempt(
    job: _Job, index: int, warm: Approximation | Fit | None, meter: Meter
) -> tuple[Solution, bool]:
    """The solution for one data set, and whether cutting loops short may have spoilt it."""
    compiled, way_back, options, rng, bad_indices, labels, listener = job
    options = _suited_to(bad_indices.get(index), options, compiled.dim)
    journal = Journal(options.max_steps, listener, meter)
    target = replace(compiled.target(index), name_of=labels.of_entry)
    search = Search(meter.attached_to(target), options, rng, journal)

    evidence, problems = _route(search, warm)
    target, draws = evidence.target, evidence.draws

    journal.announce("sites")
    values = way_back(index, draws.points, rng)
    digest = Digest.at_draws(target, draws.points)
    stats = sample_stats(target, draws)
    note = "" if problems else note_on_tails(evidence, values.posterior)
    diagnostics = _blaming(bad_indices.get(index), diagnose(evidence, problems, note, meter))
    is_spoilt = any(problem.check.blames_loops for problem in problems)
    return Solution(evidence.fit.approximation, diagnostics, values, stats, digest), is_spoilt


def _solve(job: _Job, index: int, warm: Approximation | Fit | None, meter: Meter) -> Solution:
    """Loops are cut short at first, which makes wild points cheap, and in full if that mattered."""
    try:
        solution, is_spoilt = _attempt(job, index, warm, meter)
        if not (is_spoilt and job.compiled.cuts_loops_short):
            return solution
    except ModelError:
        if not job.compiled.cuts_loops_short:
            raise
    patient = job._replace(compiled=job.compiled.with_long_loops)
    return _attempt(patient, index, None if isinstance(warm, Fit) else warm, meter)[0]


def _solve_stack(job: _Job, stack: Stack) -> Iterator[Part]:
    """As many as can be go together. Each of the others goes alone, or is refused."""
    compiled, way_back, options, rng, bad_indices, *_ = job
    search = Search(compiled.target(), options, rng, Journal(options.max_steps))
    targets = Targets(search.target, compiled.energy, stack.size)
    members = without_bare_nan(stack, compiled)

    def alone(index: int, warm: Fit | None) -> list[Part]:
        with stack.refusals.noting(index):
            return [Part.of_one(index, _solve(job, index, warm, targets.meter(index)))]
        return []

    # Fit. Those that fail go first, so that bad data are refused before most of the work is done.
    fits = fit_together(search, targets, members)
    for index in np.setdiff1d(members, [] if fits is None else fits.members).tolist():
        yield from alone(index, None)
    if fits is None:
        return

    # Correct and judge
    is_done = np.zeros(stack.size, bool)
    for own, points, log_densities, verdicts in finish_together(search, targets, fits):
        values, is_suspect = way_back.of_many(own, points, rng)
        notes = notes_on_kurtosis(values.posterior, len(own))
        verdicts = [
            _blaming(bad_indices.get(index), replace(verdict, note=note))
            for index, verdict, note in zip(own.tolist(), verdicts, notes, strict=True)
        ]
        is_done[own] = ~is_suspect  # a second part for a data set replaces the first
        yield Part(
            own,
            verdicts,
            values,
            {"diverging": np.zeros(log_densities.shape, bool), "lp": log_densities},
        )
    for place in np.flatnonzero(~is_done[fits.members]).tolist():
        yield from alone(int(fits.members[place]), fits.fit(place))


def _shown(parts: Iterator[Part], size: int, show: Listener) -> Iterator[Part]:
    done: set[int] = set()
    for part in parts:
        done.update(part.members)
        show(Record(f"{size} data sets", -part.verdicts[-1].elbo, 1), len(done), None)
        yield part
