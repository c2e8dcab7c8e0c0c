"""The posterior as a fit sees it, and the count of its evaluations."""

from __future__ import annotations

import dataclasses
import itertools
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .flow.angles import confine_angles
from .flow.arrays import Array
from .flow.estimators import Potential, ValueAndGrad

# The rows from which passes over the data take longer than compiling.
_MANY_ROWS, _ROWS_FOR_EACH_DIM = 50_000, 200

# In JAX: points (n, d) -> the partial sums of the potential at each, and its gradients (n, d).
TracedPotential = Callable[[Array], tuple[Array, Array]]


class RoutineResult(NamedTuple):
    """What a routine gives for each of n rows. The first three are one of its evaluations."""

    point: Array  # (n, d)
    sums: Array  # (n, m)
    gradient: Array  # (n, d)
    num_gradients: Array  # (n,)
    rest: Any  # a pytree


# A function in JAX of the potential, of arrays that all rows share, and of some rows.
Routine = Callable[[TracedPotential, tuple, Array], RoutineResult]
# (a name that settles the routine, the routine, the shapes of the shared arrays, that of one row,
# the rows that suit one core) -> a function of the shared arrays and any number of rows
Compiler = Callable[
    [Hashable, Routine, tuple, Any, int], Callable[[tuple, np.ndarray], RoutineResult]
]


class Priors(NamedTuple):
    """Each coordinate's prior given all the others, at some points.

    All are NaN where that has no location and scale.
    """

    location: Array  # (..., d)
    log_scale: Array
    gradient: Array  # of its potential


class Span(NamedTuple):
    """The coordinates of one latent site."""

    name: str
    part: slice
    shape: tuple[int, ...]
    is_constrained: bool

    @property
    def size(self) -> int:
        return self.part.stop - self.part.start


@dataclass(frozen=True, eq=False)
class Target:
    """The potential U(x) = -log p(x, data) on R^d, with NumPy on both sides.

    A stage that wants it otherwise, such as without its gradient, makes a copy.
    """

    potential: Potential  # infinite where the model fails; it repeats along an angle
    compile: Compiler
    dim: int
    order: int  # the highest derivative to use
    dtype: np.dtype  # in which the model sees a point, and is computed
    storage: np.dtype  # in which proposals and draws are held
    work: int  # array elements computed for one point
    cores: int  # among which the rows of a compiled routine are shared
    lanes: int  # the points that a core evaluates in the time of one
    rows: int  # observed values
    has_solver: bool  # a loop of unknown length or a callback: a wild point may take very long
    sites: tuple[Span, ...]
    is_bare: bool  # the sites say nothing of supports, so any coordinate may be a log scale
    watched: np.ndarray  # the coordinates that diagnostics follow
    periodic: np.ndarray  # whether each coordinate is an angle
    centres: np.ndarray  # of the turn that stands for each angle
    has_given_start: bool  # `prior_draws` then follows the user's `init_strategy`
    given_starts: np.ndarray  # (n, d), which join the others
    prior_draws: Callable[[np.ndarray], np.ndarray]  # by their numbers; NaN where there is none
    priors: Callable[[np.ndarray], Priors]  # at (n, d) points; the first call compiles
    fails: Callable[[np.ndarray], np.ndarray]  # where it raises or is NaN, and not merely zero
    spacing: Callable[[np.ndarray], np.ndarray]  # of the floats in which the potential is summed
    latent_values: Callable[[np.ndarray], dict[str, np.ndarray]]  # by site, in its own support
    worst_sites: Callable[[np.ndarray], list[str]]  # those with the highest of d scores
    name_of: Callable[[str, tuple[int, ...]], str]  # one number of a site, for a message
    no_finite_start: Callable[[np.ndarray], Exception]  # explains why a point is not finite
    non_centred: Callable[[tuple[str, ...]], Target]  # the model with those sites standardised
    crosscheck: Callable[[np.ndarray], None]  # raises if the back ends disagree at (n, d) points
    bounds: np.ndarray | None = None  # (2, d), beyond which the density is taken to be zero

    def __call__(self, points: Array, order: int) -> ValueAndGrad:
        found = self.potential(points, order)
        if self.bounds is not None:
            is_outside = ((points < self.bounds[0]) | (points > self.bounds[1])).any(-1)
            found = found._replace(value=np.where(is_outside, np.inf, found.value))
        if self.centres.size:
            return confine_angles(found, points, self.periodic, self.centres)
        return found

    @property
    def is_constrained(self) -> np.ndarray:
        """Whether each coordinate belongs to a site with a bounded support."""
        found = np.zeros(self.dim, bool)
        for site in self.sites:
            found[site.part] = site.is_constrained
        return found

    @property
    def has_many_rows(self) -> bool:
        """Whether a fit should save passes over the data."""
        return self.rows >= max(_MANY_ROWS, _ROWS_FOR_EACH_DIM * self.dim)

    @property
    def precision(self) -> float:
        """The relative rounding error of the model's floats."""
        return float(np.finfo(self.dtype).eps)


def name_by_position(site: str, index: tuple[int, ...]) -> str:
    """The name of one number of a site, such as `beta[0, 2]`."""
    return f"{site}[{', '.join(map(str, index))}]" if index else site


class Stage(NamedTuple):
    """What one stage of a fit cost, over all the times that it ran."""

    name: str
    seconds: float
    gradients: int
    values: int  # of the density alone


@dataclass
class EvaluationCounter:
    """Counts the points at which targets are evaluated, in all and by stage."""

    gradients: int = 0
    values: int = 0
    # The name of each stage that has begun, with the clock and the counts at that moment.
    _beginnings: list[Stage] = field(default_factory=list)

    def begin(self, stage: str) -> None:
        """Count all that follows for `stage`, until another begins."""
        self._beginnings.append(self._reading(stage))

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The cost of each stage up to now, in the order in which they first began."""
        totals: dict[str, Stage] = {}
        for start, end in itertools.pairwise([*self._beginnings, self._reading("")]):
            _, seconds, gradients, values = totals.get(start.name, Stage("", 0.0, 0, 0))
            totals[start.name] = Stage(
                start.name,
                seconds + end.seconds - start.seconds,
                gradients + end.gradients - start.gradients,
                values + end.values - start.values,
            )
        return tuple(totals.values())

    def _reading(self, stage: str) -> Stage:
        return Stage(stage, time.perf_counter(), self.gradients, self.values)

    def attached_to(self, target: Target) -> Target:
        """A copy of `target` whose evaluations are counted here."""

        def potential(points: Array, order: int) -> ValueAndGrad:
            if order:
                self.gradients += points.size // target.dim
            else:
                self.values += points.size // target.dim
            return target.potential(points, order)

        def from_values(function: Callable, points: np.ndarray) -> np.ndarray:
            self.values += len(points)
            return function(points)

        def compile(*request: Any) -> Callable:
            routine = target.compile(*request)

            def counted(shared: tuple, rows: np.ndarray) -> RoutineResult:
                found = routine(shared, rows)
                self.gradients += int(found.num_gradients.sum())
                return found

            return counted

        return dataclasses.replace(
            target,
            potential=potential,
            compile=compile,
            fails=partial(from_values, target.fails),
            spacing=partial(from_values, target.spacing),
            non_centred=lambda names: self.attached_to(target.non_centred(names)),
        )
