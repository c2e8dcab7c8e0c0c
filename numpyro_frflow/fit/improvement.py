"""Improve a fit while its importance weights ask for more: its family, its size and its tails.

The weights of one Gaussian are too uneven for a skewed or curved posterior, and chains then take
far longer. So components are added where mass is missing, as in variational boosting
(Miller, Foti and Adams, 2017), and the tails get a defensive mixture. Each step is tried only while
it should cost less than those chains.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .. import costs
from ..errors import ModelError
from ..families import family_of
from ..families.family import MAX_MIXTURE_DIM
from ..flow.approximation import Approximation, pull_back
from ..flow.arrays import take
from ..flow.quadrature import MAX_GRID_DIM
from ..importance.defensive import MAX_TAILS, cost_of_defensive, fit_defensive
from ..importance.gate import FINE_KL, GOOD_KL, MIN_EFFICIENCY
from ..importance.probes import find_unreached, in_long_tails, is_non_gaussian
from ..importance.proposals import Proposals
from ..mcmc.budget import usual_cost
from ..target import EvaluationCounter
from . import growth
from .cancellation import without_cancellation_errors
from .context import AssessedFit, Context, Fit, assess
from .growth import converge
from .nan_gradients import REMEDY, finding

_OFF_CENTRE = 1e-3  # the mean of a failed fit may be the one point that is finite


class ImprovementTuning(NamedTuple):
    """When each step is tried, and when it stops.

    Attributes:
        worth_extending: The efficiency below which a better density is cheaper than more proposals.
        worth_a_try: The share of a usual run of chains that a step may cost which often fails. It
            then wastes about a quarter of the fit.
        far_off_kl: The nats at which no weights help, and the family of covariance is enriched.
        too_skewed: The nats of skew that would leave even a dense fit's weights under 14%
            efficient.
        skewness_pairs: The pairs of nodes that measure those.
        enriched_steps: The least and the most steps in the richer family. Its first gain the most.
        slower_chains: The factor on the usual cost of chains where a fit of low rank is far off.
        max_components: The most components, since a step costs their square.
        max_components_if_small: The same, in as few dimensions as have a grid of nodes.
        growth_rounds: The most rounds that add components.
        growth_steps: The flow's steps in one. The next carries on where it has stopped.
        min_gain: The nats that a round must gain.
        min_gain_share: The share of the KL that it must gain.
        max_failures: The rounds in a row that may not, since one may be bad luck in placing
            components.
    """

    worth_extending: float = 0.2
    worth_a_try: float = 1 / 3
    far_off_kl: float = 5.0
    too_skewed: float = 1.0
    skewness_pairs: int = 16
    enriched_steps: tuple[int, int] = 3, 60
    slower_chains: int = 2
    max_components: int = 12
    max_components_if_small: int = 32
    growth_rounds: int = 8
    growth_steps: int = 40
    min_gain: float = 0.001
    min_gain_share: float = 0.1
    max_failures: int = 2


def improve(context: Context, first: AssessedFit) -> AssessedFit:
    """The best fit that the steps below lead to, with any mass that its proposals do not reach.

    Raises `ModelError` if no density has a finite negative ELBO.
    """
    if not first.fit.is_usable:
        return _checked(context, first)
    probes = context.tuning.probes
    target = without_cancellation_errors(first.target, first.fit.approximation, probes)
    context = context._replace(target=target)
    current = first._replace(target=target)
    for step in (enrich_family, add_components):
        if not current.fit.runaway and context.history.steps_left > 0:
            current = step(context, current)
    current = cover_tails(context, current)

    converged = current.fit.converged and context.history.steps_left > 0
    fit = current.fit._replace(converged=converged, findings=first.fit.findings)
    if fit.is_usable:
        log_evidence = current.proposals.log_evidence
        fit = fit.noting(unreached=find_unreached(target, fit.proposal, log_evidence, probes))
    current = _checked(context, current._replace(fit=fit))
    # Only now, since each step above would have thrown more proposals away.
    may_be_resampled = fit.is_usable and fit.findings.unreached is None
    return _extended(context, current) if may_be_resampled else current


def enrich_family(context: Context, current: AssessedFit) -> AssessedFit:
    """The fit in a larger family of covariance, if it is far off. Else it is as it was.

    Its flow may cost as much as the chains that could serve instead, and which start from its end.
    """
    fit, proposals, tuning = current.fit, current.proposals, context.tuning.improvement
    is_efficient = proposals.efficiency > tuning.worth_extending
    is_near = fit.converged and proposals.kl < tuning.far_off_kl
    if context.options.covariance != "auto" or is_efficient or is_near:
        return current
    richer = family_of(fit.approximation.base).enrich(fit.approximation.base)
    has_chains = context.options.allows_hmc(context.target.order)
    if richer is None or (has_chains and _skewness(context, fit) > tuning.too_skewed):
        return current
    chains = tuning.slower_chains * usual_cost(context.target)
    affordable = chains / costs.of_dense_step(context.target)
    steps = int(np.clip(affordable if has_chains else np.inf, *tuning.enriched_steps))
    return assess(context, converge(context, Approximation(richer), steps=steps))


def add_components(context: Context, current: AssessedFit) -> AssessedFit:
    """The fit with more components where it misses mass, for as long as they pay.

    If chains could follow, a round begins only if all should stay within a share of their cost.
    """
    target, options, gate = context.target, context.options, context.gate
    tuning, failures = context.tuning.improvement, 0
    if options.num_components != "auto" or target.dim > MAX_MIXTURE_DIM:
        return current
    current = _extended(context, current)
    is_single = current.fit.approximation.base.num_components == 1
    if gate.is_good(current.proposals, GOOD_KL if is_single else FINE_KL):
        return current
    limit = tuning.max_components_if_small if target.dim <= MAX_GRID_DIM else tuning.max_components
    has_chains = options.allows_hmc(target.order)
    budget = tuning.worth_a_try * usual_cost(target) if has_chains else math.inf
    counter = EvaluationCounter()
    context = context._replace(target=counter.attached_to(target))
    for done in range(tuning.growth_rounds):
        spent = costs.of_proposals(target, counter.gradients + counter.values, 1)
        if done and spent + spent / done > budget:
            break
        fit, proposals = current.fit, current.proposals
        present = fit.approximation.base.num_components
        has_given_up = present >= limit or failures == tuning.max_failures
        if has_given_up or gate.is_good(proposals, FINE_KL):
            break
        more = min(limit - present, max(growth.MIN_NEW, present // 2))
        start = growth.grown(context, fit.approximation, proposals, more, is_narrow=failures > 0)
        grown = converge(context, start, "growth", tuning.growth_steps)
        if grown.runaway:
            return current._replace(fit=grown)
        grown = grown._replace(converged=grown.converged or fit.converged)
        trial = _extended(context, assess(context, grown))
        gain = trial.proposals.elbo - proposals.elbo
        has_paid = gain > max(tuning.min_gain, tuning.min_gain_share * proposals.kl)
        failures = 0 if has_paid else failures + 1
        if gain > 0 or gate.is_good(trial.proposals, FINE_KL):
            current = trial._replace(target=target)
    return current


def cover_tails(context: Context, current: AssessedFit) -> AssessedFit:
    """The fit with a defensive mixture, if a tail is long or a bend could hide one."""
    (fit, target, proposals, _), tuning = current, context.tuning
    approximation, base = fit.approximation, fit.approximation.base
    if fit.runaway or not family_of(base).is_complete:
        return current
    is_small, has_chains = target.dim <= MAX_MIXTURE_DIM, context.options.allows_hmc(target.order)
    if has_chains and not is_small and proposals.efficiency <= MIN_EFFICIENCY:
        return current
    tails = in_long_tails(target, pull_back(approximation, target), base, tuning.probes)
    if len(tails) > MAX_TAILS or not (len(tails) or (is_small and is_non_gaussian(approximation))):
        return current
    if has_chains and not is_small and not _may_pay(context, proposals, len(tails)):
        return current
    context.history.announce("tails")
    defensive = fit_defensive(
        target, approximation, tails, context.rng, tuning.defensive, tuning.probes
    )
    return assess(context, fit._replace(defensive=defensive))


def _may_pay(context: Context, proposals: Proposals, num_tails: int) -> bool:
    """Whether a defensive mixture and all its proposals are cheap enough to try before chains."""
    needed, tuning = context.gate.wanted_ess / proposals.efficiency, context.tuning
    cost = cost_of_defensive(context.target, num_tails, needed, tuning.defensive)
    chains = usual_cost(context.target, is_nearly_gaussian=True)
    return cost < tuning.improvement.worth_a_try * chains


def _skewness(context: Context, fit: Fit) -> float:
    """The KL that no covariance removes, if it comes from a cubic term in the potential.

    That term is the even part of the gradient, whose mean square is six times the KL.
    """
    tuning = context.tuning.improvement
    gaussian = take(fit.approximation.base.heaviest(), 0)
    noise = context.rng.standard_normal((tuning.skewness_pairs, gaussian.dim))
    gradients = context.target(gaussian.place(np.stack([noise, -noise])), 1).gradient
    assert gradients is not None
    even = gradients.mean(0)
    return float(gaussian.scale_factors.apply_transpose(even).var(0, ddof=1).sum() / 6)


def _extended(context: Context, assessed: AssessedFit) -> AssessedFit:
    """The fit with more proposals, as far as they are cheaper than a better fit."""
    density, least = assessed.fit.proposal, context.tuning.improvement.worth_extending
    context.history.announce("importance")
    proposals = context.gate.extend(context.target, density, assessed.proposals, least, context.rng)
    return assessed._replace(proposals=proposals)


def _checked(context: Context, assessed: AssessedFit) -> AssessedFit:
    """`assessed`, unless the model is to blame for a negative ELBO that is not finite."""
    fit, target = assessed.fit, assessed.target
    if math.isfinite(fit.negative_elbo) or fit.runaway or context.history.steps_left <= 0:
        return assessed
    if fit.findings.nan_gradients is None:
        raise target.no_finite_start(fit.approximation.means[0] + _OFF_CENTRE)
    raise ModelError(f"{finding(target, fit.findings.nan_gradients)} {REMEDY}")
