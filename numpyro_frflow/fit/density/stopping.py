"""When a flow has converged, and when it should stop although it has not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...flow.mixture import Mixture
from ...flow.step import Info

RUNAWAY = 1e15  # no proper posterior of ordinary data is this wide or this far out
_SMALL_DIM = 10  # up to here, tolerances are taken as they stand
_WINDOW = 6  # steps over which the free energy must be level; one rejected step is level too
_SPENT = 10  # tolerances that the next step could still gain, for a level stretch to count
_STALLED = 1e-6  # a step size that some fifteen rejections in a row lead to
_SLOW = 0.1  # a speed that the error of a rule can explain
# Stein's rates are not the gradient of the rule's free energy, so they need not vanish.
_SLOW_BY_STEIN = 2.0
_VANISHED = -30  # the log of an sd, after retreating from points that are not finite


class Stopping(NamedTuple):
    tolerance: float  # in nats
    is_noisy: bool
    is_stein: bool

    def __call__(
        self, mixture: Mixture, step_size: np.ndarray, info: Info, trace: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Who stops, and who has converged: at rest, or level with only the rule's error left.

        `trace` holds the free energy of each member by step.
        """
        speed, longest = (mixture.weights * info.speed).sum(-1), step_size.max(-1)
        has_window = len(trace) > _WINDOW
        fall = (trace[-_WINDOW - 1] if has_window else np.inf) - info.free_energy
        band = _WINDOW * self.tolerance / 2
        spent = speed * longest < _SPENT * self.tolerance * mixture.num_components
        level = fall < band if self.is_noisy else (np.abs(fall) < band) & spent
        stalled = longest < _STALLED
        slow = speed < _SLOW * mixture.num_components * size_factor(mixture.dim) + self.tolerance
        if self.is_stein:
            slow |= (speed < _SLOW_BY_STEIN) & np.isfinite(info.gain).all(-1)
        converged = (speed < self.tolerance) | (slow & (level | stalled))
        vanished = ~np.isfinite(speed) & (mixture.roots.log_det().max(-1) < _VANISHED * mixture.dim)
        done = converged | stalled | vanished
        if self.is_noisy:  # a level stretch may be chance, and probes take time to find their way
            return done & has_window, converged
        return done | level, converged


def size_factor(dim: int) -> float:
    """By which a tolerance grows, since the free energy is a sum over the dimensions."""
    return max(1.0, dim / _SMALL_DIM)


def has_run_away(mixture: Mixture) -> np.ndarray:
    """For each mixture of a batch, whether a mean or sd has left for infinity."""
    reach = np.abs(mixture.means) + np.sqrt(mixture.roots.variances())
    return ~(reach.max((-2, -1)) < RUNAWAY)
