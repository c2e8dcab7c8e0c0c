"""A fitted density, and how its flow ended."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..families.family import Scheme
from ..flow.approximation import Approximation
from ..flow.mixture import Mixture
from ..importance.gate import pilot
from ..importance.proposals import ProposalDensity, Proposals
from ..target import Target
from .density.search import Search


class Findings(NamedTuple):
    """What a fit is known to leave out, for the checks to judge.

    A pair of points, (2, d), is a place that the fit holds and one in another mode.
    """

    more_modes: np.ndarray | None = None  # a pair, if the search for modes is not complete
    left_out: np.ndarray | None = None  # a pair, if a mode is beyond `num_components`
    rival: np.ndarray | None = None  # a pair, if a nested fit lacks a mode
    scale_modes: np.ndarray | None = None  # a pair, if a scale of a nested fit has two modes
    lost_mass: float = 0.0  # the share at which a nested fit's field was last seen to be far off
    unreached: np.ndarray | None = None  # (n, d), with mass that no proposal reaches
    nan_gradients: np.ndarray | None = None  # (d,), whether each was NaN near the mass


class Fit(NamedTuple):
    approximation: Approximation
    free_energy: float
    converged: bool
    runaway: bool = False  # the flow left for infinity
    defensive: Mixture | None = None  # further proposals, in the tails of the base
    scheme: Scheme = Scheme()  # of the flow that gave it
    findings: Findings = Findings()

    @property
    def proposal(self) -> ProposalDensity:
        """The density from which its importance sample is drawn."""
        return ProposalDensity(self.approximation, self.defensive)

    @property
    def is_usable(self) -> bool:
        return math.isfinite(self.free_energy) and not self.runaway

    def noting(self, **findings: Any) -> Fit:
        """A copy with these entries in its `findings`."""
        return self._replace(findings=self.findings._replace(**findings))


class AssessedFit(NamedTuple):
    """A fit, with the importance sample that judged it."""

    fit: Fit
    target: Target  # as fitted: its angles centred, and without a gradient that proved broken
    proposals: Proposals
    error_bound: float | None = None  # in sds, if the fit is so close that it needs no weights


def assess(search: Search, fit: Fit) -> AssessedFit:
    """The fit with a first small importance sample."""
    search.journal.announce("importance")
    return AssessedFit(fit, search.target, pilot(search.target, fit.proposal, search.rng))
