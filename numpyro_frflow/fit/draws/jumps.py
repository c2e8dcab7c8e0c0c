"""The jumps that a fit can offer the chains, so that they keep the weights of its components."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.stats import iqr

from ...flow.approximation import Approximation, is_nested, pull, warp_of
from ...flow.arrays import take
from ...importance.proposals import Proposals
from ...importance.proposing import ProposalDensity
from ...mcmc.jumps import Modes
from ...mcmc.metric import Rows
from ...mcmc.sampling import Run
from ...target import Target
from ..fitted import Fit
from ..modes.basins import are_near

_MIN_EFFICIENCY = 0.05  # of the proposals, which is about how often a jump to one is accepted
_TRIALS, _MAX_SD = (
    32,
    2.0,
)  # at that sd of its log ratio, a third of a jump's best acceptance is left


class ToProposals(NamedTuple):
    """An independence jump, between components and in and out of tails."""

    density: ProposalDensity

    def propose(self, points: Rows, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
        approximation = self.density.approximation
        new = self.density.draw(rng, len(points))
        both, warp = np.vstack([pull(approximation, points), new]), warp_of(approximation)
        places, log_dets = (both, 0.0) if warp is None else warp.forward(both)
        before, after = np.split(self.density.log_prob(both) - log_dets, 2)
        return places[len(points) :], before - after


def to_proposals(fit: Fit, proposals: Proposals) -> ToProposals | None:
    """None if the proposals come from one component, or if too few would be accepted."""
    is_single = fit.approximation.base.num_components == 1 and fit.defensive is None
    if is_single or is_nested(fit.approximation) or proposals.efficiency < _MIN_EFFICIENCY:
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


def modes_of(fit: Approximation) -> Modes | None:
    """None if it has only one."""
    labels = mode_labels(fit)
    if not labels.any():
        return None
    parts = (take(fit.mixture, labels == label).normalised() for label in range(labels.max() + 1))
    return Modes.of(*map(np.array, zip(*(part.moments() for part in parts), strict=True)))


def second_mode(draws: Rows, places: Float[np.ndarray, "2 d"]) -> Modes:
    """That of the draws, and one that they lack. `places` differ only in the coordinate of it."""
    axes = np.flatnonzero(places[0] != places[1])
    own = draws[:, axes].astype(float)
    return Modes(axes, np.stack([own.mean(0), places[1, axes]]), np.tile(own.std(0), (2, 1)))


def are_alike(target: Target, modes: Modes, draw: Callable[[int], Rows]) -> bool:
    """Whether jumps can carry chains between the modes, judged at points that it can `draw`."""
    points = draw(_TRIALS).astype(float)
    moved = [modes.moved(points, np.full(len(points), label)) for label in range(len(modes.means))]
    places, log_jacobians = map(np.array, zip(*moved, strict=True))
    log_densities = log_jacobians - target(places, 0).value
    return bool((iqr(log_densities - log_densities[0], axis=1, scale="normal") < _MAX_SD).all())


def unvisited_weight(fit: Approximation, modes: Modes, run: Run) -> float:
    """That which the fit gives the modes in which the run has no draw."""
    visited = np.unique([modes.labels(chain) for chain in run.draws])
    return float(fit.weights[~np.isin(mode_labels(fit), visited)].sum())
