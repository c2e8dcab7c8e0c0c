"""What a check looks at, and what it says when it finds something."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...flow.arrays import take
from ...flow.mixture import Mixture
from ...target import Target
from ..density.find import Density
from ..density.search import Search
from ..draws.correction import Draws
from .axes import Axes

_MISFIT_NODES = 64  # one batch of gradients
_MAX_SITES = 3  # named in one finding


class Fault(NamedTuple):
    sites: list[str]  # the worst ones
    figures: tuple[float, ...] = ()  # for the check's finding

    @property
    def names(self) -> str:
        return ", ".join(f"'{site}'" for site in self.sites[:_MAX_SITES])


@dataclass(frozen=True)
class Evidence:
    search: Search  # on the target as it was fitted, so that a check can probe further
    density: Density
    draws: Draws

    @property
    def target(self) -> Target:
        return self.density.target

    @cached_property
    def axes(self) -> Axes:
        return Axes(self.target, self.draws.points)

    @property
    def heaviest_gaussian(self) -> Mixture:
        return take(self.density.fit.approximation.mixture.heaviest(), 0)

    def fault_in(self, scores: np.ndarray, *figures: float) -> Fault:
        """A fault at the sites with the highest scores, of which each coordinate has one."""
        return Fault(self.target.worst_sites(scores), figures)

    def fault_in_watched(self, scores: np.ndarray, *figures: float) -> Fault:
        """As `fault_in`, with a score for each watched coordinate."""
        everywhere = np.zeros(self.target.dim)
        everywhere[self.target.watched] = scores
        return self.fault_in(everywhere, *figures)

    def fault_in_modes(self) -> Fault:
        """At the sites in which the components differ most."""
        mixture = self.density.fit.approximation.mixture
        return self.fault_in(mixture.means.std(0) / mixture.moments()[1])

    def misfit(self) -> np.ndarray:
        """By coordinate, how far the target's score is from the fit's, relative to the fit's."""
        gaussian = self.heaviest_gaussian
        if self.target.order == 0:
            return gaussian.roots.variances() ** 0.5
        nodes = self.search.rng.standard_normal((_MISFIT_NODES, self.target.dim))
        own = gaussian.roots.solve_transpose(nodes)
        gaps = self.target(gaussian.place(nodes), 1).gradient - own
        # A flat direction is at fault however well the other directions are fitted along with it.
        return np.median(np.nan_to_num(gaps**2 / own.var(0), nan=np.inf), axis=0)
