"""Tune and run many short chains in the fit's own coordinates.

A nested fit can be close in every coordinate and still have useless weights, since small errors add
up over a large field. It is then an excellent preconditioner, as in transport-map MCMC (Parno and
Marzouk, 2018). These chains have no geometry to learn and nothing to compile, which halves the
time.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..flow.approximation import pull
from ..importance.proposals import ProposalDensity, Proposals
from ..importance.resampling import dispersed
from ..target import EvaluationCounter, Target
from . import budget
from .adaptation import DualAveraging, autocorrelation_time
from .sampling import ESS_SHARE, Plan, Run, Sampling, SamplingTuning, Transition, collect
from .split_hmc import Info

QUARTER_TURN = math.pi / 2  # gives an independent draw if the fit is exact
MANY_CHAINS = 64  # one batch of the model
_DIVERGENCE = 1000.0  # nats, as in Stan and NumPyro


class MovesTuning(NamedTuple):
    """How chains on a fit are warmed up, and when they give way to HMC with a learnt geometry.

    Attributes:
        first_step: The step size at which the warm-up begins.
        max_steps: The most steps in a trajectory. More would leave the budget too few draws.
        max_windows: The most windows of the warm-up.
        wild: The error, in nats, of a step that would diverge a little further out in the tail.
        small_dim: The dimension up to which they get only the least budget. On a skewed field the
            other chains then take about half as long.
        overtime: The multiple of the budget that they may take to be precise, once they have mixed.
        sampling: The tuning of their run.
    """

    first_step: float = 0.5
    max_steps: int = 64
    max_windows: int = 8
    wild: float = 20.0
    small_dim: int = 256
    overtime: int = 3
    sampling: SamplingTuning = SamplingTuning()


class Needs(NamedTuple):
    """What a kernel asks of whoever runs it."""

    chains: int
    acceptance: float
    transitions: int  # in a round of warm-up
    quantile: float = 1.0  # of the coordinates' autocorrelations, by which the chains are judged
    wariness: float = 0.0  # the rejections that a wild trajectory counts for
    max_step: float = QUARTER_TURN


class Kernel(Protocol):
    """A batch of chains, and how they move."""

    adapted: Any  # all that `retune` has learnt, as a plain record, which can be set again

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        """`starts`, (chains, d), are in the coordinates before the fit's transform."""

    @staticmethod
    def needs(target: Target) -> Needs:
        """How it is to be run on that target."""

    @property
    def whitened(self) -> np.ndarray:
        """Some of the coordinates that a trajectory moves."""

    def points(self) -> np.ndarray:
        """Where the chains are."""

    def advance(self, step_size: float, num_steps: int) -> Info:
        """Make one transition, and return what it did."""

    def retune(self, correlations: np.ndarray) -> bool:
        """Learn from the transitions since the last call. Returns whether it needs more.

        `correlations` are those of `whitened` over the same transitions, at lag one.
        """


def lag_one(path: np.ndarray) -> np.ndarray:
    """Each coordinate's autocorrelation over a few steps of many chains; one if it never moves."""
    jumps = (np.diff(path, axis=0) ** 2).mean((0, 1))
    return np.nan_to_num(1 - jumps / (2 * np.var(path, axis=(0, 1))), nan=1.0)


class Tuned(NamedTuple):
    """What the warm-up chose: a quarter turn, or a single step if there is no gradient."""

    step_size: float
    num_steps: int
    autocorrelation_time: float


class Moves(NamedTuple):
    """Where tuned chains on a fit are, and how they move."""

    points: np.ndarray  # (chains, d)
    step_size: float
    num_steps: int
    adapted: Any  # as in their `Kernel`


