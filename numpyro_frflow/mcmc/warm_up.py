"""Adapt the chains in windows that grow, as Stan does (Carpenter et al., 2017).

HMC is quick only under a metric that matches the posterior, which can be learnt only from chains
that move already. So each window tunes the step size and the length under the present geometry,
and its draws give the next one. Unlike Stan's, the schedule ends as soon as another window would
cost more than it could save, since the chains start from a fit and often need very few.

There are three phases. The first windows learn a metric from their draws and the fit's together.
The main ones learn a centring too. The last tunes the step to the final geometry.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..flow.arrays import concatenate
from .adaptation import DualAveraging, JumpDistances, autocorrelation_time, length_factor
from .centring import Sample
from .chains import MAX_STEPS, Chains, Setup, Visit, as_sample, expected_length
from .geometry import (
    Geometry,
    GeometryTuning,
    better_centring,
    centring_of_priors,
    is_better,
    needs_centring,
    with_best_rank,
    with_new_metric,
)
from .jumps import Darting
from .learn_centring import Learnt
from .thinning import Thinned
from .transitions import Info, Steps


class Window(NamedTuple):
    """Some transitions under one geometry."""

    transitions: int
    max_steps: int = MAX_STEPS  # in one; long trajectories are wasted under a poor metric
    # Whether the step shrinks to avoid retries. Until a centring has been tried it would in vain.
    avoids_retries: bool = True


class WarmUpTuning(NamedTuple):
    """The schedule, its targets, and when it ends.

    Attributes:
        first_windows: Those that learn a metric alone.
        main_windows: Those that learn a centring too, of which as many run as pay.
        last_window: The one that tunes the step to the final geometry.
        acceptance: The target of the step size.
        retry_weight: The rejections that a retry counts for, since it takes as long. At most 2% are
            then retried.
        max_step_size: The step beyond which even the Gaussian is unstable.
        lengths: The shortest and the longest mean trajectory, in time scales.
        share_of_sampling: The share of the sampling's cost that the warm-up may take.
        share_of_budget: The share of the run's gradients at which it ends in any case.
        max_drift: The sds of the potential by which the halves of the last main window may differ.
        lost_sds: The sds of the potential above the others' at which a chain is lost.
        lost_nats: The nats on top of those.
        geometry: The tuning of the choice between geometries.
    """

    first_windows: tuple[Window, ...] = (
        Window(8, max_steps=8, avoids_retries=False),
        Window(8, max_steps=16, avoids_retries=False),
    )
    main_windows: tuple[Window, ...] = (
        Window(12, max_steps=32, avoids_retries=False),
        Window(16, max_steps=64),
        Window(24, max_steps=128),
        Window(32, max_steps=128),
        Window(48, max_steps=256),
        Window(64, max_steps=256),
        Window(96, max_steps=256),
    )
    last_window: Window = Window(16)
    acceptance: float = 0.8
    retry_weight: float = 6.0
    max_step_size: float = 2.0
    lengths: tuple[float, float] = (1.0, 12.0)
    share_of_sampling: float = 0.2
    share_of_budget: float = 1 / 3
    max_drift: float = 0.4
    lost_sds: float = 6.0
    lost_nats: float = 10.0
    geometry: GeometryTuning = GeometryTuning()


def warm_up(setup: Setup, chains: Chains, of_fit: Sample, tuning: WarmUpTuning) -> Chains:
    """The chains, tuned in the windows that they have left. `of_fit` is a sample of the fit."""
    budget, rng = setup.gradients_left(), setup.rng
    if not chains.windows:
        sample = chains.overlaid(of_fit)
        chains = chains.under(with_best_rank(chains.geometry, sample, rng, tuning.geometry))

    last: list[Visit] = []
    for window in tuning.first_windows[chains.windows :]:
        chains, last = _adapted(setup, chains, window, tuning)
        sample = chains.overlaid(concatenate([as_sample(last), of_fit]))
        geometry = with_new_metric(chains.geometry, sample, rng, tuning.geometry)
        chains = _without_lost(_under(chains, geometry, sample), last, rng, tuning)

    for window in tuning.main_windows[chains.windows - len(tuning.first_windows) :]:
        chains, visits = _adapted(setup, chains, window, tuning)
        spent = budget - setup.gradients_left()
        sampling = expected_length(setup, chains) * chains.num_steps
        chains, last = _relearnt(setup, chains, last, visits, tuning), visits

        in_gradients = spent + chains.learning / chains.cost_of_a_step(setup.target)
        is_first = chains.windows == len(tuning.first_windows) + 1  # no centring was tried in it
        is_settled = not is_first and not _drifts(visits, tuning)
        is_adapted = is_settled and in_gradients > tuning.share_of_sampling * sampling
        if is_adapted or spent > tuning.share_of_budget * budget:
            break
    return _finished(setup, chains, tuning)


def warm_up_again(
    setup: Setup, chains: Chains, visits: list[Visit], tuning: WarmUpTuning
) -> Chains:
    """The chains, tuned anew from the visits of a run that has mixed badly.

    It has seen more of the posterior than the warm-up did.
    """
    chains = _relearnt(setup, chains, [], visits, tuning, has_failed=True)
    return _finished(setup, chains, tuning)


def _finished(setup: Setup, chains: Chains, tuning: WarmUpTuning) -> Chains:
    """The chains after the last window. If they are stopped in it, no earlier one is left."""
    scheduled = len(tuning.first_windows + tuning.main_windows)
    chains = chains._replace(windows=scheduled, is_tuned=False)
    return _adapted(setup, chains, tuning.last_window, tuning)[0]._replace(is_tuned=True)


def _adapted(
    setup: Setup, chains: Chains, window: Window, tuning: WarmUpTuning
) -> tuple[Chains, list[Visit]]:
    """The chains after a window that adapts their step size and their length, and its visits.

    Modes between which trajectories have crossed are no longer laid over each other.
    """
    averaging = DualAveraging.init(chains.step_size)
    max_steps = min(window.max_steps, setup.max_steps)
    path, travelled, crossed = Thinned[Visit](chains.sample_length), [], []

    def draw_steps() -> Steps:
        return chains.draw_steps(setup.rng, max_steps)

    # In lockstep, so that each transition has the step that the last one chose.
    kernel = setup.kernel.under(chains.geometry)
    moves = setup.transitions(kernel, chains.points, draw_steps, lead=0)
    for info in itertools.islice(moves, window.transitions):
        averaging = averaging.update(_shortfall(info, window, tuning)).at_most(tuning.max_step_size)
        chains = chains._replace(points=info.point, step_size=math.exp(averaging.iterate))
        setup.report(chains, None)
        path = path.with_item(Visit.of(info))
        travelled.append(JumpDistances.of(info))
        crossed.append([_labels_at_ends(chains.geometry, own, info) for own in chains.modes])

    by_modes = zip(chains.modes, zip(*crossed, strict=True), strict=True)
    chains = chains._replace(
        modes=tuple(modes for modes, ends in by_modes if not modes.are_joined(np.hstack(ends))),
        step_size=math.exp(averaging.average),
        windows=chains.windows + 1,
    )
    visits, distances = path.spaced(), JumpDistances.mean(travelled)
    variances = chains.overlaid(as_sample(visits)).under(chains.geometry.centring).points.var(0)
    length = chains.length
    if chains.num_steps < max_steps:
        length *= length_factor(distances, variances, chains.share_of_steps(setup.target))
    return chains._replace(
        length=float(np.clip(length, *tuning.lengths)),
        autocorrelation_time=autocorrelation_time(distances.autocorrelation(variances)),
    ), visits


def _shortfall(info: Info, window: Window, tuning: WarmUpTuning) -> float:
    """How far the acceptance is below its target. A hard bound is no fault of the step."""
    outcome = info.outcome
    acceptance = np.where(outcome.is_outside, tuning.acceptance, outcome.acceptance).mean()
    retried = ((outcome.refinement > 1) & ~outcome.is_divergent).mean()
    return tuning.acceptance - acceptance + window.avoids_retries * tuning.retry_weight * retried


def _labels_at_ends(geometry: Geometry, modes: Darting, info: Info) -> np.ndarray:
    """The modes in which the trajectories that were accepted at once began and ended, (2, n)."""
    centring, outcome = geometry.centring, info.outcome
    starts = centring.forward(centring.inverse(info.point)[0] - info.jump)[0]
    labels = np.stack([modes.labels(starts), modes.labels(info.point)])
    return labels[:, outcome.is_accepted & (outcome.refinement == 1)]


def _relearnt(
    setup: Setup,
    chains: Chains,
    earlier: list[Visit],
    visits: list[Visit],
    tuning: WarmUpTuning,
    has_failed: bool = False,
) -> Chains:
    """The chains under the geometry of their last visits, and of `earlier` ones that have room."""
    sample, rng = chains.overlaid(as_sample((earlier + visits)[-chains.sample_length :])), setup.rng
    geometry = with_best_rank(chains.geometry, sample, rng, tuning.geometry)
    centring, cost = _new_centring(setup, chains, geometry, sample, has_failed, tuning)
    if centring is not None:
        geometry = with_new_metric(
            geometry._replace(centring=centring), sample, rng, tuning.geometry
        )
    chains = chains._replace(
        failures=chains.failures + (cost > 0) if centring is None else 0,
        learning=chains.learning + cost + geometry.cost_of_metric(sample),
    )
    return _without_lost(_under(chains, geometry, sample), visits, rng, tuning)


def _new_centring(
    setup: Setup,
    chains: Chains,
    geometry: Geometry,
    sample: Sample,
    has_failed: bool,
    tuning: WarmUpTuning,
) -> Learnt:
    """A better centring, if one is needed and found: from the priors, or failing that learnt.

    One under which a run `has_failed` is learnt on, even if it fits the bulk of the draws.
    """
    is_to_blame, rng = has_failed and not geometry.centring.is_linear, setup.rng
    if not (is_to_blame or needs_centring(geometry, sample, tuning.geometry)):
        return Learnt(None)
    of_priors = centring_of_priors(geometry, sample, setup.target, tuning.geometry)
    if of_priors is not None and is_better(of_priors, geometry, sample, rng, tuning.geometry):
        return Learnt(of_priors)
    steps = min(chains.num_steps, MAX_STEPS)
    at_stake = chains.cost(setup.target, expected_length(setup, chains), steps)
    afresh = chains.failures % 2 == 1  # every other failure may be of a local optimum
    return better_centring(geometry, sample, at_stake, rng, tuning.geometry, afresh, of_priors)


def _under(chains: Chains, geometry: Geometry, sample: Sample) -> Chains:
    return chains.under(geometry)._replace(time_scale=geometry.time_scale(sample))


def _without_lost(
    chains: Chains, visits: list[Visit], rng: np.random.Generator, tuning: WarmUpTuning
) -> Chains:
    """The chains, with any that is stuck or far above the rest moved to another's place."""
    early, late = _halves(visits)
    bound = np.median(late) + tuning.lost_sds * np.median(late.std(0)) + tuning.lost_nats
    points, is_lost = chains.points.copy(), ~(late.min(0) < bound) | (early[0] == late[-1])
    if not is_lost.all():
        points[is_lost] = rng.choice(points[~is_lost], is_lost.sum())
    return chains._replace(points=points)


def _drifts(visits: list[Visit], tuning: WarmUpTuning) -> bool:
    early, late = _halves(visits)
    return bool(abs(late.mean() - early.mean()) > tuning.max_drift * late.std())


def _halves(visits: list[Visit]) -> list[np.ndarray]:
    """The potentials of the early visits and of the late ones, each (visits, chains)."""
    return np.array_split([visit.potentials for visit in visits], 2)
