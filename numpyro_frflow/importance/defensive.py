"""A mixture that covers the tails of the posterior, from which some of the proposals come.

It is fitted by population Monte Carlo (Cappe et al., 2008): each round draws from the mixture, and
moves its components to the weighted draws. The weights are tilted towards the tails, so that it
follows one that is long or curved to well past its mass. It needs no gradient. Without it the
weights in such a tail are wild, and a third of small models would go to the chains.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from .. import costs
from ..flow.approximation import Approximation, pull_back
from ..flow.arrays import concatenate, take
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor
from ..target import Target
from .em import moved_to
from .probes import ProbesTuning, in_long_tails
from .proposals import ProposalDensity

MAX_TAILS = 40  # with more, a round has too few draws for each


class DefensiveTuning(NamedTuple):
    """The size of its rounds, and the components that they add and drop.

    Attributes:
        rarest: The tail probability down to which it goes, as the gate does.
        min_rounds: The rounds that it takes even if no long tail is left.
        max_rounds: The most rounds.
        draws: The draws of one.
        heaviest: The draws at which the next round adds components.
        min_weight: The weight below which a component is dropped.
    """

    rarest: float = 3e-5
    min_rounds: int = 3
    max_rounds: int = 6
    draws: int = 1024
    heaviest: int = 3
    min_weight: float = 1e-3


def fit_defensive(
    target: Target,
    fit: Approximation,
    tails: Float[np.ndarray, "n d"],
    rng: np.random.Generator,
    tuning: DefensiveTuning,
    probes: ProbesTuning,
) -> Mixture:
    """The defensive mixture, in the coordinates of the fit's base.

    Each of `tails` is a point in a long tail.
    """
    potential, mixture, places = pull_back(fit, target), fit.base, tails
    mixture = mixture._replace(scale_factors=mixture.scale_factors.dense())
    for done in range(1, tuning.max_rounds + 1):
        mixture = _with_components_at(mixture, places)
        # Even weights give each component as many draws to learn from.
        source = ProposalDensity(Approximation(Mixture.even(mixture.means, mixture.scale_factors)))
        points = source.draw(rng, tuning.draws)
        log_weights = -potential(points, 0).value - source.log_prob(points)
        if not np.isfinite(log_weights).any():
            break
        log_weights[~np.isfinite(log_weights)] = -np.inf
        weights = tilted(points, softmax(log_weights), tuning.rarest)
        mixture = moved_to(mixture, points, weights)
        mixture = take(mixture, mixture.weights > tuning.min_weight).normalised()
        tails = in_long_tails(target, potential, mixture, probes)
        if len(tails) > MAX_TAILS or (done >= tuning.min_rounds and not len(tails)):
            break
        places = np.vstack([tails, points[np.argsort(-weights)[: tuning.heaviest]]])
    return mixture


def cost_of_defensive(
    target: Target, num_tails: int, num_proposals: float, tuning: DefensiveTuning
) -> float:
    """The nominal seconds of `fit_defensive`, and of so many proposals with its mixture."""
    added = num_tails + tuning.heaviest * (tuning.min_rounds - 1)
    components = 2 + added  # with the fit's own and its widened copy
    return costs.of_proposals(target, tuning.min_rounds * tuning.draws + num_proposals, components)


def tilted(
    points: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"], rarest: float
) -> Float[np.ndarray, " n"]:
    """The weights over each point's least tail probability plus `rarest`, normalised.

    Every tenfold fall in a coordinate's tail probability then gets the same mass. A power of the
    density would widen the tails too, but would leave the neck of a funnel for its mouth.
    """
    order, below = np.argsort(points, axis=0), np.empty(points.shape)
    np.put_along_axis(below, order, weights[order].cumsum(0) - weights[order] / 2, axis=0)
    found = weights / (np.minimum(below, 1 - below).min(1) + rarest)
    return found / found.sum()


def _with_components_at(mixture: Mixture, places: Float[np.ndarray, "n d"]) -> Mixture:
    """The mixture with a component at each place.

    It is the nearest old one, stretched so that it reaches back to that.
    """
    if not len(places):
        return mixture
    nearest = take(mixture, mixture.log_terms(mixture.whiten(places)).argmax(0))
    halves = (places - nearest.means)[:, None] / 2
    rows = np.concatenate([nearest.scale_factors.dense().matrix.mT, halves], axis=1)
    new = Mixture.even(places, DenseFactor(np.linalg.qr(rows, mode="r").mT))
    return concatenate([mixture, new]).normalised()
