"""Adapt the chains in windows that grow, as Stan does. After each, the geometry is learnt anew."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .. import costs
from ..flow.arrays import concatenate
from ..target import Target
from . import jumps
from .adaptation import DualAveraging, JumpDistances, autocorrelation_time, length_factor
from .centring import Sample
from .geometry import (
    Geometry,
    better_centring,
    centring_of_priors,
    is_no_worse,
    needs_centring,
    with_best_rank,
    with_new_metric,
)
from .jumps import Darting, Jump
from .kernel import Kernel
from .sampling import Sampling
from .thinning import Thinned
from .trajectory import End
from .transitions import Info, Steps, transitions

# Transitions, and the most steps in one. Long trajectories are wasted under a poor metric.
_FIRST_WINDOWS = (8, 8), (8, 16)
_WINDOWS = (12, 32), (16, 64), (24, 128), (32, 128), (48, 256), (64, 256), (96, 256)
_LAST_WINDOW = 16
_MAX_STEPS = 512  # on average as many as in NUTS's deepest tree

_ACCEPTANCE = 0.8
# A retry takes its chain as long as so many rejections. At most 2% are then retried.
_RETRY_WEIGHT = 6.0
_MAX_STEP_SIZE = 2.0  # beyond which a step is unstable even for the Gaussian
_JUMPS_IN_ONE_MODE = 1 / 4  # for each trajectory; they serve only its tails, and cost as much
_JITTER = 0.5  # of the length, to either side, so that no coordinate returns to its start
_FIRST_LENGTH, _LENGTHS = 1.3, (1.0, 12.0)  # in time scales; a Gaussian's quarter turn is 1.57

# What may be spent on making sampling cheaper: a share of its cost, which is larger while the
# centring still improves, and of the budget.
_SHARE_OF_SAMPLING, _SHARE_WHILE_IMPROVING, _SHARE_OF_BUDGET = 0.2, 0.7, 1 / 3
_DRIFT = 0.4  # sds of the potential, between the halves of a window
_LOST_SDS, _LOST_NATS = 6.0, 10.0  # of potential above the other chains
_MAX_FAILURES = 2  # to find a better centring in many dimensions, where each search is costly
_SAMPLE_SIZES, _SAMPLE_ELEMENTS = (64, 768), 1 << 22  # of the draws that a geometry is learnt from


class Setup(NamedTuple):
    """What is the same throughout a run. Its figures are for each chain."""

    kernel: Kernel  # of any geometry
    gradients_left: Callable[..., float]  # of the limit, or of a given multiple of it
    size: int  # the draws to return
    wanted_ess: float
    rng: np.random.Generator
    report: Callable[[Chains, Sampling | None], None]  # after each transition
    jumps: tuple[Jump, ...]  # each comes before every trajectory
    has_modes: bool  # between which some of them lead

    @property
    def target(self) -> Target:
        return self.kernel.target

    def transitions(
        self, kernel: Kernel, points: np.ndarray, draw_steps: Callable[[], Steps], lead: int
    ) -> Iterator[Info]:
        """Those of chains at the points, with these jumps."""
        jumped = self._jumped if self.jumps else None
        return transitions(kernel, points, draw_steps, jumped, self.rng, lead)

    def _jumped(self, kernel: Kernel, state: End) -> End:
        for jump in self.jumps if self.has_modes or self.rng.random() < _JUMPS_IN_ONE_MODE else ():
            state = jumps.step(kernel, state, jump, self.rng)
        return state

    @property
    def max_steps(self) -> int:
        """The most steps in a trajectory that leave the budget room for the draws."""
        return int(np.clip(self.gradients_left() / self.size, 1, _MAX_STEPS))


class Chains(NamedTuple):
    """Where the chains are, how they move, and how far their warm-up has come."""

    points: np.ndarray  # (chains, d)
    geometry: Geometry
    step_size: float
    modes: tuple[Darting, ...] = ()  # that only jumps join, and that share one geometry
    time_scale: float = 1.0
    length: float = _FIRST_LENGTH  # of the mean trajectory, in time scales
    autocorrelation_time: float = 1.0  # of the slowest coordinate in the last window
    failures: int = 0  # in a row, to find a better centring
    is_improving: bool = False  # the last window gave a better one
    learning: float = 0.0  # the nominal seconds that all geometries so far have taken
    windows: int = 0  # of the schedule, which are behind them
    is_tuned: bool = False  # they are ready to sample
    restarts: tuple[str, ...] = ()  # for each run that became more warm-up, why
    clusters: tuple[Darting, ...] = ()  # the modes that those runs have shown
    max_gradients: float = math.inf  # the limit on a run

    def under(self, geometry: Geometry) -> Chains:
        """The chains in that geometry, unsplit if there are several modes.

        A split integrator would pull the chains of every mode towards the first.
        """
        geometry = geometry._replace(is_split=0.0) if self.modes else geometry
        return self._replace(geometry=geometry)

    def overlaid(self, sample: Sample) -> Sample:
        """The sample with all of its draws in one mode."""
        points = reduce(lambda moved, modes: modes.overlaid(moved), self.modes, sample.points)
        return sample._replace(points=points)

    @property
    def num_steps(self) -> float:
        """The number of steps in the mean trajectory."""
        return self.length * self.time_scale / self.step_size + 1 / 2

    def draw_steps(self, rng: np.random.Generator, max_steps: int) -> Steps:
        """A trajectory of a random length, in steps no longer than the chains' own."""
        length = self.length * self.time_scale * rng.uniform(1 - _JITTER, 1 + _JITTER)
        num_steps = math.ceil(min(length / self.step_size, max_steps))
        return Steps(min(self.step_size, length / num_steps), num_steps)

    @property
    def sample_length(self) -> int:
        """The number of draws of each chain from which a geometry is learnt."""
        count, dim = self.points.shape
        return max(2, int(np.clip(_SAMPLE_ELEMENTS // dim, *_SAMPLE_SIZES)) // count)

    def cost(self, target: Target, length: float, steps: float) -> float:
        """The nominal seconds of so many transitions of so many steps."""
        rank, count = self.geometry.scale_factor.rank, len(self.points)
        return costs.of_chains(target, rank, count, length, steps)

    def cost_of_a_step(self, target: Target) -> float:
        """The nominal seconds of one step of them all, with its share of the transition's."""
        return self.cost(target, 1, self.num_steps) / self.num_steps

    def share_of_steps(self, target: Target) -> float:
        """The share of a transition's cost that its steps take."""
        whole = self.cost(target, 1, self.num_steps)
        return 1 - self.cost(target, 1, 0) / whole if math.isfinite(whole) else 1


class Visit(NamedTuple):
    """What is kept of a state, to learn from."""

    points: np.ndarray  # (chains, d)
    gradients: np.ndarray
    potentials: np.ndarray  # (chains,)

    @classmethod
    def of(cls, info: Info) -> Visit:
        return cls(info.point, info.gradient, info.potential)


def warm_up(setup: Setup, chains: Chains, of_fit: Sample) -> Chains:
    """The chains, tuned in the windows that they have left.

    Their first geometry is that of a sample of the fit. It ends once the potential has stopped
    drifting, and more windows would not repay their cost.
    """
    budget, first = setup.gradients_left(), len(_FIRST_WINDOWS)
    if not chains.windows:
        chains = chains.under(with_best_rank(chains.geometry, chains.overlaid(of_fit), setup.rng))

    last: list[Visit] = []
    for size, max_steps in _FIRST_WINDOWS[chains.windows :]:
        chains, last = _window(setup, chains, size, max_steps, retry_weight=0)
        sample = chains.overlaid(concatenate([as_sample(last), of_fit]))
        geometry = with_new_metric(chains.geometry, sample, setup.rng)
        chains = _moved(setup, chains, geometry, sample, last)

    for index in range(chains.windows - first, len(_WINDOWS)):
        # Until a centring has been tried, the step could only shrink in vain.
        chains, visits = _window(setup, chains, *_WINDOWS[index], _RETRY_WEIGHT * (index > 0))
        spent = budget - setup.gradients_left()
        sampling = _expected_length(setup, chains) * chains.num_steps
        chains, last = _relearnt(setup, chains, last, visits), visits
        share = _SHARE_WHILE_IMPROVING if chains.is_improving else _SHARE_OF_SAMPLING
        in_all = spent + chains.learning / chains.cost_of_a_step(setup.target)
        is_adapted = index > 0 and in_all > share * sampling and not _drifts(visits)
        if is_adapted or spent > _SHARE_OF_BUDGET * budget:
            break
    return _tuned(setup, chains, _LAST_WINDOW)


def warm_up_again(setup: Setup, chains: Chains, visits: list[Visit]) -> Chains:
    """The chains, tuned anew from a run that has mixed badly.

    It has seen more of the posterior than the warm-up did.
    """
    return _tuned(setup, _relearnt(setup, chains, [], visits, has_failed=True), 2 * _LAST_WINDOW)


def _tuned(setup: Setup, chains: Chains, size: int) -> Chains:
    """The chains after a last window, which tunes their step to their geometry."""
    chains = chains._replace(windows=len(_FIRST_WINDOWS + _WINDOWS), is_tuned=False)
    return _window(setup, chains, size, _MAX_STEPS, _RETRY_WEIGHT)[0]._replace(is_tuned=True)


def for_sampling(setup: Setup, chains: Chains) -> Kernel:
    """The chains' kernel, for their trimmed geometry if that repays its compiling.

    XLA takes too long to compile one.
    """
    whole, trimmed = chains.geometry, chains.geometry.trimmed()
    steps = len(chains.points) * _expected_length(setup, chains) * chains.num_steps
    saving = steps * (whole.cost_of_a_step - trimmed.cost_of_a_step)
    if setup.target.lanes == 1 or saving < costs.COMPILING:
        return setup.kernel.under(whole)
    return Kernel.of(setup.target, trimmed, setup.kernel.block)


def as_sample(visits: list[Visit]) -> Sample:
    """The draws and gradients of those visits, chain after chain."""
    points, gradients, _ = (np.stack(own, axis=1) for own in zip(*visits, strict=True))
    return Sample(*(own.reshape(-1, own.shape[-1]) for own in (points, gradients)))


def _expected_length(setup: Setup, chains: Chains) -> float:
    """The transitions that a run of these chains would need."""
    return max(setup.size, setup.wanted_ess * chains.autocorrelation_time)


def _window(
    setup: Setup, chains: Chains, size: int, max_steps: int, retry_weight: float
) -> tuple[Chains, list[Visit]]:
    """The chains after so many transitions that adapt the step and the length, and their path."""
    averaging, max_steps = DualAveraging.init(chains.step_size), min(max_steps, setup.max_steps)
    path, travelled, crossed = Thinned[Visit](chains.sample_length), [], []

    def draw_steps() -> Steps:
        return chains.draw_steps(setup.rng, max_steps)

    # In lockstep, so that each transition has the step that the last one chose.
    moves = setup.transitions(
        setup.kernel.under(chains.geometry), chains.points, draw_steps, lead=0
    )
    for info in itertools.islice(moves, size):
        outcome = info.outcome
        retried = ((outcome.refinement > 1) & ~outcome.is_divergent).mean()
        acceptance = np.where(outcome.is_outside, _ACCEPTANCE, outcome.acceptance).mean()
        shortfall = _ACCEPTANCE - acceptance + retry_weight * retried
        averaging = averaging.update(shortfall).at_most(_MAX_STEP_SIZE)
        chains = chains._replace(points=info.point, step_size=math.exp(averaging.iterate))
        setup.report(chains, None)
        path = path.with_item(Visit.of(info))
        travelled.append(JumpDistances.of(info))
        crossed.append([_labels_at_ends(chains.geometry, own, info) for own in chains.modes])

    by_modes = zip(chains.modes, zip(*crossed, strict=True), strict=True)
    apart = (modes for modes, ends in by_modes if not modes.are_joined(np.hstack(ends)))
    chains = chains._replace(modes=tuple(apart), windows=chains.windows + 1)
    visits, mean = path.spaced(), JumpDistances.mean(travelled)
    variances = chains.overlaid(as_sample(visits)).under(chains.geometry.centring).points.var(0)
    time = autocorrelation_time(mean.autocorrelation(variances))
    chains = chains._replace(step_size=math.exp(averaging.average), autocorrelation_time=time)
    may_grow = chains.num_steps < max_steps
    factor = length_factor(mean, variances, chains.share_of_steps(setup.target)) if may_grow else 1
    return chains._replace(length=float(np.clip(factor * chains.length, *_LENGTHS))), visits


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
    has_failed: bool = False,
) -> Chains:
    """The chains under the geometry of the last visits, and of earlier ones that have room.

    A centring is learnt only once the priors add nothing to it. One under which a run `has_failed`
    is learnt on even if it fits the bulk of the draws.
    """
    sample, rng = chains.overlaid(as_sample((earlier + visits)[-chains.sample_length :])), setup.rng
    geometry = with_best_rank(chains.geometry, sample, rng)
    centring, cost = None, 0.0
    is_to_blame = has_failed and not geometry.centring.is_linear
    if is_to_blame or needs_centring(geometry, sample):
        of_priors = centring_of_priors(geometry, sample, setup.target)
        if of_priors is not None and is_no_worse(of_priors, geometry, sample, rng):
            centring = of_priors
        elif geometry.is_dense or has_failed or chains.failures < _MAX_FAILURES:
            length, steps = _expected_length(setup, chains), min(chains.num_steps, _MAX_STEPS)
            at_stake, afresh = chains.cost(setup.target, length, steps), chains.failures % 2 == 1
            centring, cost = better_centring(geometry, sample, at_stake, rng, afresh, of_priors)
    if centring is not None:
        geometry = with_new_metric(geometry._replace(centring=centring), sample, rng)
    chains = chains._replace(
        failures=chains.failures + (cost > 0) if centring is None else 0,
        is_improving=centring is not None,
        learning=chains.learning + cost + geometry.cost_of_metric(sample),
    )
    return _moved(setup, chains, geometry, sample, visits)


def _moved(
    setup: Setup, chains: Chains, geometry: Geometry, sample: Sample, visits: list[Visit]
) -> Chains:
    """The chains in that geometry. Any that are lost start again from one of the others."""
    points, is_lost = chains.points.copy(), _are_lost(visits)
    if not is_lost.all():
        points[is_lost] = setup.rng.choice(points[~is_lost], is_lost.sum())
    return chains.under(geometry)._replace(points=points, time_scale=geometry.time_scale(sample))


def _are_lost(visits: list[Visit]) -> np.ndarray:
    """Whether each chain has not moved at all, or has stayed far above the others."""
    early, late = _halves(visits)
    bound = np.median(late) + _LOST_SDS * np.median(late.std(0)) + _LOST_NATS
    return ~(late.min(0) < bound) | (early[0] == late[-1])


def _drifts(visits: list[Visit]) -> bool:
    early, late = _halves(visits)
    return bool(abs(late.mean() - early.mean()) > _DRIFT * late.std())


def _halves(visits: list[Visit]) -> list[np.ndarray]:
    """The potentials of the early visits and of the late ones, each (visits, chains)."""
    return np.array_split([visit.potentials for visit in visits], 2)
