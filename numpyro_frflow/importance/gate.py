"""Whether importance weights may stand.

Their own diagnostics see only where proposals fall, and a fit of KL(q || p) stops short of a tail
that falls slowly or bends away. So the density is also probed far out along each coordinate.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from ..flow.approximation import Approximation, pull_back
from ..options import Options
from ..target import Target
from .assessment import is_enough
from .probes import in_long_tails, profile
from .proposals import Proposals
from .proposing import ProposalDensity

# A profile's step costs d^2. A transform puts the coordinates that bend the others first.
_MAX_PROFILE_DIM, _MAX_PROFILE_AXES = 64, 20
_MIN_DENSITY = 0.002  # of a marginal, for each sd; a Gaussian has 0.06% of its mass beyond that
_MAX_WEIGHT = 30.0  # even ones, at which under one proposal falls where it matters


def passes(proposals: Proposals, unreached: np.ndarray | None, options: Options) -> bool:
    """Whether resampling these proposals gives the posterior. `unreached` is of their fit."""
    return unreached is None and is_enough(proposals, options) and not proposals.are_poor


def find_unreached(
    target: Target, density: ProposalDensity, log_evidence: float
) -> Float[np.ndarray, "n d"] | None:
    """Points at which there is mass that the fit's proposals do not reach, if there are any."""
    (approximation, defensive), base = density, density.approximation.base
    energy = pull_back(approximation, target)
    points = in_long_tails(target, energy, base if defensive is None else defensive)
    if not len(points) and is_bent(approximation) and target.dim <= _MAX_PROFILE_DIM:
        axes = np.arange(min(target.dim, _MAX_PROFILE_AXES))
        points, energies, log_volumes = profile(target, energy, base, axes)
        log_densities = -energies - log_evidence
        has_mass = log_densities + log_volumes > math.log(_MIN_DENSITY)
        is_missed = log_densities - density.log_prob(points) > math.log(_MAX_WEIGHT)
        points = points[has_mass & is_missed]
    return approximation.push(points) if len(points) else None


def is_bent(approximation: Approximation) -> bool:
    """Whether it took more than a Gaussian, so that a tail may leave the straight line."""
    return approximation.transform is not None or approximation.base.num_components > 1
