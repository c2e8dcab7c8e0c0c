"""Run the flow until it stops paying, on a batch of independent mixtures.

The flow's own measure of what is left, its decrement, is that of Newton's method (Boyd and
Vandenberghe, 2004). It never reaches zero on a quadrature rule with any error, so a flow also ends
once its ELBO is level. Without that, a skewed posterior would use every step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..families import family_of
from ..families.family import Family, Limits
from ..flow.approximation import Approximation, bijector_of, pull_back
from ..flow.arrays import put, take
from ..flow.estimators import Potential
from ..flow.mixture import Mixture
from ..flow.step import Info
from ..flow.transforms import Bijector
from .context import Context, Fit

ROUNDING = 4  # units in the last place of the potential that a step may lose
_TRUST_RADIUS = 1.0  # on the means of a model with a solver, to keep it from wild points

RUNAWAY = 1e15  # no proper posterior of ordinary data is this wide or this far out
_SMALL_DIM = 10  # up to here, tolerances are taken as they stand
_STALLED = 1e-6  # a step size that some fifteen rejections in a row lead to
_CRAWLING, _COSTLY_DIM = 0.01, 64  # one that five do, and the d from which a dense step is costly


class Outcome(NamedTuple):
    """Where each mixture of a batch has got to."""

    mixture: Mixture
    negative_elbo: np.ndarray
    converged: np.ndarray
    runaway: np.ndarray

    @property
    def is_usable(self) -> np.ndarray:
        return np.isfinite(self.negative_elbo) & ~self.runaway


Retire = Callable[[Outcome, np.ndarray], np.ndarray]  # (so far, negative ELBO by step) -> give up


def descend(
    context: Context,
    stage: str | None,
    mixtures: Mixture,
    *,
    fine: bool,
    tolerance: float,
    max_steps: int,
    max_step: float = 1.0,
    retire: Retire | None = None,
    potentials: Callable[[np.ndarray], Potential] | None = None,
    transform: Bijector | None = None,
    family: Family | None = None,
) -> Outcome:
    """Where each of `mixtures` ends, when it flows to a `tolerance` in nats.

    `potentials(indices)` serves a batch whose targets differ. Steps with no `stage` are not steps
    of the fit, and stay out of its history. A `family` may stand in for the mixtures' own.
    """
    target, count, family = context.target, len(mixtures.means), family or family_of(mixtures)
    if stage is not None:
        context.history.announce(stage)
    shared = pull_back(Approximation(mixtures, transform), target)
    potentials = potentials or (lambda indices: shared)
    limits = Limits(
        max_step, ROUNDING * target.precision, _TRUST_RADIUS if target.has_solver else None
    )
    flow = family.stepper(mixtures, context.estimation, limits, fine, context.rng)
    least_step = _CRAWLING if _is_costly(context, family) else _STALLED
    stopping = Stopping(tolerance, family.is_noisy, flow.is_stein, least_step)

    converged, runaway = np.zeros((2, count), bool)
    outcome = Outcome(jax.tree.map(np.array, mixtures), np.full(count, np.inf), converged, runaway)
    active, past = np.arange(count), np.empty((0, count))
    state = flow.init(mixtures, potentials(active))
    for _ in range(min(max_steps, context.history.steps_left)):
        state, info = flow.step(state, potentials(active))
        put(outcome.mixture, active, state.mixture)
        outcome.negative_elbo[active] = np.nan_to_num(info.negative_elbo, nan=np.inf, posinf=np.inf)
        past = np.vstack([past, outcome.negative_elbo])
        done, converged[active] = stopping(state.mixture, state.step_size, info, past[:, active])
        runaway[active] = has_run_away(state.mixture)
        done |= runaway[active]
        if retire is not None:
            done |= retire(outcome, past)[active]
        if stage is not None:
            best = np.argmin(outcome.negative_elbo)
            snapshot = Approximation(jax.tree.map(np.copy, take(outcome.mixture, best)), transform)
            context.history.record(stage, outcome.negative_elbo[best], snapshot)
        if done.all():
            break
        if done.any():
            active, state = active[~done], take(state, ~done)
    return outcome


def _is_costly(context: Context, family: Family) -> bool:
    """Whether short steps would cost more than the chains that could follow.

    They stay short along a curved ridge, as of a product of latents.
    """
    is_large = family.is_complete and context.target.dim > _COSTLY_DIM
    return is_large and context.options.allows_hmc(context.target.order)


def refine(
    context: Context,
    stage: str,
    start: Approximation,
    tolerance: float,
    max_steps: int,
    max_step: float = 1.0,
) -> Fit:
    """The fit that one approximation flows to on the fine rule, with its transform held fixed."""
    outcome = descend(
        context,
        stage,
        take(start.base, None),
        fine=True,
        tolerance=tolerance,
        max_steps=max_steps,
        max_step=max_step,
        transform=bijector_of(start),
    )
    mixture, negative_elbo, converged, runaway = take(outcome, 0)
    approximation = Approximation(mixture, start.transform)
    fit = Fit(approximation, float(negative_elbo), bool(converged and not runaway), bool(runaway))
    return fit._replace(scheme=family_of(mixture).scheme(mixture, context.estimation, fine=True))


class Stopping(NamedTuple):
    """When a flow has converged, and when it should stop although it has not."""

    tolerance: float  # in nats
    is_noisy: bool
    is_stein: bool
    least_step: float = _STALLED
    window: int = 6  # steps over which the negative ELBO must be level; a rejected one is level too
    spent: float = 10  # tolerances that the next step could still gain, for a level ELBO to count
    slow: float = 0.1  # a decrement that the error of a rule can explain
    # Stein's estimate is not the gradient of the rule's negative ELBO, so it need not vanish.
    slow_by_stein: float = 2.0
    vanished: float = -30  # the log of an sd, after backtracking from points that are not finite

    def __call__(
        self, mixture: Mixture, step_size: np.ndarray, info: Info, past: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each mixture stops, and whether it has converged.

        It has if its decrement is small, or if its ELBO is level with only the rule's error left.
        `past` holds the negative ELBOs, (steps, batch).
        """
        decrement, longest = (mixture.weights * info.decrement).sum(-1), step_size.max(-1)
        has_window = len(past) > self.window
        fall = (past[-self.window - 1] if has_window else np.inf) - info.negative_elbo
        band = self.window * self.tolerance / 2
        spent = decrement * longest < self.spent * self.tolerance * mixture.num_components
        level = fall < band if self.is_noisy else (np.abs(fall) < band) & spent
        stalled = longest < self.least_step
        explained = self.slow * mixture.num_components * size_factor(mixture.dim)
        slow = decrement < explained + self.tolerance
        if self.is_stein:
            slow |= (decrement < self.slow_by_stein) & np.isfinite(info.gain).all(-1)
        converged = (decrement < self.tolerance) | (slow & (level | stalled))
        is_tiny = mixture.scale_factors.log_det().max(-1) < self.vanished * mixture.dim
        vanished = is_tiny & ~np.isfinite(decrement)
        done = converged | stalled | vanished
        if self.is_noisy:  # a level stretch may be chance, and probes take time to find their way
            return done & has_window, converged
        return done | level, converged


def size_factor(dim: int) -> float:
    """The factor by which a tolerance grows, since the ELBO is a sum over the dimensions."""
    return max(1.0, dim / _SMALL_DIM)


def has_run_away(mixture: Mixture) -> np.ndarray:
    """For each mixture of a batch, whether a mean or sd has left for infinity."""
    reach = np.abs(mixture.means) + np.sqrt(mixture.scale_factors.variances())
    return ~(reach.max((-2, -1)) < RUNAWAY)
