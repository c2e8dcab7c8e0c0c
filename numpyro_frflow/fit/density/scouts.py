"""Proposals for the tails of a curved posterior.

A fit of KL(q || p) stops short of where a ridge bends away, and weights cannot report mass that no
proposal reaches. So one Gaussian is pulled far out along each coordinate, in each direction, and
flows to the ridge there, as in umbrella sampling.
"""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation, pull_back
from ...flow.arrays import Array, take
from ...flow.estimators import Energy, Jet
from ...flow.mixture import Mixture
from ..weights.proposals import Proposals
from .descent import Outcome, descend
from .search import Search

_SLACK = 0.6  # the give of a spring, in standard deviations
_WORTH_KEEPING = 3.0  # nats by which a scout's mass may fall short of a Gaussian tail's


def scout_tails(search: Search, fit: Approximation, proposals: Proposals) -> Mixture | None:
    reach = 3.5
    outcome, _ = _pull(search, fit, proposals.points, proposals.weights, reach)
    gaussian_tail = np.log(_SLACK / np.hypot(1, _SLACK)) - reach**2 / (2 * (1 + _SLACK**2))
    surplus = -outcome.free_energy - proposals.log_evidence - gaussian_tail
    kept = (surplus > -_WORTH_KEEPING) & ~outcome.runaway
    if not kept.any():
        return None
    scouts = take(outcome.mixture, (kept, 0))
    return Mixture.even(scouts.means, scouts.roots.scaled(1.15))


def unreached_variance(
    search: Search, fit: Approximation, draws: np.ndarray, log_evidence: float
) -> np.ndarray:
    """For each coordinate, a lower bound on the share of variance in a tail that the draws lack.

    A scout's free energy bounds the mass under its spring from below, and the draws estimate it.
    """
    reach = 5.5
    outcome, held = _pull(search, fit, draws, np.full(len(draws), 1 / len(draws)), reach)
    missing = np.maximum(np.exp(-outcome.free_energy - log_evidence) - held, 0)
    return reach**2 * missing.reshape(2, -1).sum(0)


def _pull(
    search: Search, fit: Approximation, points: np.ndarray, weights: np.ndarray, reach: float
) -> tuple[Outcome, np.ndarray]:
    """The scouts on springs tied `reach` sds out, and the points' mass under each spring."""
    base, energy = fit.base, pull_back(fit, search.target)
    points = points.astype(float)
    points = points if fit.transform is None else fit.transform.inverse(points)
    mean = weights @ points
    sd = np.maximum(np.sqrt(weights @ (points - mean) ** 2), base.moments()[1])
    pulls = np.vstack([np.diag(1 / sd), -np.diag(1 / sd)]) / _SLACK

    def on_springs(members: np.ndarray) -> Energy:
        pull = pulls[members, None, None, :]

        def pulled(u: Array, order: int) -> Jet:
            found = energy(u, order)
            stretch = ((u - mean) * pull).sum(-1) - reach / _SLACK
            gradient = found.gradient + stretch[..., None] * pull if order else None
            hessian = found.hessian + pull[..., None] * pull[..., None, :] if order == 2 else None
            return Jet(found.value + stretch**2 / 2, gradient, hessian)

        return pulled

    outermost = (pulls @ (base.means - mean).T).argmax(1)
    starts = take(base, outermost[:, None])._replace(log_weights=np.zeros((len(pulls), 1)))
    outcome = descend(
        search,
        None,
        starts,
        fine=False,
        tolerance=0.1,
        max_steps=int(10 * reach),
        energies=on_springs,
    )
    return outcome, weights @ np.exp(-(((points - mean) @ pulls.T - reach / _SLACK) ** 2) / 2)
