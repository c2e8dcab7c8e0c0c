"""Run a batch of Markov chains until they have mixed, or will not."""

from __future__ import annotations

import math

import numpy as np

from ...flow.approximation import is_nested, pull
from ...target import Target
from ..fitted import Fit
from ..options import Options
from ..weights.assessment import MIN_DRAWS, wanted_ess
from ..weights.proposals import MIN_ESS, Proposals
from .mixing import ess_and_r_hat
from .moves import AIM, ENOUGH, MixtureKernel
from .nested_moves import NestedKernel
from .runs import MAX_STORED, Mixing, Run
from .sampler import Sampler

_MAX_DIVERGENCES = 0.01
_TRIAL = 16  # transitions, which show that share


def run_chains(
    target: Target,
    fit: Fit,
    proposals: Proposals,
    options: Options,
    rng: np.random.Generator,
) -> Run:
    """Start at some of the proposals, warm up, and sample until mixed or out of budget.

    If NUTS can follow, they are abandoned as soon as they look hopeless.
    """
    kind = NestedKernel if is_nested(fit.approximation) else MixtureKernel
    tuning, wanted = kind.tuning(target), wanted_ess(options)
    starts = pull(fit.approximation, _starts(proposals, tuning.chains, rng))
    sampler = Sampler(target, kind(target, fit, starts, rng), tuning)
    may_give_up = options.may_run_nuts(target.order)
    if not sampler.warm_up(AIM * wanted if may_give_up else 0):
        return _abandoned(target, *sampler.sample(_TRIAL, 1))

    least = math.ceil(max(options.num_samples, MIN_DRAWS) / tuning.chains)
    planned = round(sampler.transitions_for(tuning.aim * wanted) / least)
    thinning = max(1, min(planned, sampler.affords(least)))
    draws, divergences = sampler.sample(math.ceil(_TRIAL / thinning), thinning)
    if may_give_up and divergences.mean() > _MAX_DIVERGENCES:
        return _abandoned(target, draws, divergences)

    length = least - draws.shape[1]
    while True:
        blocks = zip((draws, divergences), sampler.sample(length, thinning), strict=True)
        draws, divergences = map(np.hstack, blocks)
        ess, r_hat = ess_and_r_hat(draws[..., target.watched])
        room = min(sampler.affords(thinning), (MAX_STORED - draws.size) // draws[:, 0].size)
        falls_short = may_give_up and ess.min() * (1 + room / draws.shape[1]) < MIN_ESS
        if ess.min() >= ENOUGH * wanted or room < least / 2 or falls_short:
            mixing = Mixing(ess, r_hat, float(divergences.mean()), _MAX_DIVERGENCES)
            return Run(draws, divergences, mixing)
        shortfall = np.clip(AIM * wanted / max(ess.min(), 1) - 1, 0.5, 2)
        length = min(room, math.ceil(shortfall * draws.shape[1]))


def _abandoned(target: Target, draws: np.ndarray, divergences: np.ndarray) -> Run:
    """It says where the mass is, and counts as unmixed."""
    count = len(target.watched)
    mixing = Mixing(np.zeros(count), np.full(count, np.inf), 0.0, _MAX_DIVERGENCES)
    return Run(draws, divergences, mixing)


def _starts(proposals: Proposals, count: int, rng: np.random.Generator) -> np.ndarray:
    """By tempered weights, so that the chains start apart even when one weight dominates."""
    log_weights = proposals.log_target / max(1.0, count / max(proposals.ess, 1.0))
    order = np.argsort(-log_weights - rng.gumbel(size=len(proposals)))
    finite = order[: max(1, np.isfinite(log_weights).sum())]
    return proposals.points[np.resize(finite, count)]
