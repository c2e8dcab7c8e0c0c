"""Keep the weights of a fit's modes under chains, by jumps between them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from ..fit.context import Fit
from ..fit.modes.basins import are_near
from ..flow.approximation import Approximation, bijector_of, is_nested, pull
from ..flow.arrays import take
from ..importance.proposals import ProposalDensity
from ..mcmc.jumps import Darting
from ..mcmc.metric import Rows
from ..mcmc.sampling import Run


class ToProposals(NamedTuple):
    """An independence jump, between components and in and out of tails."""

    density: ProposalDensity

    def propose(self, points: Rows, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
        approximation = self.density.approximation
        new = self.density.draw(rng, len(points))
        both, bijector = np.vstack([pull(approximation, points), new]), bijector_of(approximation)
        places, log_dets = (both, 0.0) if bijector is None else bijector.forward(both)
        before, after = np.split(self.density.log_prob(both) - log_dets, 2)
        return places[len(points) :], before - after


def to_proposals(fit: Fit) -> ToProposals | None:
    """That jump, or None if the proposals have one component or are nested."""
    is_single = fit.approximation.base.num_components == 1 and fit.defensive is None
    if is_single or is_nested(fit.approximation):
        return None
    base, defensive = fit.approximation.base.prepared(), fit.defensive and fit.defensive.prepared()
    approximation = dataclasses.replace(fit.approximation, base=base)
    return ToProposals(ProposalDensity(approximation, defensive))


def mode_labels(fit: Approximation) -> Int[np.ndarray, " K"]:
    """For each component, its mode, which is a chain of near ones. The heaviest is mode 0."""
    if is_nested(fit):
        return np.zeros(fit.base.num_components, int)
    labels = connected_components(are_near(fit.base), directed=False)[1]
    return np.argsort(np.argsort(-np.bincount(labels, fit.weights), kind="stable"))[labels]


def modes_of(fit: Approximation) -> Darting | None:
    """The fit's modes, as a darting jump between them. None if it has only one."""
    labels = mode_labels(fit)
    if not labels.any():
        return None
    parts = (take(fit.mixture, labels == label).normalised() for label in range(labels.max() + 1))
    return Darting.of(*map(np.array, zip(*(part.moments() for part in parts), strict=True)))


def unvisited_weight(fit: Approximation, modes: Darting, run: Run) -> float:
    """The weight that the fit gives the modes in which the run has no draw."""
    visited = np.unique([modes.labels(chain) for chain in run.draws])
    return float(fit.weights[~np.isin(mode_labels(fit), visited)].sum())
