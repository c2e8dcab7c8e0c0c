"""Whether importance weights may stand, and how many proposals to draw for that.

Their own diagnostics see only where proposals fall, and a fit of KL(q || p) stops short of a tail
that falls slowly or bends away. So the gate also asks that `probes` have found no mass beyond.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..options import Options
from ..target import Target
from .proposals import MAX_PARETO_K, ProposalDensity, Proposals, propose

MIN_DRAWS = 4000  # fewer may be asked for, but the verdict rests on as many
MIN_EFFICIENCY = 0.14  # below it, chains are cheaper than more proposals
# A field's weights can be far wilder in the hyperparameters' tails than on average, and then thin
# those out.
NESTED_EFFICIENCY = 0.45

# Without a correction, a fit must be this close itself: to be left alone, and to stop growing.
GOOD_KL, FINE_KL = 0.02, 0.003


class GateTuning(NamedTuple):
    """What the weights must show, and how they are extended.

    Attributes:
        ess_share: The ESS that is wanted for each draw: just under what a perfect fit's proposals
            give.
        error_slack: The Monte Carlo error that is allowed, over that of even weights with the same
            ESS.
        tame_weight: The multiple of an even weight up to which Pareto k does not matter.
        max_clipped_mass: The mass that smoothing may take: half of what makes weights poor.
        good_fit_error: The sds by which an uncorrected fit may be off, which leaves room for Monte
            Carlo error below 0.1.
        pilot_size: The first proposals, which are enough to estimate their efficiency.
        large_dim: The dimension above which drawing those outweighs the flow.
        large_pilot_size: Their number there.
        max_elements: A bound on all proposals times their dimension, about a gigabyte.
        growth: The least factor by which a sample grows, so that it takes few rounds.
        margin: A factor on the size that seems needed, since the efficiency is only estimated.
        block: The multiple in which proposals come: a whole batch of the model.
    """

    ess_share: float = 0.8
    error_slack: float = 1.7
    tame_weight: int = 10
    max_clipped_mass: float = 0.02
    good_fit_error: float = 0.07
    pilot_size: int = 1024
    large_dim: int = 2048
    large_pilot_size: int = 256
    max_elements: float = 2e8
    growth: float = 1.5
    margin: float = 1.1
    block: int = 64


class Gate(NamedTuple):
    """What importance weights must show under some options."""

    options: Options
    tuning: GateTuning

    @property
    def num_judged(self) -> int:
        """The number of draws whose precision a correction must reach."""
        return max(self.options.num_samples, MIN_DRAWS)

    @property
    def wanted_ess(self) -> float:
        """The ESS that the weights must reach.

        It gives a Monte Carlo error near 0.02 sd, and is larger if more draws are asked for.
        """
        return self.tuning.ess_share * self.num_judged

    def num_draws(self, proposals: Proposals) -> int:
        """The most draws for which their ESS is enough."""
        return int(proposals.ess / self.tuning.ess_share)

    def passes(self, proposals: Proposals, unreached: np.ndarray | None) -> bool:
        """Whether resampling these proposals gives the posterior. `unreached` is of their fit."""
        return unreached is None and self.is_enough(proposals) and not proposals.are_poor

    def is_enough(self, proposals: Proposals) -> bool:
        """Whether the weights' own diagnostics allow resampling."""
        wanted, tuning = self.wanted_ess, self.tuning
        if proposals.ess < wanted:  # the errors can take longer than the proposals did
            return False
        is_precise = proposals.monte_carlo_errors.max() < tuning.error_slack / math.sqrt(wanted)
        is_even = proposals.raw_weights.max() < tuning.tame_weight / wanted
        is_tame = proposals.pareto_k < MAX_PARETO_K or is_even
        is_whole = proposals.clipped_mass < tuning.max_clipped_mass
        return is_precise and is_tame and is_whole

    def is_good(self, proposals: Proposals, kl: float = GOOD_KL) -> bool:
        """Whether the fit behind these proposals will do, given the correction that follows."""
        if self.options.correction is None:
            return proposals.kl < kl and proposals.fit_errors.max() < self.tuning.good_fit_error
        return self.is_enough(proposals)

    def pilot_size(self, target: Target) -> int:
        """The number of proposals in a first sample."""
        tuning = self.tuning
        return tuning.pilot_size if target.dim <= tuning.large_dim else tuning.large_pilot_size

    def extend(
        self,
        target: Target,
        density: ProposalDensity,
        proposals: Proposals,
        min_efficiency: float,
        rng: np.random.Generator,
        report: Callable[[Proposals], None] = lambda _: None,
    ) -> Proposals:
        """The proposals with as many more as make them enough, unless that would be costly.

        Beyond the default's needs they at most double in a round, and `report` gets each round's.
        """
        wanted, tuning = self.wanted_ess, self.tuning
        in_memory = max(tuning.growth * wanted, tuning.max_elements / target.dim)
        limit = min(wanted / min_efficiency, in_memory)
        while not self.is_enough(proposals) and len(proposals) < limit:
            if proposals.efficiency * limit < wanted:
                break
            if proposals.ess > 2 * wanted:  # more of the same will not mend a tail
                break
            needed = tuning.margin * wanted / proposals.efficiency
            size = np.clip(needed, tuning.growth * len(proposals), limit)
            size = min(size, max(MIN_DRAWS / min_efficiency, 2 * len(proposals)))
            more = tuning.block * math.ceil((size - len(proposals)) / tuning.block)
            proposals = proposals.joined(propose(target, density, more, rng))
            report(proposals)
        return proposals
