"""Tune and run the moves. Their step, their stop and their verdict follow the rules of `mcmc`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...flow.approximation import pull
from ...importance.proposals import Proposals
from ...importance.proposing import ProposalDensity
from ...mcmc import budget
from ...mcmc.adaptation import DualAveraging, autocorrelation_time
from ...mcmc.sampling import Plan, Run, Sweep, collect
from ...target import Meter, Target
from .moves import QUARTER_TURN, Kernel, Moved, Tuning, lag_one
from .resampling import dispersed

_FIRST_STEP, _MAX_STEPS = 0.5, 64  # more steps would leave the budget too few draws
_MAX_WINDOWS, _SETTLED = 8, 0.1  # the warm-up ends once the acceptance is so near its target
_DIVERGENCE = 1000.0  # nats, as in Stan and NumPyro
_WILD = 20.0  # nats; a step that gives such errors diverges a little further out in the tail
_COORDINATE_WORK = 300  # of a step in NumPy, in the units of `Target.work`
_SMALL_DIM = 256  # up to which the chains of `mcmc` beat moves that need over the least budget


class Tuned(NamedTuple):
    """Trajectories of a quarter turn, or single steps if there is no gradient."""

    step_size: float
    num_steps: int
    autocorrelation_time: float


def run_moves(
    kind: type[Kernel],
    target: Target,
    density: ProposalDensity,
    proposals: Proposals,
    size: int,
    rng: np.random.Generator,
    announce: Callable[[str], None],
) -> Run | None:
    """`size` draws of chains that move in the fit's own coordinates, and compile nothing.

    With a gradient it is None if they would outrun their budget, since other chains can follow.
    """
    tuning, meter, has_gradient = kind.tuning(target), Meter(), target.order > 0
    is_small = has_gradient and target.dim <= _SMALL_DIM
    limit = budget.SHORT_WAIT[0] if is_small else budget.short_wait(target)
    points = np.resize(dispersed(proposals, rng, tuning.chains), (tuning.chains, target.dim))
    kernel = kind(meter.attached_to(target), density, pull(density.approximation, points), rng)
    step_size, num_steps, time = warm_up(kernel, tuning, has_gradient)
    wanted = budget.ESS_SHARE * size
    if has_gradient and meter.gradients + max(size, wanted * time) * num_steps > limit:
        return None

    def advance() -> Sweep:
        error, energy = kernel.advance(step_size, num_steps)
        stats = {
            "diverging": (error > _DIVERGENCE) & has_gradient,
            "acceptance_rate": np.exp(-np.maximum(error, 0)),
        }
        if has_gradient:
            stats["energy"], stats["step_size"] = energy, np.full(len(error), step_size)
            stats["n_steps"] = np.full(len(error), num_steps)
        return Sweep(kernel.points().astype(target.dtype), stats)

    def wanted_ess(run: Run) -> float:
        costed = dataclasses.replace(target, work=target.work + _COORDINATE_WORK * target.dim)
        spent = meter.gradients + meter.values
        return max(wanted, budget.wanted_ess(costed, size, run.ess, spent, run.length))

    plan = Plan(
        size=math.ceil(size / tuning.chains),
        ess_rate=tuning.chains / time,
        wanted_ess=wanted_ess,
        budget_left=lambda: limit - meter.gradients - meter.values,
    )
    return collect(advance, plan, announce)


def warm_up(kernel: Kernel, tuning: Tuning, has_gradient: bool) -> Tuned:
    """Adapt the step in short windows, until it has settled and the kernel has too."""
    step_size, most = _FIRST_STEP, _MAX_STEPS if has_gradient else 1
    for window in range(_MAX_WINDOWS):
        averaging, path, shortfalls = DualAveraging.init(step_size), [], []
        for _ in range(tuning.transitions):
            step_size = math.exp(averaging.iterate)
            moved = kernel.advance(step_size, min(max(1, round(QUARTER_TURN / step_size)), most))
            shortfalls.append(tuning.acceptance - _acceptance(moved, tuning.wariness))
            averaging = averaging.update(shortfalls[-1]).at_most(tuning.max_step)
            path.append(kernel.whitened)
        step_size, correlations = math.exp(averaging.average), lag_one(np.array(path))
        needs_more = kernel.retune(correlations)
        if window and not needs_more and np.mean(shortfalls) < _SETTLED:
            break
    time = autocorrelation_time(float(np.quantile(correlations, tuning.quantile)))
    num_steps = min(math.ceil(QUARTER_TURN / step_size), most)
    return Tuned(min(step_size, QUARTER_TURN / num_steps), num_steps, time)


def _acceptance(moved: Moved, wariness: float) -> float:
    scores = np.exp(-np.maximum(moved.error, 0)) - wariness * (moved.error > _WILD)
    return max(0.0, scores.mean())
