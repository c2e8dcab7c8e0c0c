"""Whether importance weights may stand, and how many proposals to draw for that.

Their own diagnostics see only where proposals fall, and a fit of KL(q || p) stops short of a tail
that falls slowly or bends away. So the density is also probed far out along each coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..flow.approximation import Approximation, pull_back
from ..options import Options
from ..target import Target
from .probes import in_long_tails, profile
from .proposals import MAX_PARETO_K, ProposalDensity, Proposals, propose

# A profile's step costs d^2.
_MAX_PROFILE_DIM, _MAX_PROFILE_AXES = 64, 20
_MIN_DENSITY = 0.002  # of a marginal, for each sd; a Gaussian has 0.06% of its mass beyond that
_MAX_WEIGHT = 30.0  # even ones, at which under one proposal falls where it matters

MIN_DRAWS = 4000  # fewer may be asked for, but the verdict rests on as many
_ESS_SHARE = 0.8  # of the draws: just under what a perfect fit's defensive proposals give
_ERROR_SLACK = 1.7  # over the Monte Carlo error of even weights with the same ESS
_TAME_WEIGHT = 10  # even weights; if none is larger, Pareto k does not matter
_MAX_CLIPPED_MASS = 0.02  # half of what makes weights poor
MIN_EFFICIENCY = 0.14  # below it, chains are cheaper than more proposals
# A field's weights can be far wilder in the hyperparameters' tails than on average, and then thin
# those out.
NESTED_EFFICIENCY = 0.45

# Without a correction, a fit must be this close itself: to be left alone, and to stop growing.
GOOD_KL, FINE_KL = 0.02, 0.003
_GOOD_FIT_ERROR = 0.07  # in sds, which leaves room for Monte Carlo error below 0.1

_PILOT = 1024  # proposals, enough to estimate their efficiency
_LARGE_DIM, _LARGE_PILOT = 2048, 256  # there, drawing outweighs the flow
_MAX_ELEMENTS = 2e8  # of all proposals together, about a gigabyte
_GROWTH = 1.5  # the least by which a sample grows, so that it takes few rounds
_MARGIN = 1.1  # since the efficiency is only estimated
_BLOCK = 64  # proposals come in whole batches of the model


def passes(proposals: Proposals, unreached: np.ndarray | None, options: Options) -> bool:
    """Whether resampling these proposals gives the posterior. `unreached` is of their fit."""
    return unreached is None and is_enough(proposals, options) and not proposals.are_poor


def find_unreached(
    target: Target, density: ProposalDensity, log_evidence: float
) -> Float[np.ndarray, "n d"] | None:
    """Points at which there is mass that the fit's proposals do not reach, if there are any."""
    (approximation, defensive), base = density, density.approximation.base
    potential = pull_back(approximation, target)
    points = in_long_tails(target, potential, base if defensive is None else defensive)
    if not len(points) and is_non_gaussian(approximation) and target.dim <= _MAX_PROFILE_DIM:
        axes = np.arange(min(target.dim, _MAX_PROFILE_AXES))
        points, potentials, log_volumes = profile(target, potential, base, axes)
        log_densities = -potentials - log_evidence
        has_mass = log_densities + log_volumes > math.log(_MIN_DENSITY)
        is_missed = log_densities - density.log_prob(points) > math.log(_MAX_WEIGHT)
        points = points[has_mass & is_missed]
    return approximation.push(points) if len(points) else None


def is_non_gaussian(approximation: Approximation) -> bool:
    """Whether it took more than a Gaussian, so that a tail may leave the straight line."""
    return approximation.transform is not None or approximation.base.num_components > 1


def wanted_ess(options: Options) -> float:
    """The ESS that the weights must reach.

    It gives a Monte Carlo error near 0.02 sd, and is larger if more draws are asked for.
    """
    return _ESS_SHARE * max(options.num_samples, MIN_DRAWS)


def num_draws(proposals: Proposals) -> int:
    """The most draws for which their ESS is enough."""
    return int(proposals.ess / _ESS_SHARE)


def is_enough(proposals: Proposals, options: Options) -> bool:
    """Whether the weights' own diagnostics allow resampling."""
    wanted = wanted_ess(options)
    if proposals.ess < wanted:  # the errors can take longer than the proposals did
        return False
    is_precise = proposals.monte_carlo_errors.max() < _ERROR_SLACK / math.sqrt(wanted)
    is_even = proposals.raw_weights.max() < _TAME_WEIGHT / wanted
    is_tame = proposals.pareto_k < MAX_PARETO_K or is_even
    is_whole = proposals.clipped_mass < _MAX_CLIPPED_MASS
    return is_precise and is_tame and is_whole


def is_good(proposals: Proposals, options: Options, kl: float = GOOD_KL) -> bool:
    """Whether the fit behind these proposals will do, given the correction that is to follow."""
    if options.correction is None:
        return proposals.kl < kl and proposals.fit_errors.max() < _GOOD_FIT_ERROR
    return is_enough(proposals, options)


def pilot(target: Target, density: ProposalDensity, rng: np.random.Generator) -> Proposals:
    """A first small sample, which shows the efficiency of the weights."""
    return propose(target, density, _PILOT if target.dim <= _LARGE_DIM else _LARGE_PILOT, rng)


def extend(
    target: Target,
    density: ProposalDensity,
    proposals: Proposals,
    options: Options,
    min_efficiency: float,
    rng: np.random.Generator,
    report: Callable[[Proposals], None] = lambda _: None,
) -> Proposals:
    """The proposals with as many more as make them enough, unless that would be costly.

    Beyond the default's needs they at most double in a round, and `report` gets them after each.
    """
    wanted = wanted_ess(options)
    limit = min(wanted / min_efficiency, max(_GROWTH * wanted, _MAX_ELEMENTS / target.dim))
    while not is_enough(proposals, options) and len(proposals) < limit:
        if proposals.efficiency * limit < wanted:
            break
        if proposals.ess > 2 * wanted:  # more of the same will not mend a tail
            break
        size = np.clip(_MARGIN * wanted / proposals.efficiency, _GROWTH * len(proposals), limit)
        size = min(size, max(MIN_DRAWS / min_efficiency, 2 * len(proposals)))
        more = _BLOCK * math.ceil((size - len(proposals)) / _BLOCK)
        proposals = proposals.joined(propose(target, density, more, rng))
        report(proposals)
    return proposals
