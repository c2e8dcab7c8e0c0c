"""What every stage of a fit shares: the target, the options, the random numbers and the record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..flow.approximation import Approximation
from ..flow.arrays import Array
from ..flow.estimators import Energy, Jet
from ..flow.mixture import Mixture
from .families import Family
from .options import Options


class Target(Protocol):
    dim: int
    order: int  # the highest derivative that it offers
    precision: float
    work: int  # array elements computed for one point
    has_solver: bool  # a loop of unknown length or a callback: a wild point may take very long
    calls_lapack: bool
    watched: np.ndarray  # the coordinates that diagnostics follow
    periodic: np.ndarray
    centres: np.ndarray  # of the turn that stands for each periodic coordinate
    nan_gradients: np.ndarray

    @property
    def prior_draws(self) -> np.ndarray: ...

    def __call__(self, points: Array, order: int) -> Jet: ...

    def fails(self, points: np.ndarray) -> np.ndarray: ...

    def latent_values(self, points: np.ndarray) -> np.ndarray: ...

    def no_finite_start(self, point: np.ndarray) -> Exception: ...


class Record(NamedTuple):
    """One step of the fit."""

    stage: str
    free_energy: float
    num_components: int


class Fit(NamedTuple):
    approximation: Approximation
    free_energy: float
    converged: bool
    runaway: bool = False  # the flow left for infinity
    scouts: Mixture | None = None  # further proposals, in the tails of the base

    @property
    def is_usable(self) -> bool:
        return bool(np.isfinite(self.free_energy)) and not self.runaway


@dataclass
class Context:
    target: Target
    options: Options
    rng: np.random.Generator
    order: int
    family: Family  # in which the fit begins
    explicit_start: bool = False
    nan_gradients: np.ndarray | None = None  # the coordinates, if the fit has to live with some
    more_modes: bool = False  # the last round of starts was still finding new ones
    # Told of each step, and of the approximation whenever there is a usable one.
    report: Callable[[Record, Approximation | None], Any] = lambda record, approximation: None
    history: list[Record] = field(default_factory=list)

    @property
    def steps_left(self) -> int:
        return self.options.max_steps - len(self.history)

    def record(self, stage: str, free_energy: float, approximation: Approximation) -> None:
        self.history.append(Record(stage, float(free_energy), approximation.base.num_components))
        self.report(self.history[-1], approximation if np.isfinite(free_energy) else None)

    def announce(self, stage: str) -> None:
        """Name a stage that takes no flow steps."""
        self.report(self.history[-1]._replace(stage=stage), None)

    def energy(self, approximation: Approximation) -> Energy:
        """The target in the coordinates of the base mixture."""
        warp = approximation.transform
        return self.target if warp is None else warp.pull_back_energy(self.target)
