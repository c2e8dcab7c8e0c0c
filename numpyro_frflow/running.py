"""One call's fit of a compiled model: to its end, to its deadline, or to Ctrl-C."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .compile.constrain import Constrainer
from .fit.history import Event, Listener
from .interrupts import raise_if_interrupted
from .model.params import Params
from .model.signature import Signature
from .results import report
from .results.constant_data import Constants
from .results.inference_data import origin
from .results.last_fit import FittedModel, LastFit
from .results.progress import STOPPING
from .results.report import Solution
from .settings import Settings
from .solving import Job, solve, solve_so_far
from .target import EvaluationCounter
from .verdict.stops import Stop
from .watch import TimeIsUp, Watch


class Keeper(NamedTuple):
    """Where the fits of one call go."""

    keep: Callable[[LastFit], None]  # one that has ended, or whose time ran out
    keep_interrupted: Callable[[LastFit], None]  # first without new draws, and then with them
    save: Callable[[LastFit], None] | None  # as a checkpoint


@dataclass(frozen=True)
class Running:
    """All that turns a solution, whole or so far, into a fit that is kept and saved."""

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
            finally:
                raise_if_interrupted()  # in place of any error that it has become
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
        state = watch.latest_state()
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
