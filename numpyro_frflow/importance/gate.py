"""Whether importance weights may stand, and how many proposals to draw for that.

Their own diagnostics see only where proposals fall, and a fit of KL(q || p) stops short of a tail
that falls slowly or bends away. So the density is also probed far out along each coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..flow.approximation import Approximation, pull_back
from ..options import Options
from ..target import Target
from .probes import in_long_tails, profile
from .proposals import MAX_PARETO_K, ProposalDensity, Proposals, propose

MIN_DRAWS = 4000  # fewer may be asked for, but the verdict rests on as many
MIN_EFFICIENCY = 0.14  # below it, chains are cheaper than more proposals
# A field's weights can be far wilder in the hyperparameters' tails than on average, and then thin
# those out.
NESTED_EFFICIENCY = 0.45

# Without a correction, a fit must be this close itself: to be left alone, and to stop growing.
GOOD_KL, FINE_KL = 0.02, 0.003


class GateTuning(NamedTuple):
    """What the weights must show, how they are extended, and what a profile may find.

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
        max_profile_dim: The dimension up to which ridges are profiled, since a step costs d^2.
        max_profile_axes: The most coordinates that are.
        min_density: The marginal density, for each sd, that counts as mass. A Gaussian has 0.06% of
            its mass beyond that.
        max_weight: The multiple of an even weight at which under one proposal falls where it
            matters.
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
    max_profile_dim: int = 64
    max_profile_axes: int = 20
    min_density: float = 0.002
    max_weight: float = 30.0


_TUNING = GateTuning()


def passes(
    proposals: Proposals,
    unreached: np.ndarray | None,
    options: Options,
    tuning: GateTuning = _TUNING,
) -> bool:
    """Whether resampling these proposals gives the posterior. `unreached` is of their fit."""
    return unreached is None and is_enough(proposals, options, tuning) and not proposals.are_poor


def find_unreached(
    target: Target, density: ProposalDensity, log_evidence: float, tuning: GateTuning = _TUNING
) -> Float[np.ndarray, "n d"] | None:
    """Points at which there is mass that the fit's proposals do not reach, if there are any."""
    (approximation, defensive), base = density, density.approximation.base
    potential = pull_back(approximation, target)
    points = in_long_tails(target, potential, base if defensive is None else defensive)
    if not len(points) and is_non_gaussian(approximation) and target.dim <= tuning.max_profile_dim:
        axes = np.arange(min(target.dim, tuning.max_profile_axes))
        points, potentials, log_volumes = profile(target, potential, base, axes)
        log_densities = -potentials - log_evidence
        has_mass = log_densities + log_volumes > math.log(tuning.min_density)
        is_missed = log_densities - density.log_prob(points) > math.log(tuning.max_weight)
        points = points[has_mass & is_missed]
    return approximation.push(points) if len(points) else None


def is_non_gaussian(approximation: Approximation) -> bool:
    """Whether it took more than a Gaussian, so that a tail may leave the straight line."""
    return approximation.transform is not None or approximation.base.num_components > 1


def wanted_ess(options: Options, tuning: GateTuning = _TUNING) -> float:
    """The ESS that the weights must reach.

    It gives a Monte Carlo error near 0.02 sd, and is larger if more draws are asked for.
    """
    return tuning.ess_share * max(options.num_samples, MIN_DRAWS)


def num_draws(proposals: Proposals, tuning: GateTuning = _TUNING) -> int:
    """The most draws for which their ESS is enough."""
    return int(proposals.ess / tuning.ess_share)


def is_enough(proposals: Proposals, options: Options, tuning: GateTuning = _TUNING) -> bool:
    """Whether the weights' own diagnostics allow resampling."""
    wanted = wanted_ess(options, tuning)
    if proposals.ess < wanted:  # the errors can take longer than the proposals did
        return False
    is_precise = proposals.monte_carlo_errors.max() < tuning.error_slack / math.sqrt(wanted)
    is_even = proposals.raw_weights.max() < tuning.tame_weight / wanted
    is_tame = proposals.pareto_k < MAX_PARETO_K or is_even
    is_whole = proposals.clipped_mass < tuning.max_clipped_mass
    return is_precise and is_tame and is_whole


def is_good(
    proposals: Proposals, options: Options, kl: float = GOOD_KL, tuning: GateTuning = _TUNING
) -> bool:
    """Whether the fit behind these proposals will do, given the correction that is to follow."""
    if options.correction is None:
        return proposals.kl < kl and proposals.fit_errors.max() < tuning.good_fit_error
    return is_enough(proposals, options, tuning)


def pilot(
    target: Target, density: ProposalDensity, rng: np.random.Generator, tuning: GateTuning = _TUNING
) -> Proposals:
    """A first small sample, which shows the efficiency of the weights."""
    size = tuning.pilot_size if target.dim <= tuning.large_dim else tuning.large_pilot_size
    return propose(target, density, size, rng)


def extend(
    target: Target,
    density: ProposalDensity,
    proposals: Proposals,
    options: Options,
    min_efficiency: float,
    rng: np.random.Generator,
    report: Callable[[Proposals], None] = lambda _: None,
    tuning: GateTuning = _TUNING,
) -> Proposals:
    """The proposals with as many more as make them enough, unless that would be costly.

    Beyond the default's needs they at most double in a round, and `report` gets them after each.
    """
    wanted = wanted_ess(options, tuning)
    in_memory = max(tuning.growth * wanted, tuning.max_elements / target.dim)
    limit = min(wanted / min_efficiency, in_memory)
    while not is_enough(proposals, options, tuning) and len(proposals) < limit:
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
