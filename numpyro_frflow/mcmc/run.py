"""A whole run of the chains: from a fit's draws, through the warm-up, to the posterior's.

A short warm-up can miss a neck or a mode that the run then finds. To go on under that geometry
would give poor draws at great cost. So such a run counts as one more window of the warm-up, and its
draws are dropped.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..flow.arrays import take
from ..target import EvaluationCounter, Target
from . import budget
from .centring import Sample
from .chains import Chains, Setup, Visit, as_sample, for_sampling
from .geometry import Geometry
from .jumps import Darting, Jump, clusters
from .kernel import Kernel
from .prior_centring import roles_of
from .sampling import ESS_SHARE, Plan, Run, Sampling, SamplingTuning, Transition, collect
from .thinning import Thinned
from .warm_up import WarmUpTuning, warm_up, warm_up_again


class RunTuning(NamedTuple):
    """What a run starts from, when it starts again, and how long it may take.

    Attributes:
        fit_draws: The least and the most draws of the fit that give the first metric.
        fit_elements: A bound on those times their dimension.
        poor_ess: The ESS for each draw below which a better geometry is worth more than the draws
            are.
        max_restarts: The most runs that become more warm-up.
        room_to_restart: The runs of the least length that the budget must still allow for that.
        overtime: The multiple of the limit that a run may take, if its ESS grows fast enough to mix
            within that.
        max_lead: The transitions by which a chain may run ahead: two of the longest retries.
        lead_elements: A bound on the numbers in the points of those.
        warm_up: The tuning of the warm-up.
        sampling: That of the run which follows.
    """

    fit_draws: tuple[int, int] = (64, 256)
    fit_elements: int = 1 << 21
    poor_ess: float = 0.04
    max_restarts: int = 4
    room_to_restart: int = 4
    overtime: int = 4
    max_lead: int = 40
    lead_elements: int = 1 << 21
    warm_up: WarmUpTuning = WarmUpTuning()
    sampling: SamplingTuning = SamplingTuning()


class FromFit(NamedTuple):
    """What the chains take from a fit."""

    points: Callable[[int], np.ndarray]  # up to so many of its likelier draws, (n, d)
    is_dense: bool  # its covariance, which then takes over d draws to pass on
    jumps: tuple[Jump, ...] = ()  # as in `Setup`
    modes: tuple[Darting, ...] = ()  # as in `Chains`
    has_nan_gradients: bool = False  # at which chains diverge however they are tuned
    max_gradients: float = math.inf  # a limit below the chains' own, for a short wait


def run_chains(
    target: Target,
    start: FromFit,
    size: int,
    rng: np.random.Generator,
    report: Callable[[Chains, Sampling | None], None],
    tuning: RunTuning,
    chains: Chains | None = None,
    run: Run | None = None,
) -> tuple[Chains, Run]:
    """The chains, and their run of at least `size` draws, unless the gradients run out too soon.

    Given `chains` go on from where they are, with a new budget, and add to any `run` of theirs.
    A run that mixes badly counts as more warm-up, and the chains go on from it. If it has shown two
    modes, they then jump between those. If the next shows the same two, no more warm-up would help.
    """
    counter = EvaluationCounter()
    target = counter.attached_to(target)
    of_fit = cache(partial(_sample_of_fit, target, start, tuning))
    if chains is None:
        kernel = start_compiling(target)
        chains = _first_chains(kernel, start, of_fit())
    else:
        kernel = Kernel.of(target, chains.geometry, budget.block_size(target))
    count = len(chains.points)

    def setup_for(chains: Chains) -> Setup:
        def gradients_left(limits: float = 1) -> float:
            limit = min(limits * chains.max_gradients, start.max_gradients)
            return (budget.for_size(limit, size) - counter.gradients) / count

        return Setup(
            kernel=kernel,
            gradients_left=gradients_left,
            size=math.ceil(size / count),
            wanted_ess=ESS_SHARE * size / count,
            rng=rng,
            report=report,
            jumps=(*start.jumps, *chains.clusters),
            has_modes=bool(start.modes or chains.clusters),
        )

    if not chains.is_tuned:
        chains = warm_up(setup_for(chains), chains, of_fit(), tuning.warm_up)
    while True:
        may_restart = len(chains.restarts) < tuning.max_restarts and not start.has_nan_gradients
        run, chains, visits = _sample(setup_for(chains), chains, may_restart, run, tuning)
        if visits is None or (restarted := _after_failure(target, chains, run, visits)) is None:
            return chains, run
        chains, run = warm_up_again(setup_for(restarted), restarted, visits, tuning.warm_up), None


def start_compiling(target: Target) -> Kernel:
    """The kernel of the identity geometry. A second call finds it cached."""
    blank = Geometry.blank(roles_of(target), budget.metric_rank(target))
    return Kernel.of(target, blank, budget.block_size(target))


def _first_chains(kernel: Kernel, start: FromFit, of_fit: Sample) -> Chains:
    """Chains at draws of the fit, before any warm-up."""
    target, count = kernel.target, budget.num_chains(kernel.target)
    points = np.resize(start.points(count).astype(float), (count, target.dim))
    step_size = 0.7 * target.dim ** (-1 / 4)  # the rate of Beskos et al., 2013
    chains = Chains(points, kernel.geometry, step_size, start.modes)
    return chains._replace(max_gradients=budget.max_gradients(target, chains.overlaid(of_fit)))


def _after_failure(target: Target, chains: Chains, run: Run, visits: list[Visit]) -> Chains | None:
    """The chains with what their poor run has shown, or None if they knew its two modes."""
    reason = f"an ESS of only {run.ess:.0f}"
    if run.has_diverged:
        reason = f"{run.divergence_rate:.1%} divergences"
    elif (found := clusters(run)) is not None:
        if any(np.ptp(own.labels(found[0])) for own in chains.clusters):
            return None
        modes, reason = Darting.of(*found), "finding two modes"
        chains = chains._replace(modes=(*chains.modes, modes), clusters=(*chains.clusters, modes))
    limit = budget.max_gradients(target, chains.overlaid(as_sample(visits)))
    return chains._replace(
        autocorrelation_time=len(chains.points) * run.length / max(run.ess, 1),
        restarts=(*chains.restarts, reason),
        max_gradients=max(chains.max_gradients, limit),
    )


def _sample_of_fit(target: Target, start: FromFit, tuning: RunTuning) -> Sample:
    """Draws of the fit with the posterior's gradients, as the flow itself used them."""
    size = int(np.clip(tuning.fit_elements // target.dim, *tuning.fit_draws))
    points = start.points(max(size, 2 * target.dim * start.is_dense)).astype(float)
    value, gradients, _ = target(points, 1)
    assert gradients is not None
    return take(Sample(points, gradients), np.isfinite(value + gradients.sum(-1)))


def _sample(
    setup: Setup, chains: Chains, may_restart: bool, earlier: Run | None, tuning: RunTuning
) -> tuple[Run, Chains, list[Visit] | None]:
    """A run, the chains at its end, and its path if they should warm up again from that."""
    target, path, count = setup.target, Thinned[Visit](chains.sample_length), len(chains.points)
    draw_steps = partial(chains.draw_steps, setup.rng, setup.max_steps)
    lead = min(tuning.max_lead, tuning.lead_elements // chains.points.size)
    moves = setup.transitions(for_sampling(setup, chains), chains.points, draw_steps, lead)

    def advance() -> Transition:
        nonlocal chains, path
        info = next(moves)
        chains = chains._replace(points=info.point)
        path = path.with_item(Visit.of(info))
        stats = {
            "diverging": info.outcome.is_divergent,
            "lp": info.log_density,
            "energy": info.hamiltonian,
            "acceptance_rate": info.outcome.acceptance,
            "step_size": info.step_size / info.outcome.refinement,
            "n_steps": info.num_steps * info.outcome.refinement,
        }
        return Transition(info.point.astype(target.storage), stats)

    def restarts(run: Run) -> bool:
        has_low_ess = run.ess < tuning.poor_ess * count * setup.size
        is_poor = has_low_ess or run.has_diverged or run.has_stalled
        # Not at this run's cost, of which one stuck chain's retries may be the most.
        has_room = setup.gradients_left() > tuning.room_to_restart * setup.size * chains.num_steps
        return may_restart and is_poor and has_room

    budget_left = partial(setup.gradients_left, tuning.overtime)
    plan = Plan(setup.size, budget_left, tuning.sampling, restarts, target.is_constrained)
    run = collect(advance, plan, lambda sampling: setup.report(chains, sampling), earlier)
    return run, chains, path.spaced() if restarts(run) else None
