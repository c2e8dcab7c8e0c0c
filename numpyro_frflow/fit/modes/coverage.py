"""Say whether a search among several modes has found all that matter, and whether it may stop.

No search can prove that, but the starts are a random sample of the basins. A mode that many have
reached is unlikely to have a like one that none has. And the share of starts that were alone in
their mode estimates the share of basins not yet seen (Good, 1953). A fixed number of starts would
waste time on most posteriors, and call a fit reliable that lacks the best mode of a rugged one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .basins import NEGLIGIBLE
from .ends import Ends


class CoverageTuning(NamedTuple):
    """How much evidence a search needs.

    Attributes:
        several_hits: The starts that attest a mode. A like one is then missed once in twenty times.
        many_hits: The starts that are sought if they are cheap descents to peaks.
        slight_mass: The share of the mass that may lie in modes with fewer.
        unseen_for_spent: The share of unseen basins at which the search may stop, for each share of
            its budget that is spent.
        few_unseen: The share of unseen basins at which, with the budget spent, one attested mode
            will do.
        comparable: The nats below the best beyond which a lone peak says nothing of better ones.
        most_in_a_full_mixture: The modes beyond which a full mixture truly has too many. The peaks
            along one curved ridge can fill it too, but lie in a few modes.
    """

    several_hits: int = 3
    many_hits: int = 10
    slight_mass: float = 0.05
    unseen_for_spent: float = 0.4
    few_unseen: float = 0.15
    comparable: float = 5 * NEGLIGIBLE
    most_in_a_full_mixture: int = 8


@dataclass(frozen=True)
class Coverage:
    """What the starts so far say of the modes."""

    masses: np.ndarray  # of each mode that was found
    hits: np.ndarray  # the starts that have reached each
    counts_peaks: bool  # those include descents to peaks
    unseen: float  # the estimated share of basins that no start has reached
    spent: float  # the share of the budget, which is over one in overtime
    has_waiting_peaks: bool  # that may matter, and from which no Gaussian has flowed
    is_full: bool  # the mixture has no room for those
    tuning: CoverageTuning

    @property
    def is_complete(self) -> bool:
        """Whether the fit may be trusted to hold every mode that matters."""
        num_modes = np.count_nonzero(self.masses)
        has_too_many = self.is_full and num_modes > self.tuning.most_in_a_full_mixture
        return self._are_attested_by(self.tuning.several_hits) and not has_too_many

    @property
    def may_stop(self) -> bool:
        """Whether it has looked widely enough, and more hits would change nothing."""
        return self._is_wide_enough and (self._is_sure or self.is_full)

    @property
    def _is_wide_enough(self) -> bool:
        few_are_unseen = self.unseen <= self.tuning.unseen_for_spent * self.spent
        has_no_work_left = self.is_full or not self.has_waiting_peaks
        return self.spent >= 1 or (few_are_unseen and has_no_work_left)

    @property
    def _is_sure(self) -> bool:
        wanted = self.tuning.many_hits if self.counts_peaks else self.tuning.several_hits
        return self._are_attested_by(wanted) or (self.is_complete and self._is_exhausted)

    @property
    def _is_exhausted(self) -> bool:
        """Whether the budget is spent and few basins seem unseen.

        The ends in a curved valley that few starts reach are then no sign of more modes.
        """
        return self.spent >= 1 and self.unseen < self.tuning.few_unseen

    def _are_attested_by(self, hits: int) -> bool:
        """Whether the modes with fewer hits hold little enough of the mass."""
        slight = self.tuning.slight_mass
        allowed = 1 - slight if self._is_exhausted else slight
        return bool(self.masses[self.hits < hits].sum() <= allowed * self.masses.sum())


def unseen_share(counted: Ends, best: Ends, tuning: CoverageTuning) -> float:
    """Good and Turing's estimate of the unseen basins that are comparable with the `best`.

    It counts one lone start more than there were.
    """
    is_close = counted.outcome.negative_elbo < best.outcome.negative_elbo[0] + tuning.comparable
    alone = (counted.hits == 1) & counted.outcome.converged & is_close
    return (1 + alone.sum()) / (1 + counted.hits.sum())
