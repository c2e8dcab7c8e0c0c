"""A batch of HMC chains as a plain record, and all that stays the same while they run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .. import costs
from ..target import Target
from . import jumps
from .centring import Sample
from .geometry import (
    Geometry,
)
from .jumps import Darting, Jump
from .kernel import Kernel
from .sampling import Sampling
from .trajectory import End
from .transitions import Info, Steps, transitions

MAX_STEPS = 512  # in a trajectory; on average as many as in NUTS's deepest tree
_JUMPS_IN_ONE_MODE = 1 / 4  # for each trajectory; they serve only its tails, and cost as much
_JITTER = 0.5  # of the length, to either side, so that no coordinate returns to its start
_FIRST_LENGTH = 1.3  # in time scales; a Gaussian's quarter turn is 1.57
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
        return int(np.clip(self.gradients_left() / self.size, 1, MAX_STEPS))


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


def for_sampling(setup: Setup, chains: Chains) -> Kernel:
    """The chains' kernel, for their trimmed geometry if that repays its compiling.

    XLA takes too long to compile one.
    """
    whole, trimmed = chains.geometry, chains.geometry.trimmed()
    steps = len(chains.points) * expected_length(setup, chains) * chains.num_steps
    saving = steps * (whole.cost_of_a_step - trimmed.cost_of_a_step)
    if setup.target.lanes == 1 or saving < costs.COMPILING:
        return setup.kernel.under(whole)
    return Kernel.of(setup.target, trimmed, setup.kernel.block)


def as_sample(visits: list[Visit]) -> Sample:
    """The draws and gradients of those visits, chain after chain."""
    points, gradients, _ = (np.stack(own, axis=1) for own in zip(*visits, strict=True))
    return Sample(*(own.reshape(-1, own.shape[-1]) for own in (points, gradients)))


def expected_length(setup: Setup, chains: Chains) -> float:
    """The transitions that a run of these chains would need."""
    return max(setup.size, setup.wanted_ess * chains.autocorrelation_time)
