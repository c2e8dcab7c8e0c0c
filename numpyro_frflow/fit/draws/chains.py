"""Run Markov chains from a fit, of the kind that suits it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...flow.approximation import is_nested, pull
from ...mcmc.run import Start, run_chains
from ...mcmc.sampling import Plan, Run, collect
from ...target import Target
from ..families import family_of
from ..fitted import Fit
from ..weights.proposals import MIN_ESS, Proposals
from .moves import MixtureKernel
from .nested_moves import NestedKernel
from .sampler import Sampler

_ESS_SHARE = 0.3  # of the draws


def run_hmc(
    target: Target,
    fit: Fit,
    proposals: Proposals,
    size: int,
    max_gradients: float,
    rng: np.random.Generator,
    announce: Callable[[str], None],
) -> Run:
    """`size` draws of chains that only start from the fit, and learn their own geometry."""
    is_dense = family_of(fit.approximation.base).is_complete and not is_nested(fit.approximation)
    start = Start(partial(_starts, proposals, rng), is_dense)
    return run_chains(target, start, size, rng, announce, max_gradients)


def run_moves(
    target: Target,
    fit: Fit,
    proposals: Proposals,
    size: int,
    rng: np.random.Generator,
    announce: Callable[[str], None],
) -> Run | None:
    """`size` draws of chains that move in the fit's own coordinates, and compile nothing.

    With a gradient it is None as soon as they look hopeless, since `run_hmc` can follow.
    """
    kind = NestedKernel if is_nested(fit.approximation) else MixtureKernel
    tuning, wanted = kind.tuning(target), _ESS_SHARE * size
    points = np.resize(_starts(proposals, rng, tuning.chains), (tuning.chains, target.dim))
    starts = pull(fit.approximation, points)
    sampler = Sampler(target, kind(target, fit, starts, rng), tuning)
    if not sampler.warm_up(wanted if target.order else 0):
        return None

    def wanted_ess(run: Run) -> float:
        is_hopeless = run.ess * (1 + sampler.affords(1) / run.length) < MIN_ESS
        is_enough = run.ess >= wanted and run.has_mixed
        return 0 if is_enough or is_hopeless or run.has_diverged else wanted

    each, rate = math.ceil(size / tuning.chains), 1 / sampler.transitions_for(1)
    plan = Plan(each, rate, wanted_ess, lambda: sampler.affords(1) > 0)
    return collect(partial(next, sampler.sweeps()), plan, announce)


def _starts(proposals: Proposals, rng: np.random.Generator, count: int) -> np.ndarray:
    """By tempered weights, so that the chains start apart even when one weight dominates."""
    log_weights = proposals.log_target / max(1.0, count / max(proposals.ess, 1.0))
    order = np.argsort(-log_weights - rng.gumbel(size=len(proposals)))
    return proposals.points[order[: np.clip(3 * np.isfinite(log_weights).sum() // 4, 1, count)]]
