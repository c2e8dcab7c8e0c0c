"""A mixture that covers the tails of the posterior, from which some of the proposals come.

It is fitted by population Monte Carlo (Cappe et al., 2008): each round draws from the mixture, and
moves its components to the weighted draws. The weights are tilted towards the tails, so that it
follows one that is long or curved to well past its mass. It needs no gradient.
"""

from __future__ import annotations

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
from .probes import in_long_tails
from .proposals import ProposalDensity

_RAREST = 3e-5  # the tail probability down to which it goes, as the gate does
_MIN_ROUNDS, _MAX_ROUNDS, _DRAWS = 3, 6, 1024
_HEAVIEST = 3  # draws of a round, at which the next adds components
_NEW_ODDS = 0.25  # of the components that a round adds, so that they take on draws at once
_MIN_WEIGHT = 1e-3  # of a component that is kept
MAX_TAILS = 40  # with more, a round has too few draws for each


def fit_defensive(
    target: Target, fit: Approximation, tails: Float[np.ndarray, "n d"], rng: np.random.Generator
) -> Mixture:
    """The defensive mixture, in the coordinates of the fit's base.

    Each of `tails` is a point in a long tail.
    """
    potential, mixture, places = pull_back(fit, target), fit.base, tails
    mixture = mixture._replace(scale_factors=mixture.scale_factors.dense())
    for done in range(1, _MAX_ROUNDS + 1):
        mixture = _with_components_at(mixture, places)
        # Even weights give each component as many draws to learn from.
        source = ProposalDensity(Approximation(Mixture.even(mixture.means, mixture.scale_factors)))
        points = source.draw(rng, _DRAWS)
        log_weights = -potential(points, 0).value - source.log_prob(points)
        if not np.isfinite(log_weights).any():
            break
        weights = tilted(points, softmax(np.where(np.isfinite(log_weights), log_weights, -np.inf)))
        mixture = moved_to(mixture, points, weights)
        mixture = take(mixture, mixture.weights > _MIN_WEIGHT).normalised()
        tails = in_long_tails(target, potential, mixture)
        if len(tails) > MAX_TAILS or (done >= _MIN_ROUNDS and not len(tails)):
            break
        places = np.vstack([tails, points[np.argsort(-weights)[:_HEAVIEST]]])
    return mixture


def cost_of_defensive(target: Target, num_tails: int, num_proposals: float) -> float:
    """The nominal seconds of `fit_defensive`, and of so many proposals with its mixture."""
    components = 2 + num_tails + _HEAVIEST * (_MIN_ROUNDS - 1)  # with the fit's own and its copy
    return costs.of_proposals(target, _MIN_ROUNDS * _DRAWS + num_proposals, components)


def tilted(
    points: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """The weights over each point's least tail probability, normalised.

    Every tenfold fall in a coordinate's tail probability then gets the same mass. A power of the
    density would widen the tails too, but would leave the neck of a funnel for its mouth.
    """
    order, below = np.argsort(points, axis=0), np.empty(points.shape)
    np.put_along_axis(below, order, weights[order].cumsum(0) - weights[order] / 2, axis=0)
    found = weights / (np.minimum(below, 1 - below).min(1) + _RAREST)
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
    new = new._replace(log_weights=new.log_weights + np.log(_NEW_ODDS))
    return concatenate([mixture, new]).normalised()
