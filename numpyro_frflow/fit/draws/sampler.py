"""A batch of chains that tunes itself, and keeps count of its budget."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...mcmc.sampling import Sweep
from ...target import Target
from .moves import QUARTER_TURN, Kernel, Moved, Tuning, lag_one

# The budget in gradients: as many as that work buys, but within about what NUTS would spend.
_WORK, _MIN_GRADIENTS, _MAX_GRADIENTS = 3e10, 6e4, 3e5
_SMALL_DIM = 256  # up to which the chains of `mcmc` do better than moves that need over the least
_RESERVE = 0.7  # of the budget, which tuning leaves for sampling

_MAX_DURATION, _MAX_LEAPS = 8 * QUARTER_TURN, 64  # longer ones would leave too few draws
# Of a long trajectory, in turn. Half a turn alone would flip each coordinate and keep its size.
_LENGTHS = 1.0, 0.5, 1.25, 0.75, 1.5
_DIVERGENCE = 1000.0  # nats, as in Stan and NumPyro
_WILD = 20.0  # nats; a step that gives such errors diverges a little further out in the tail
_STICKY = 0.6  # a lag-one autocorrelation above which longer trajectories are tried
_REVIEW, _SHORTFALL = 8, 0.08  # transitions, and four standard errors of their acceptance
_MAX_CORRELATION = 0.99  # a short pilot cannot measure a higher one


def bounded_gradients(target: Target, most: float = _MAX_GRADIENTS) -> float:
    """The budget of a run whose wait is to be short, by the model's cost."""
    return float(np.clip(_WORK / target.work, _MIN_GRADIENTS, most))


class Sampler:
    """Chains with their step size, their trajectory length and what is left of their budget."""

    def __init__(self, target: Target, kernel: Kernel, tuning: Tuning) -> None:
        self._target, self._kernel, self._tuning = target, kernel, tuning
        self._count = len(kernel.whitened)
        self._has_gradient = target.order > 0
        self._step_size, self._duration, self._correlation = 0.5, QUARTER_TURN, 1.0
        most = _MIN_GRADIENTS if self._has_gradient and target.dim <= _SMALL_DIM else _MAX_GRADIENTS
        budget = int(bounded_gradients(target, most))
        self._leaps_left = budget // self._count
        self._lengths = itertools.cycle(_LENGTHS)

    def affords(self, transitions: int) -> int:
        """How many times the budget allows that many transitions."""
        return self._leaps_left // (transitions * self._num_leaps)

    def transitions_for(self, ess: float) -> float:
        """That each chain needs, by the autocorrelation in the last round of warm-up."""
        correlation = min(self._correlation, _MAX_CORRELATION)
        return ess * (1 + correlation) / (1 - correlation) / self._count

    def warm_up(self, ess: float = 0.0) -> bool:
        """Lengthen trajectories while the chains stick. Returns whether `ess` seems affordable.

        It stops as soon as that is out of reach, or would be if its cost went on as it has.
        """
        reserve = _RESERVE * self._leaps_left
        self._kernel.retune(self._adapt())
        correlations = self._adapt()
        while self._kernel.retune(correlations) and self._leaps_left > reserve:
            correlations = self._adapt()
        cost = self._leaps_for(ess)
        while self._is_sticky and self._leaps_left > reserve and self._duration < _MAX_DURATION:
            if self._has_gradient:
                self._duration *= 2
            self._adapt()
            last, cost = cost, self._leaps_for(ess)
            if ess and self._is_sticky and cost**2 > last * self._leaps_left:
                return False
        return not ess or cost <= self._leaps_left

    def sweeps(self) -> Iterator[Sweep]:
        """Their transitions, once they are warm."""
        scores: list[float] = []
        while True:
            (error, energy), step_size, leaps = self._advance()
            if len(scores) < _REVIEW:
                scores.append(self._acceptance(error))
                self._review(scores)
            stats = {
                "diverging": (error > _DIVERGENCE) & self._has_gradient,
                "acceptance_rate": np.exp(-np.maximum(error, 0)),
            }
            if self._has_gradient:
                stats["energy"], stats["step_size"] = energy, np.full(self._count, step_size)
                stats["n_steps"] = np.full(self._count, leaps)
            yield Sweep(self._kernel.points().astype(self._target.dtype), stats)

    @property
    def _is_sticky(self) -> bool:
        return self._correlation > _STICKY

    def _leaps_for(self, ess: float) -> float:
        return self.transitions_for(ess) * self._num_leaps

    @property
    def _num_leaps(self) -> int:
        if not self._has_gradient:
            return 1
        return min(math.ceil(self._duration / self._step_size), _MAX_LEAPS)

    def _advance(self) -> tuple[Moved, float, int]:
        """One transition, with its step size and its number of steps."""
        leaps = self._num_leaps
        step_size = min(self._step_size, self._duration / leaps)
        if self._duration > QUARTER_TURN:
            leaps = max(1, round(leaps * next(self._lengths)))
        self._leaps_left -= leaps
        return self._kernel.advance(step_size, leaps), step_size, leaps

    def _acceptance(self, errors: np.ndarray) -> float:
        scores = np.exp(-np.maximum(errors, 0)) - self._tuning.wariness * (errors > _WILD)
        return max(0.0, scores.mean())

    def _review(self, scores: list[float]) -> None:
        """Add a leap if too little is accepted. Among few, one is more than warm-up can judge."""
        is_due = self._has_gradient and len(scores) == _REVIEW
        if is_due and np.mean(scores) < self._tuning.acceptance - _SHORTFALL:
            halfway = self._num_leaps + 1 / 2  # to the next count, where no rounding can blur it
            self._step_size = min(self._step_size, self._duration / halfway)

    def _adapt(self) -> np.ndarray:
        """Tune the step size, and return the lag-one autocorrelations seen meanwhile."""
        tuning, path = self._tuning, []
        for _ in range(tuning.transitions):
            moved, *_ = self._advance()
            self._step_size *= math.exp(self._acceptance(moved.error) - tuning.acceptance)
            self._step_size = min(self._step_size, tuning.max_step)
            path.append(self._kernel.whitened)
        correlations = lag_one(np.array(path))
        self._correlation = float(np.quantile(correlations, tuning.quantile))
        return correlations
