"""The step size and the trajectory length, from the transitions of all chains together.

NUTS finds a length for each trajectory, but its trees differ in size, so chains in a batch would
all wait for the deepest. Here all share one length, which is learnt as in ChEES.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .transitions import Info

_SLOWEST, _SLOWEST_SHARE = 8, 1 / 8  # of the coordinates; a single one would be mostly noise
_EMPHASIS = 3  # the power of its slowness by which each of those counts, so that a lone one leads
# Of the squared jump in the length. At one it is greatest for each gradient, but flat where the
# chains diffuse, and longer trajectories then need fewer transitions.
_ELASTICITY = 0.8
_LEARNING_RATE = 0.7  # for the log length, of which the criterion's curvature is about one


class DualAveraging(NamedTuple):
    """The dual averaging of the log step size (Hoffman and Gelman, 2014, section 3.2)."""

    centre: float  # towards which the iterates are shrunk
    iterate: float
    average: float  # of the iterates, which is the answer
    error: float = 0.0  # the average of the shortfalls
    updates: int = 0

    @classmethod
    def init(cls, step_size: float) -> DualAveraging:
        """The first state, which is centred on that step, since it is near the answer."""
        centre = math.log(step_size)
        return cls(centre, iterate=centre, average=centre)

    def update(
        self, shortfall: float, gamma: float = 0.15, t0: int = 10, kappa: float = 0.75
    ) -> DualAveraging:
        """The state after a transition whose acceptance fell so far short of its target.

        `gamma` is three times the paper's, so that the steps swing less in a short window.
        """
        count = self.updates + 1
        error = self.error + (shortfall - self.error) / (count + t0)
        iterate = self.centre - math.sqrt(count) / gamma * error
        average = self.average + (iterate - self.average) * count**-kappa
        return DualAveraging(self.centre, iterate, average, error, count)

    def at_most(self, step_size: float) -> DualAveraging:
        """The state, begun again at that bound if it has passed it.

        It would otherwise be slow to come back.
        """
        return self.init(step_size) if self.iterate > math.log(step_size) else self


class JumpDistances(NamedTuple):
    """How far trajectories go, as means that weigh each by its acceptance."""

    squared: Float[np.ndarray, " d"]  # of the distance covered in each coordinate
    growth: Float[np.ndarray, " d"]  # the derivative of that in the log of the length
    acceptance: float

    @classmethod
    def of(cls, info: Info) -> JumpDistances:
        """The means over the chains of one transition."""
        acceptance = info.outcome.acceptance
        is_kept, lengths = acceptance > 0, info.step_size * info.num_steps
        weights, jump = acceptance[is_kept] / len(is_kept), info.jump[is_kept]
        growth = 2 * (lengths[is_kept] * weights) @ (jump * info.velocity[is_kept])
        return cls(weights @ jump**2, growth, weights.sum())

    @classmethod
    def mean(cls, several: list[JumpDistances]) -> JumpDistances:
        """The means over several transitions."""
        squared, growth, acceptance = (np.mean(own, axis=0) for own in zip(*several, strict=True))
        return cls(squared, growth, float(acceptance))

    def autocorrelation(self, variances: np.ndarray) -> float:
        """The autocorrelation of the slowest coordinate at lag one."""
        return float(1 - np.nan_to_num(self.squared / variances).min() / 2)


def autocorrelation_time(lag_one: float) -> float:
    """(1 + rho) / (1 - rho) transitions, as for an AR(1) chain, and at least one."""
    return max(1.0, (1 + lag_one) / max(1 - lag_one, 1e-3))


def length_factor(
    jumps: JumpDistances, variances: np.ndarray, share: float = 1.0, autocorrelation: float = 0.35
) -> float:
    """The factor by which to lengthen trajectories, between a half and two.

    It is a gradient step on the slowest coordinates' squared jump for each unit of time (Pasarica
    and Gelman, 2010), by the velocity at the trajectory's end, as in ChEES and SNAPER (Hoffman,
    Radul and Sountsov, 2021; Sountsov and Hoffman, 2021). The steps take that `share`
    of a transition's cost, and the rest is the same at any length. They stop growing at that
    `autocorrelation` of an accepted jump, since a run needs more draws than effective ones.
    """
    squared, growth = jumps.squared / variances, jumps.growth / variances
    slowest = np.argsort(squared)[: int(np.clip(_SLOWEST_SHARE * len(squared), 1, _SLOWEST))]
    if not 0 < squared[slowest].min() < math.inf:
        return 1.0
    weights = (squared[slowest].min() / squared[slowest]) ** _EMPHASIS
    squared, growth = (np.average(own[slowest], weights=weights) for own in (squared, growth))
    step = np.exp(_LEARNING_RATE * (growth / squared - share * _ELASTICITY))
    room = math.sqrt(2 * (1 - autocorrelation) * jumps.acceptance / squared)
    return float(np.clip(min(step, room), 0.5, 2))
