"""The distinct places that starts have reached, and how often."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...families import conditional_sds
from ...flow.arrays import concatenate, select, take
from ...flow.mixture import Mixture
from ..context import Search
from ..descent import Outcome, descend, size_factor
from .basins import originals_of
from .neighbours import NEGLIGIBLE
from .starts import Starts

START_TOLERANCE = 0.02  # nats: enough to tell modes apart and weigh them
# A start that has had its grace retires unless some spans at its recent pace would catch the best.
_GRACE, _SPAN, _SPANS = 20, 10, 3


class Ends(NamedTuple):
    """Of flows, or of descents to peaks. They are in order of free energy, and none is a copy."""

    outcome: Outcome
    hits: np.ndarray  # the starts that reached each

    @classmethod
    def of(cls, outcome: Outcome, hits: np.ndarray) -> Ends:
        """Copies pool their hits."""
        originals, places = np.unique(originals_of(outcome), return_inverse=True)
        order = np.argsort(outcome.free_energy[originals], kind="stable")
        return cls(take(outcome, originals[order]), np.bincount(places, hits)[order])

    def joined(self, other: Ends | None) -> Ends:
        return self if other is None else Ends.of(*concatenate([other, self]))

    @property
    def gaussians(self) -> Mixture:
        """As the components of one mixture, weighted by their free energies."""
        components = take(self.outcome.mixture, np.s_[:, 0])
        return components._replace(log_weights=-self.outcome.free_energy).normalised()

    @property
    def matters(self) -> np.ndarray:
        """Whether each is the best, or has converged not far behind that."""
        free_energy, is_best = self.outcome.free_energy, np.arange(len(self.hits)) == 0
        return is_best | (self.outcome.converged & (free_energy < free_energy[0] + NEGLIGIBLE))

    def as_starts(self) -> Starts:
        """With the sd of each coordinate given the others."""
        mixture = self.outcome.mixture
        return Starts(mixture.means[:, 0], conditional_sds(mixture)[:, 0], self.hits)


def flow_from(search: Search, starts: Starts, stage: str | None = "starts") -> Ends:
    """Where the Gaussian flow leads from each. One that never was finite stays at its start."""
    gaussians = starts.gaussians(search.family)
    outcome = descend(
        search,
        stage,
        gaussians,
        fine=False,
        tolerance=START_TOLERANCE * size_factor(gaussians.dim),
        max_steps=search.family.start_steps,
        retire=_is_hopeless,
    )
    has_moved = np.isfinite(outcome.free_energy) | outcome.runaway
    mixture = select(has_moved, outcome.mixture, gaussians)
    return Ends.of(outcome._replace(mixture=mixture), starts.hits)


def _is_hopeless(outcome: Outcome, trace: np.ndarray) -> np.ndarray:
    """Whether each start has joined another, or is too slow to catch the best."""
    if not outcome.converged.any():
        return np.zeros_like(outcome.converged)
    joined = originals_of(outcome) != np.arange(len(outcome.converged))
    if len(trace) <= _GRACE:
        return joined
    behind = trace[-1] - trace[-1, outcome.converged].min() - NEGLIGIBLE
    pace = trace[-_SPAN - 1] - trace[-1]
    return joined | ~(behind <= _SPANS * pace)
