"""Proposals for the tails of a posterior.

A fit of KL(q || p) stops short of where a ridge bends away or a tail falls slowly, and weights
cannot report mass that no proposal reaches. So scouts are pulled far out along the coordinates,
flow to the mass there, and march on for as long as more lies ahead.
"""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation, pull
from ...flow.arrays import concatenate, take
from ...flow.mixture import Mixture
from ...importance.proposals import Proposals
from .long_tails import along_long_tails
from .marching import marched
from .search import Search
from .springs import Frame, Scouts, outermost, send_out

_SLACK = 0.6  # the give of a spring, in standard deviations
# In sds. Scouts propose just past where 4,000 draws end, and check well past that.
_SCOUTING_REACH, _CHECKING_REACH = 3.5, 5.5
_STEPS_FOR_EACH_SD = 10
_WIDENING = 1.15  # of a scout, since a fit of KL(q || p) errs on the narrow side
_WORTH_KEEPING = 3.0  # nats by which a scout's mass may fall short of a Gaussian tail's


def scout_tails(
    search: Search, fit: Approximation, proposals: Proposals, may_bend: bool
) -> Mixture | None:
    """Further proposals, or None if no tail holds enough mass to matter.

    Tails are probed along straight lines. If they `may_bend`, each gets a scout in any case.
    """
    log_evidence = proposals.log_evidence
    found: list[Scouts | None] = []
    if may_bend:
        has_weight = proposals.weights > 0
        points, weights = pull(fit, proposals.points[has_weight]), proposals.weights[has_weight]
        frame, reach = Frame.of(fit.base, points, weights), _SCOUTING_REACH
        scouts = _at_both_ends(search, fit, log_evidence, frame, reach)
        gaussian_tail = np.log(_SLACK / np.hypot(1, _SLACK)) - reach**2 / (2 * (1 + _SLACK**2))
        found.append(take(scouts, scouts.log_masses > gaussian_tail - _WORTH_KEEPING))
    if not search.target.has_solver:
        found.append(along_long_tails(search, fit, log_evidence))
    kept = [scouts for scouts in found if scouts is not None and len(scouts.log_masses)]
    if not kept:
        return None
    gaussians = marched(search, fit, log_evidence, concatenate(kept)).gaussians
    return Mixture.even(gaussians.means, gaussians.roots.scaled(_WIDENING))


def unreached_variance(
    search: Search, fit: Approximation, draws: np.ndarray, log_evidence: float
) -> np.ndarray:
    """For each coordinate, a lower bound on the share of variance in a tail that the draws lack."""
    points, reach = pull(fit, draws), _CHECKING_REACH
    frame = Frame.of(fit.base, points, np.full(len(draws), 1 / len(draws)))
    springs, _, log_masses = _at_both_ends(search, fit, log_evidence, frame, reach)
    held = np.exp(-(springs.stretches(points[:, springs.axes]) ** 2) / 2).mean(0)
    return reach**2 * np.maximum(np.exp(log_masses) - held, 0).reshape(2, -1).sum(0)


def _at_both_ends(
    search: Search, fit: Approximation, log_evidence: float, frame: Frame, reach: float
) -> Scouts:
    axes = np.tile(np.arange(fit.dim), 2)
    springs = frame.springs(axes, np.repeat([reach, -reach], fit.dim), _SLACK)
    starts, steps = outermost(fit.base, springs), int(_STEPS_FOR_EACH_SD * reach)
    return send_out(search, fit, log_evidence, springs, starts, steps)
