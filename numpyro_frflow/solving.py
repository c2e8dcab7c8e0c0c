"""From a compiled model to the values of its sites, by the pipeline."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .compile.backend import Mismatch
from .compile.compiled import CompiledModel
from .compile.constrain import Constrainer
from .compile.precision import NeedsFloat64
from .correction.draws import sample_stats
from .errors import ModelError
from .fit.context import Context
from .fit.history import History, Record
from .fit.state import State
from .flow.approximation import Approximation
from .options import Options
from .pipeline import Outcome, Start, route, so_far
from .results.labels import Labels
from .results.last_fit import Digest
from .results.report import Solution
from .target import EvaluationCounter
from .tuning import Tuning
from .verdict.diagnostics import diagnose
from .verdict.heavy_tails import note_on_tails
from .verdict.stops import Stop
from .watch import Watch


class Job(NamedTuple):
    """A compiled model, and all else that is the same for each of its data sets."""

    compiled: CompiledModel
    constrain: Constrainer
    options: Options
    rng: np.random.Generator
    labels: Labels
    tuning: Tuning
    watch: Watch | None = None

    def context(self, index: int, counter: EvaluationCounter, history: History) -> Context:
        target = replace(self.compiled.target(index), name_of=self.labels.of_entry)
        return Context(counter.attached_to(target), self.options, self.rng, history, self.tuning)

    def for_state(self, start: Start) -> Job:
        """The job whose loops run as far as they did for that state."""
        is_patient = isinstance(start, State) and start.has_long_loops
        return self._replace(compiled=self.compiled.with_long_loops) if is_patient else self


def solve(
    job: Job, index: int, start: Start, counter: EvaluationCounter, steps: Sequence[Record] = ()
) -> Solution:
    """The solution for data set `index`. A state as `start` comes with the `steps` of its fit.

    Loops are cut short at first, which makes wild points cheap, and run in full if that mattered.
    Raises `Mismatch` if the back ends disagree, and `NeedsFloat64` if float32 has done harm.
    """
    job = job.for_state(start)
    try:
        solution, is_spoilt = _attempt(job, index, start, counter, steps)
        if not (is_spoilt and job.compiled.cuts_loops_short):
            return solution
    except ModelError:
        job.compiled.check(index)  # the fault may be the back end's
        if not job.compiled.cuts_loops_short:
            raise
    if job.watch is not None:
        job.watch.forget_draws()
    patient = job._replace(compiled=job.compiled.with_long_loops)
    return _attempt(patient, index, start if isinstance(start, Approximation) else None, counter)[0]


def solve_so_far(job: Job, watch: Watch, stop: Stop, counter: EvaluationCounter) -> Solution:
    """The solution of the one data set from what the watch has seen, which must have begun.

    It repeats no fit, so draws that a whole one would repeat are not reliable.
    """
    best = watch.best_state()
    start = best or watch.approximation
    assert start is not None
    job = job.for_state(start)
    history = History(job.options.max_steps, counter=counter, earlier=watch.records)
    context = job.context(0, counter, history)
    may_pass = stop is not Stop.CHECKPOINT and not watch.has_moved_on
    try:
        outcome = so_far(context, start, stop, may_pass)
        if not outcome.verdict.problems:
            job.compiled.check_rounding(np.array([0]), outcome.draws.points[None])
            job.compiled.check(0, outcome.draws.points)
    except (Mismatch, NeedsFloat64):
        outcome = so_far(context, start, stop, may_pass=False)
    solution = _solution(job, 0, context, outcome, counter)
    found = solution.diagnostics
    note = f"{stop.note} {found.note}".strip() if found.reliable else ""
    state = watch.latest_state() if watch.has_moved_on else best
    return solution._replace(diagnostics=replace(found, note=note), state=state)


def _attempt(
    job: Job, index: int, start: Start, counter: EvaluationCounter, steps: Sequence[Record] = ()
) -> tuple[Solution, bool]:
    """The solution for one data set, and whether cutting loops short may have spoilt it."""
    compiled, watch = job.compiled, job.watch
    history = History(job.options.max_steps, watch, counter, steps)
    has_long_loops = compiled.functions.has_loops and not compiled.cuts_loops_short
    context = job.context(index, counter, history)
    watched = context._replace(
        target=context.target if watch is None else watch.timed(context.target),
        history=history.marking(has_long_loops=has_long_loops),
    )
    outcome = route(watched, start)
    (_, problems), points = outcome.verdict, outcome.draws.points

    for problem in problems:
        if problem.check.blames_rounding and context.target.storage == np.float32:
            raise NeedsFloat64(str(problem))

    with contextlib.nullcontext() if watch is None else watch.finishing():
        history.announce("sites")
        compiled.check_rounding(np.array([index]), points[None])
        solution = _solution(job, index, context, outcome, counter)
        compiled.check(index, points)
    state = outcome.draws.state._replace(has_long_loops=has_long_loops, is_final=True)
    is_spoilt = any(problem.check.blames_loops for problem in problems)
    return solution._replace(state=state), is_spoilt


def _solution(
    job: Job, index: int, context: Context, outcome: Outcome, counter: EvaluationCounter
) -> Solution:
    """The sites at the outcome's draws, and its figures. It has no state yet."""
    (inspection, problems), draws = outcome
    counter.begin("sites")
    values = job.constrain(index, draws.points, job.rng)
    digest = Digest.at_draws(context.target, draws.points)
    stats = sample_stats(context.target, draws)
    note = "" if problems else note_on_tails(inspection, job.options.shown(values.posterior))
    diagnostics = replace(
        diagnose(inspection, problems, note, counter), backend=str(job.compiled.backend)
    )
    return Solution(inspection.fit.approximation, diagnostics, values, stats, digest)
