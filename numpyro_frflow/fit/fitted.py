"""A fitted density, and how its flow ended."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..flow.approximation import Approximation
from ..flow.mixture import Mixture
from ..importance.proposing import ProposalDensity
from .estimation import Scheme


class Fit(NamedTuple):
    approximation: Approximation
    free_energy: float
    converged: bool
    runaway: bool = False  # the flow left for infinity
    defensive: Mixture | None = None  # further proposals, in the tails of the base
    scheme: Scheme = Scheme()  # of the flow that gave it

    @property
    def proposal(self) -> ProposalDensity:
        """The density from which its importance sample is drawn."""
        return ProposalDensity(self.approximation, self.defensive)

    @property
    def is_usable(self) -> bool:
        return math.isfinite(self.free_energy) and not self.runaway