def run_on_the_fit(
    kind: type[Kernel],
    target: Target,
    density: ProposalDensity,
    proposals: Proposals,
    size: int,
    rng: np.random.Generator,
    report: Callable[[Moves, Sampling], None],
    tuning: MovesTuning,
    moves: Moves | None = None,
    run: Run | None = None,
) -> tuple[Moves, Run] | None:
    """Chains of that kind of kernel, which compiles nothing, and their run of `size` draws.

    Given `moves` go on from where they are, and add to any `run` of theirs.
    With a gradient it is None if they would outrun their budget, since other chains can follow.
    """
    needs, counter, has_gradient = kind.needs(target), EvaluationCounter(), target.order > 0
    is_small = has_gradient and target.dim <= tuning.small_dim
    limit = budget.for_size(budget.SHORT_WAIT[0] if is_small else budget.short_wait(target), size)

    def kernel_at(points: np.ndarray) -> Kernel:
        return kind(counter.attached_to(target), density, pull(density.approximation, points), rng)

    if moves is None:
        starts = np.resize(dispersed(proposals, rng, needs.chains), (needs.chains, target.dim))
        kernel = kernel_at(starts)
        step_size, num_steps, time = warm_up(kernel, needs, has_gradient, tuning)
        transitions = max(size, ESS_SHARE * size * time)
        if has_gradient and counter.gradients + transitions * num_steps > limit:
            return None
    else:
        starts, step_size, num_steps, adapted = moves
        kernel = kernel_at(starts)
        kernel.adapted = adapted
    latest = Moves(starts, step_size, num_steps, kernel.adapted)

    def advance() -> Transition:
        nonlocal latest
        error, hamiltonian = kernel.advance(step_size, num_steps)
        stats = {
            "diverging": (error > _DIVERGENCE) & has_gradient,
            "acceptance_rate": np.exp(-np.maximum(error, 0)),
        }
        if has_gradient:
            stats["energy"], stats["step_size"] = hamiltonian, np.full(len(error), step_size)
            stats["n_steps"] = np.full(len(error), num_steps)
        latest = latest._replace(points=kernel.points())
        return Transition(latest.points.astype(target.storage), stats)

    def is_too_slow(run: Run) -> bool:
        shortfall = run.shortfall(size)
        needed = shortfall * counter.gradients
        return has_gradient and shortfall > 1 and needed > tuning.overtime * limit

    plan = Plan(
        size=math.ceil(size / len(starts)),
        budget_left=lambda: limit - counter.gradients - counter.values,
        tuning=tuning.sampling,
        is_abandoned=is_too_slow,
        is_constrained=target.is_constrained,
    )
    run = collect(advance, plan, lambda sampling: report(latest, sampling), run)
    return None if is_too_slow(run) else (latest, run)


def warm_up(kernel: Kernel, needs: Needs, has_gradient: bool, tuning: MovesTuning) -> Tuned:
    """The step, adapted in two short windows, and in more while the kernel is changing."""
    step_size, most = tuning.first_step, tuning.max_steps if has_gradient else 1
    for window in range(tuning.max_windows):
        averaging, path = DualAveraging.init(step_size), []
        for _ in range(needs.transitions):
            step_size = math.exp(averaging.iterate)
            info = kernel.advance(step_size, min(max(1, round(QUARTER_TURN / step_size)), most))
            shortfall = needs.acceptance - _acceptance(info, needs.wariness, tuning.wild)
            averaging = averaging.update(shortfall).at_most(needs.max_step)
            path.append(kernel.whitened)
        step_size, correlations = math.exp(averaging.average), lag_one(np.array(path))
        needs_more = kernel.retune(correlations)
        if window and not needs_more:
            break
    time = autocorrelation_time(float(np.quantile(correlations, needs.quantile)))
    num_steps = min(math.ceil(QUARTER_TURN / step_size), most)
    return Tuned(min(step_size, QUARTER_TURN / num_steps), num_steps, time)


def _acceptance(info: Info, wariness: float, wild: float) -> float:
    scores = np.exp(-np.maximum(info.error, 0)) - wariness * (info.error > wild)
    return max(0.0, scores.mean())
