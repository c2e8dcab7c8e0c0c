"""What every stage of a fit is given, and what it returns."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..families.family import Estimation, Family, Scheme
from ..flow.approximation import Approximation
from ..flow.mixture import Mixture
from ..importance.gate import Gate
from ..importance.proposals import ProposalDensity, Proposals, propose
from ..options import Options
from ..target import Target
from .history import History

if TYPE_CHECKING:
    from ..tuning import Tuning


class Context(NamedTuple):
    """What every stage is given. It holds no finding: a stage returns what it has found."""

    target: Target
    options: Options
    rng: np.random.Generator
    history: History
    tuning: Tuning

    @property
    def family(self) -> Family:
        """The family in which starts flow. A fit's own is `family_of` its mixture."""
        return self.options.family(self.target.dim, differentiable=self.target.order > 0)

    @property
    def estimation(self) -> Estimation:
        return self.options.estimation(self.target.order)

    @property
    def gate(self) -> Gate:
        return Gate(self.options, self.tuning.gate)

    def pilot(self, fit: Fit) -> Proposals:
        """A first small importance sample of the fit, which shows the efficiency of its weights."""
        return propose(self.target, fit.proposal, self.gate.pilot_size(self.target), self.rng)

    def on_target_with(self, **changes: Any) -> Context:
        """The same context, on a copy of the target with those changes."""
        return self._replace(target=dataclasses.replace(self.target, **changes))


class Shelf(NamedTuple):
    """Mass far out along one coordinate, where its density is low and almost level."""

    axis: int
    places: np.ndarray  # (2, d): near the peak, and some way along the shelf
    mass: float  # beyond that


class Findings(NamedTuple):
    """What a fit is known to leave out, for the checks to judge.

    A pair of points, (2, d), is a place that the fit holds and one in another mode.
    """

    more_modes: np.ndarray | None = None  # a pair, if the search for modes is not complete
    left_out: np.ndarray | None = None  # a pair, if a mode is beyond `num_components`
    second_mode: np.ndarray | None = None  # a pair, if a nested fit lacks a mode
    scale_modes: np.ndarray | None = None  # a pair, if a scale of a nested fit has two modes
    shelf: Shelf | None = None  # of a hyperparameter, which a nested fit holds
    open_shelf: np.ndarray | None = None  # a pair, if one goes on further than it can be followed
    lost_mass: float = 0.0  # the share at which a nested fit's field was last seen to be far off
    unreached: np.ndarray | None = None  # (n, d), with mass that no proposal reaches
    nan_gradients: np.ndarray | None = None  # (d,), whether each was NaN near the mass

    @property
    def need_nesting(self) -> bool:
        """Whether a scale has mass that no other fit would find, and so could not warn of."""
        return any(own is not None for own in (self.scale_modes, self.shelf, self.open_shelf))


class Fit(NamedTuple):
    """A fitted density, and how its flow ended."""

    approximation: Approximation
    negative_elbo: float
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
        """Whether its ELBO is finite, and the flow stayed within bounds."""
        return math.isfinite(self.negative_elbo) and not self.runaway

    @property
    def may_have_broken_gradient(self) -> bool:
        """Whether the flow met NaN gradients, or found no finite ELBO."""
        return self.findings.nan_gradients is not None or not math.isfinite(self.negative_elbo)

    def noting(self, **findings: Any) -> Fit:
        """A copy with these entries in its `findings`."""
        return self._replace(findings=self.findings._replace(**findings))


class AssessedFit(NamedTuple):
    """A fit, with the importance sample that judged it."""

    fit: Fit
    target: Target  # as fitted: its angles centred, and without a gradient that proved broken
    proposals: Proposals
    error_bound: float | None = None  # in sds, if the fit is so close that it needs no weights


def assess(context: Context, fit: Fit) -> AssessedFit:
    """The fit with a first small importance sample."""
    context.history.announce("importance")
    return AssessedFit(fit, context.target, context.pilot(fit))
