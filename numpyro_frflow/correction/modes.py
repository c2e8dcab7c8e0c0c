"""Keep the weights of a fit's modes under chains: by jumps, or else by a run in each mode."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp, softmax
from scipy.stats import iqr

from ..fit.context import Fit
from ..fit.modes.basins import are_near, same_mode
from ..flow.approximation import Approximation, bijector_of, is_nested, pull
from ..flow.arrays import concatenate, evenly, take
from ..importance.bridge import Estimate, log_mass_by_bridge
from ..importance.gate import pilot
from ..importance.proposals import ProposalDensity, Proposals
from ..mcmc.diagnostics import Mixing
from ..mcmc.jumps import Darting
from ..mcmc.metric import Rows
from ..mcmc.sampling import Run
from ..options import MAX_CHAINS
from ..target import Target

_MIN_EFFICIENCY = 0.05  # of the proposals, which is about how often a jump to one is accepted
# At that sd of its log ratio, a third of a jump's best acceptance is left.
_TRIALS, _MAX_SD = 32, 2.0

_MAX_RUNS = 8  # each needs its own warm-up
_MARGIN, _LEAST_SHARE = 4, 1 / 2  # of a mode's draws over its weight, and of all the draws
_SLIGHT = 0.005  # the weight of a mode that moves no quantile by much

# (the proposals of one mode, the number of draws) -> a run
Sampler = Callable[[Proposals, int], Run]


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


def to_proposals(fit: Fit, proposals: Proposals) -> ToProposals | None:
    """That jump, or None if the proposals have one component or too few would be accepted."""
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


def modes_of(fit: Approximation) -> Darting | None:
    """The fit's modes, as a darting jump between them. None if it has only one."""
    labels = mode_labels(fit)
    if not labels.any():
        return None
    parts = (take(fit.mixture, labels == label).normalised() for label in range(labels.max() + 1))
    return Darting.of(*map(np.array, zip(*(part.moments() for part in parts), strict=True)))


def second_mode(draws: Rows, places: Float[np.ndarray, "2 d"]) -> Darting:
    """A darting jump between the draws' mode and one that they lack.

    The two `places` differ only in the coordinate that has both.
    """
    axes = np.flatnonzero(places[0] != places[1])
    own = draws[:, axes].astype(float)
    return Darting(axes, np.stack([own.mean(0), places[1, axes]]), np.tile(own.std(0), (2, 1)))


def are_alike(target: Target, modes: Darting, draw: Callable[[int], Rows]) -> bool:
    """Whether jumps can carry chains between the modes, judged at points that it can `draw`."""
    points = draw(_TRIALS).astype(float)
    moved = [modes.moved(points, np.full(len(points), label)) for label in range(len(modes.means))]
    places, log_jacobians = map(np.array, zip(*moved, strict=True))
    log_densities = log_jacobians - target(places, 0).value
    return bool((iqr(log_densities - log_densities[0], axis=1, scale="normal") < _MAX_SD).all())


def unvisited_weight(fit: Approximation, modes: Darting, run: Run) -> float:
    """The weight that the fit gives the modes in which the run has no draw."""
    visited = np.unique([modes.labels(chain) for chain in run.draws])
    return float(fit.weights[~np.isin(mode_labels(fit), visited)].sum())


class WeighedRun(NamedTuple):
    """A run, with what is known of the weights of its modes."""

    run: Run
    log_evidence: Estimate | None = None  # if the modes had to be weighed
    weight_error: float = 0.0  # of a mode's share of the draws


def by_mode(
    target: Target, fit: Fit, size: int, sample: Sampler, rng: np.random.Generator
) -> WeighedRun:
    """A run in each mode, mixed by their masses from bridge sampling.

    They go heaviest first, until a run fails. The modes that a run visits need none of their own.
    """
    whole, labels = fit.approximation, mode_labels(fit.approximation)
    found: list[tuple[Run, Approximation]] = []
    weights = np.bincount(labels, whole.weights)
    while weights.any() and len(found) < _MAX_RUNS:
        is_own = labels == weights.argmax()
        mode = fit._replace(approximation=_part(whole, is_own), defensive=None)
        share = np.clip(_MARGIN * weights.max(), _LEAST_SHARE, 1) if found else 1
        run = sample(pilot(target, mode.proposal, rng), round(share * size))
        is_own |= np.isin(labels, labels[_visited(target, whole, run)]) & (weights[labels] > 0)
        found.append((run, _part(whole, is_own)))
        weight, weights[labels[is_own]] = weights.max(), 0
        if not run.is_sound and weight > _SLIGHT:
            break
    if len(found) == 1:
        return WeighedRun(found[0][0], weight_error=float(weights.sum()))
    log_masses, errors = np.transpose(
        [log_mass_by_bridge(target, run.draws, run.ess, part, rng) for run, part in found]
    )
    shares, is_measured = softmax(log_masses), errors < math.inf
    # An error in the mass of one mode moves its share only by the part that the others hold.
    error = np.linalg.norm(np.where(is_measured, errors * shares * (1 - shares), 1))
    return WeighedRun(
        _mixed([run for run, _ in found], shares, rng),
        Estimate(float(logsumexp(log_masses)), math.hypot(*errors * shares, weights.sum())),
        float(error + weights.sum()),
    )


def _part(fit: Approximation, is_kept: np.ndarray) -> Approximation:
    return dataclasses.replace(fit, base=take(fit.base, is_kept).normalised())


def _visited(target: Target, fit: Approximation, run: Run) -> np.ndarray:
    """Whether each of the result's chains has been in each component's mode.

    Its nearest draw must belong to that component, and have no barrier between it and the mean.
    """
    found, components = np.ones(fit.base.num_components, bool), np.arange(fit.base.num_components)
    for chain in np.array_split(run.draws.reshape(-1, fit.dim), MAX_CHAINS):
        terms = fit.base.log_terms(fit.base.whiten(pull(fit, chain)))
        nearest = terms.argmax(1)
        found &= terms[:, nearest].argmax(0) == components
        found[found] = same_mode(target, chain[nearest[found]], fit.push(fit.base.means)[found])
    return found


def _mixed(runs: list[Run], shares: np.ndarray, rng: np.random.Generator) -> Run:
    """A run as long as the first, of which each draw is from one of them by its share."""
    shape, size = runs[0].draws.shape[:2], runs[0].draws[..., 0].size
    marks = (rng.random() + np.arange(size)) / size
    counts = np.bincount(np.searchsorted(shares.cumsum()[:-1], marks), minlength=len(runs))
    kept = [
        take(
            (run.draws, run.stats),
            np.unravel_index(evenly(count, run.draws[..., 0].size), run.draws.shape[:2]),
        )
        for run, count in zip(runs, counts.tolist(), strict=True)
    ]
    places = np.argsort(rng.permutation(np.repeat(np.arange(len(runs)), counts)), kind="stable")
    draws, stats = take(concatenate(kept), np.argsort(places).reshape(shape))
    each = [run.mixing for run in runs]
    mixing = Mixing(
        bulk_ess=1 / (shares**2 @ [1 / np.maximum(own.bulk_ess, 1) for own in each]),
        tail_ess=1 / (shares**2 @ [1 / np.maximum(own.tail_ess, 1) for own in each]),
        r_hat=np.max(
            [own.r_hat for own, share in zip(each, shares, strict=True) if share > _SLIGHT], 0
        ),
        num_chains=each[0].num_chains,
    )
    rate = float(shares @ [run.divergence_rate for run in runs])
    return Run(draws, stats, mixing, rate, sum(run.length for run in runs))
