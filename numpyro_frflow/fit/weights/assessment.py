"""How many proposals to draw, and when they show that a fit needs nothing more."""

from __future__ import annotations

import math

import numpy as np

from ..density import warping
from ..density.search import Search
from ..density.starts import isolated
from ..families import family_of
from ..fitted import Fit
from .importance import MAX_PARETO_K, Proposals, propose

PILOT = 1024
_THIN = 2.5  # log of the volume of a mixture over that of its components
GOOD_KL, FINE_KL = 0.02, 0.003  # without correction: where growth begins, and where it ends


def wanted_ess(search: Search) -> float:
    """Enough for a Monte Carlo error near 0.02 sd, and more if more draws are asked for."""
    return 0.8 * max(search.options.num_samples, 4000)


def is_enough(search: Search, proposals: Proposals) -> bool:
    """Whether resampling these proposals gives the posterior."""
    wanted = wanted_ess(search)
    precise = proposals.monte_carlo_errors.max() < 1.7 / math.sqrt(wanted)
    tame = proposals.pareto_k < MAX_PARETO_K or proposals.raw_weights.max() < 10 / wanted
    return proposals.ess >= wanted and precise and tame and proposals.clipped_mass < 0.02


def is_thin_ridge(fit: Fit) -> bool:
    """A chain of components far smaller than the whole, whose ends no weight can see past."""
    base = fit.approximation.base
    if base.num_components < 6 or not family_of(base).is_complete or isolated(base).mean() > 0.5:
        return False
    whole = warping.framed(base, ()).transform
    return whole is not None and whole.log_det_frame - base.weights @ base.roots.log_det() > _THIN


def is_good(search: Search, proposals: Proposals, kl: float = GOOD_KL) -> bool:
    if search.options.correction is None:
        return proposals.kl < kl and proposals.fit_errors.max() < 0.07
    return is_enough(search, proposals)


def assess(search: Search, fit: Fit) -> Proposals:
    search.journal.announce("importance")
    return extend(search, fit, pilot(search, fit), min_efficiency=0.2)


def extend(search: Search, fit: Fit, proposals: Proposals, min_efficiency: float) -> Proposals:
    """Draw more until they are enough, unless the weights are too uneven for that to be cheap."""
    wanted = wanted_ess(search)
    limit = min(wanted / min_efficiency, max(1.5 * wanted, 2e8 / search.target.dim))
    while not is_enough(search, proposals) and len(proposals) < limit:
        if proposals.efficiency * limit < wanted:
            break
        if proposals.ess > 2 * wanted:  # more of the same will not mend a tail
            break
        size = np.clip(1.1 * wanted / proposals.efficiency, 1.5 * len(proposals), limit)
        more = 64 * math.ceil((size - len(proposals)) / 64)
        proposals = proposals.joined(propose(search, fit, more))
    return proposals


def pilot(search: Search, fit: Fit) -> Proposals:
    return propose(search, fit, PILOT if search.target.dim <= 4096 else PILOT // 4)
