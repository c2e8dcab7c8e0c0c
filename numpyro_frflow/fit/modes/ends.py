"""The places that many descents have ended in, with a count of the starts that led to each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...families import conditional_sds
from ...flow.arrays import concatenate, take
from ...flow.mixture import Mixture
from ..descent import Outcome
from .basins import NEGLIGIBLE, originals_of
from .starts import Starts


class Ends(NamedTuple):
    """The distinct places that flows or descents have reached, best first, and how often."""

    outcome: Outcome
    hits: np.ndarray  # the starts that reached each

    @classmethod
    def of(cls, outcome: Outcome, hits: np.ndarray) -> Ends:
        """The distinct ends of an outcome. Copies pool their hits."""
        originals, places = np.unique(originals_of(outcome), return_inverse=True)
        order = np.argsort(outcome.negative_elbo[originals], kind="stable")
        return cls(take(outcome, originals[order]), np.bincount(places, hits)[order])

    def joined(self, other: Ends | None) -> Ends:
        """The distinct ends of both."""
        return self if other is None else Ends.of(*concatenate([other, self]))

    @property
    def gaussians(self) -> Mixture:
        """The ends as the components of one mixture, weighted by their ELBOs."""
        components = take(self.outcome.mixture, np.s_[:, 0])
        return components._replace(log_weights=-self.outcome.negative_elbo).normalised()

    @property
    def matters(self) -> np.ndarray:
        """Whether each is the best, or has converged not far behind that."""
        negative_elbo, is_best = self.outcome.negative_elbo, np.arange(len(self.hits)) == 0
        return is_best | (self.outcome.converged & (negative_elbo < negative_elbo[0] + NEGLIGIBLE))

    def as_starts(self) -> Starts:
        """The ends as starts, with the sd of each coordinate given the others."""
        mixture = self.outcome.mixture
        return Starts(mixture.means[:, 0], conditional_sds(mixture)[:, 0], self.hits)

    def may_rival(self, best: Ends) -> np.ndarray:
        """Whether each of these peaks could matter beside the `best`, once a Gaussian has flowed.

        Laplace's estimate of a peak's ELBO may be off by half a nat for each coordinate.
        """
        negative_elbo = self.outcome.negative_elbo
        lowest = negative_elbo.min(initial=best.outcome.negative_elbo[0])
        return negative_elbo < lowest + NEGLIGIBLE + best.outcome.mixture.dim / 2
