"""Let a narrow Gaussian flow from each start, and see where they end.

A Gaussian follows the mass and not the density, so it stays out of the neck of a funnel, down which
a point would run for ever. As in racing (Maron and Moore, 1997), a start is dropped once it cannot
catch the best. Otherwise the whole batch would wait for the slowest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...flow.arrays import select, take
from ...target import Target
from ..context import Context
from ..descent import Outcome, descend, size_factor
from ..nan_gradients import blocks_the_best
from . import peaks
from .basins import NEGLIGIBLE, originals_of
from .ends import Ends
from .starts import Starts, descended

START_TOLERANCE = 0.02  # nats: enough to tell modes apart and weigh them


class FlowsTuning(NamedTuple):
    """When a flow from a start is dropped, and when L-BFGS helps it on.

    Attributes:
        grace: The steps before a start can be dropped as too slow.
        pace_steps: The steps over which its pace is measured.
        patience: The multiple of those in which that pace must catch the best.
        steep: The mean square of the whitened slope at an end that is far from the mass. Noise and
            skew leave up to 4 at one that is close.
        max_descents: The descents by L-BFGS, each with the last flow's sds. A stiff model takes
            seven.
    """

    grace: int = 20
    pace_steps: int = 10
    patience: int = 3
    steep: float = 5.0
    max_descents: int = 10


def flow_from(context: Context, starts: Starts, stage: str | None = "starts") -> Ends:
    """Where the Gaussian flow leads from each start. One that never was finite stays there.

    While even the best has stopped far from the mass, L-BFGS takes it on, and it flows again.
    """
    target, tuning, ends = context.target, context.tuning, _flowed(context, starts, stage)
    last, has_gained = ends, False
    for _ in range(tuning.flows.max_descents):
        is_far = has_gained or _has_stopped_short(target, last, tuning.flows)
        if not is_far or context.history.steps_left <= 0:
            break
        # It goes on from a worse end too, whose sds may be all that is amiss.
        lower = descended(target, take(last, [0]).as_starts(), tuning.starts)
        last = _flowed(context, lower, stage)
        gain = ends.outcome.negative_elbo[0] - last.outcome.negative_elbo[0]
        has_gained = gain > target.dim and not last.outcome.converged[0]
        if gain > 0:
            ends = last.joined(take(ends, slice(1, None)))
    return ends


def _has_stopped_short(target: Target, ends: Ends, tuning: FlowsTuning) -> bool:
    """Whether the best end is still on a steep slope, in too many dimensions for peaks."""
    best = take(ends.outcome, 0)
    if target.dim <= peaks.MAX_DIM or not target.order or best.converged or not best.is_usable:
        return False
    gradient = target(best.mixture.means[:, None], 1).gradient
    return bool((best.mixture.scale_factors.apply_transpose(gradient) ** 2).mean() > tuning.steep)


def _flowed(context: Context, starts: Starts, stage: str | None) -> Ends:
    def retire(outcome: Outcome, past: np.ndarray) -> np.ndarray:
        is_hopeless = _is_hopeless(outcome, past, context.tuning.flows)
        return is_hopeless | blocks_the_best(context.target, outcome, past)

    gaussians = starts.gaussians(context.family)
    outcome = descend(
        context,
        stage,
        gaussians,
        fine=False,
        tolerance=START_TOLERANCE * size_factor(gaussians.dim),
        max_steps=context.family.start_steps,
        retire=retire,
    )
    has_moved = np.isfinite(outcome.negative_elbo) | outcome.runaway
    mixture = select(has_moved, outcome.mixture, gaussians)
    return Ends.of(outcome._replace(mixture=mixture), starts.hits)


def _is_hopeless(outcome: Outcome, past: np.ndarray, tuning: FlowsTuning) -> np.ndarray:
    """Whether each start has joined another, or is too slow to catch the best."""
    if not outcome.converged.any():
        return np.zeros_like(outcome.converged)
    joined = originals_of(outcome) != np.arange(len(outcome.converged))
    if len(past) <= tuning.grace:
        return joined
    behind = past[-1] - past[-1, outcome.converged].min() - NEGLIGIBLE
    pace = past[-tuning.pace_steps - 1] - past[-1]
    return joined | ~(behind <= tuning.patience * pace)
