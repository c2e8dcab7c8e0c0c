"""Proposals for the tails of a curved posterior.

A fit of KL(q || p) stops short of where a ridge bends away, and weights cannot report mass that no
proposal reaches. So one Gaussian is pulled far out along each coordinate, in each direction, and
flows to the ridge there, as in umbrella sampling.
"""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation, pull, pull_back
from ...flow.arrays import Array, take
from ...flow.estimators import Energy, Jet
from ...flow.mixture import Mixture
from ..weights.proposals import Proposals
from .descent import Outcome, descend
from .search import Search

_SLACK = 0.6  # the give of a spring, in standard deviations
# In sds. Scouts propose just past where 4,000 draws end, and check well past that.
_SCOUTING_REACH, _CHECKING_REACH = 3.5, 5.5
_STEPS_FOR_EACH_SD, _TOLERANCE = 10, 0.1  # a scout's place and mass are needed only roughly
_WIDENING = 1.15  # of a scout, since a fit of KL(q || p) errs on the narrow side
_WORTH_KEEPING = 3.0  # nats by which a scout's mass may fall short of a Gaussian tail's


def scout_tails(search: Search, fit: Approximation, proposals: Proposals) -> Mixture | None:
    """Further proposals, or None if no tail holds enough mass to matter."""
    reach = _SCOUTING_REACH
    outcome, _ = _send_out(search, fit, proposals.points, proposals.weights, reach)
    gaussian_tail = np.log(_SLACK / np.hypot(1, _SLACK)) - reach**2 / (2 * (1 + _SLACK**2))
    surplus = -outcome.free_energy - proposals.log_evidence - gaussian_tail
    kept = (surplus > -_WORTH_KEEPING) & ~outcome.runaway
    if not kept.any():
        return None
    scouts = take(outcome.mixture, (kept, 0))
    return Mixture.even(scouts.means, scouts.roots.scaled(_WIDENING))


def unreached_variance(
    search: Search, fit: Approximation, draws: np.ndarray, log_evidence: float
) -> np.ndarray:
    """For each coordinate, a lower bound on the share of variance in a tail that the draws lack.

    A scout's free energy bounds the mass under its spring from below, and the draws estimate it.
    """
    reach = _CHECKING_REACH
    outcome, held = _send_out(search, fit, draws, np.full(len(draws), 1 / len(draws)), reach)
    missing = np.maximum(np.exp(-outcome.free_energy - log_evidence) - held, 0)
    return reach**2 * missing.reshape(2, -1).sum(0)


def _send_out(
    search: Search, fit: Approximation, points: np.ndarray, weights: np.ndarray, reach: float
) -> tuple[Outcome, np.ndarray]:
    """The scouts on springs tied `reach` sds out, and the points' mass under each spring."""
    base, energy = fit.base, pull_back(fit, search.target)
    points = pull(fit, points)
    mean = weights @ points
    sd = np.maximum(np.sqrt(weights @ (points - mean) ** 2), base.moments()[1])
    springs = np.vstack([np.diag(1 / sd), -np.diag(1 / sd)]) / _SLACK

    def on_springs(members: np.ndarray) -> Energy:
        spring = springs[members, None, None, :]

        def pulled(u: Array, order: int) -> Jet:
            value, gradient, hessian = energy(u, order)
            stretch = ((u - mean) * spring).sum(-1) - reach / _SLACK
            if gradient is not None:
                gradient = gradient + stretch[..., None] * spring
            if hessian is not None:
                hessian = hessian + spring[..., None] * spring[..., None, :]
            return Jet(value + stretch**2 / 2, gradient, hessian)

        return pulled

    outermost = (springs @ (base.means - mean).T).argmax(1)
    starts = take(base, outermost[:, None])._replace(log_weights=np.zeros((len(springs), 1)))
    outcome = descend(
        search,
        None,
        starts,
        fine=False,
        tolerance=_TOLERANCE,
        max_steps=int(_STEPS_FOR_EACH_SD * reach),
        energies=on_springs,
    )
    stretches = (points - mean) @ springs.T - reach / _SLACK
    return outcome, weights @ np.exp(-(stretches**2) / 2)
