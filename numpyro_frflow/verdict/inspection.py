"""What a check looks at, and what it says when it finds something."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..correction.draws import Draws
from ..fit.context import Context, Fit
from ..flow.approximation import draw
from ..flow.arrays import take
from ..flow.mixture import Mixture
from ..importance.proposals import Proposals
from ..importance.resampling import resample
from ..target import Target
from .axes import Axes
from .sweep import Unvisited, find_unvisited

if TYPE_CHECKING:
    from ..tuning import Tuning

_MISFIT_NODES = 64  # one batch of gradients
_MAX_SITES = 3  # named in one finding


class Fault(NamedTuple):
    """Where a check has failed, and by how much."""

    sites: list[str]  # the worst ones
    figures: tuple[float, ...] = ()  # for the check's finding
    places: tuple[float, ...] = ()  # values of the one site, if the fault lies between them

    @property
    def names(self) -> str:
        """The worst sites, as a message names them."""
        return ", ".join(f"'{site}'" for site in self.sites[:_MAX_SITES])


@dataclass(frozen=True)
class Inspection:
    """All that a check may look at. Probes that several checks need are made once."""

    context: Context  # on the target as it was fitted, so that a check can probe further
    fit: Fit
    proposals: Proposals
    draws: Draws

    @property
    def target(self) -> Target:
        return self.context.target

    @property
    def tuning(self) -> Tuning:
        return self.context.tuning

    @cached_property
    def axes(self) -> Axes:
        return Axes(self.target, self.draws.points)

    @cached_property
    def unvisited(self) -> Unvisited | None:
        """Any mass that a sweep finds beyond the draws.

        A fit with a bound on its error is spared the passes over the data. So are chains that did
        not mix, which lack mass for a reason that is already known.
        """
        run, has_sites = self.draws.run, any(site.size for site in self.target.sites)
        has_not_mixed = run is not None and not run.has_mixed
        if self.draws.error_bound is not None or has_not_mixed or not has_sites:
            return None
        return find_unvisited(self.target, self._ample_draws(), self.context.rng, self.tuning.sweep)

    def _ample_draws(self) -> np.ndarray:
        """The draws, or more of their kind if so few were asked for that their range is narrow."""
        draws, rng, size = self.draws, self.context.rng, self.tuning.sweep.min_draws
        if len(draws.points) >= size:
            return draws.points
        if draws.run is not None:
            return draws.run.draws.reshape(-1, self.target.dim)
        if draws.correction == "importance":
            return self.proposals.points[resample(self.proposals, size, rng)]
        return draw(self.fit.approximation, rng, size)

    @property
    def heaviest_gaussian(self) -> Mixture:
        return take(self.fit.approximation.mixture.heaviest(), 0)

    def fault_in(self, scores: np.ndarray, *figures: float) -> Fault:
        """A fault at the sites with the highest scores, of which each coordinate has one."""
        return Fault(self.target.worst_sites(scores), figures)

    def fault_in_watched(self, scores: np.ndarray, *figures: float) -> Fault:
        """As `fault_in`, with a score for each watched coordinate."""
        everywhere = np.zeros(self.target.dim)
        everywhere[self.target.watched] = scores
        return self.fault_in(everywhere, *figures)

    def fault_at(
        self, places: np.ndarray, *figures: float, among: np.ndarray | bool = True
    ) -> Fault:
        """A fault at the entry of a site in which two points, (2, d), lie furthest apart.

        It is one of the coordinates that are marked in `among`, (d,).
        """
        first, second = places[0], places[-1]
        sds = np.sqrt(self.heaviest_gaussian.scale_factors.variances())
        distances = np.abs(second - first) / sds
        axis = np.where(among, np.nan_to_num(distances), -1).argmax()
        name = next(site.name for site in self.target.sites if axis < site.part.stop)
        # A bijection may mix a site's coordinates, so see which entry this one moves most.
        moved = np.where(np.arange(len(first)) == axis, second, first)
        values = self.target.latent_values(np.stack([first, second, moved]))[name]
        index = np.unravel_index(np.abs(values[2] - values[0]).argmax(), values.shape[1:])
        label = self.target.name_of(name, index)
        return Fault([label], figures, tuple(float(own[index]) for own in values[:2]))

    def misfit(self) -> np.ndarray:
        """By coordinate, how far the target's score is from the fit's, relative to the fit's."""
        gaussian = self.heaviest_gaussian
        if self.target.order == 0:
            return gaussian.scale_factors.variances() ** 0.5
        nodes = self.context.rng.standard_normal((_MISFIT_NODES, self.target.dim))
        own = gaussian.scale_factors.solve_transpose(nodes)
        errors = self.target(gaussian.place(nodes), 1).gradient - own
        # A flat direction is at fault however well the other directions are fitted along with it.
        return np.median(np.nan_to_num(errors**2 / own.var(0), nan=np.inf), axis=0)
