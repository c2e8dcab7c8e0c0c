"""Chains in each of the modes that no jump joins, such as mirror images, and the modes' weights."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...flow.approximation import Approximation, pull
from ...flow.arrays import concatenate, evenly, take
from ...importance.assessment import pilot
from ...importance.bridge import Estimate
from ...importance.proposals import Proposals
from ...mcmc.diagnostics import Mixing
from ...mcmc.sampling import Run
from ...options import MAX_CHAINS
from ...target import Target
from ..fitted import Fit
from ..modes.basins import same_mode
from .jumps import mode_labels
from .log_evidence import bridged

_MAX_RUNS = 8  # each needs its own warm-up
_MARGIN, _LEAST_SHARE = 4, 1 / 2  # of a mode's draws over its weight, and of all the draws
_SLIGHT = 0.005  # the weight of a mode that moves no quantile by much

# (the proposals of one mode, the number of draws) -> a run
Sample = Callable[[Proposals, int], Run]


class Weighed(NamedTuple):
    run: Run
    log_evidence: Estimate | None = None  # if the modes had to be weighed
    weight_error: float = 0.0  # of a mode's share of the draws


def by_mode(
    target: Target,
    fit: Fit,
    size: int,
    sample: Sample,
    rng: np.random.Generator,
) -> Weighed:
    """Heaviest first, until a run fails. The modes that a run visits need none of their own."""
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
        return Weighed(found[0][0], weight_error=float(weights.sum()))
    log_masses, errors = np.transpose([bridged(target, *each, rng) for each in found])
    shares, is_measured = softmax(log_masses), errors < math.inf
    # An error in the mass of one mode moves its share only by the part that the others hold.
    error = np.linalg.norm(np.where(is_measured, errors * shares * (1 - shares), 1))
    return Weighed(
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
    """As long as the first. Each draw is from a run at random, by its share."""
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
