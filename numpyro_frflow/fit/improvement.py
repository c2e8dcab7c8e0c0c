"""Improve a fit while its importance weights ask for more: its family, its size and its tails."""

from __future__ import annotations

import math

import numpy as np

from .. import costs
from ..errors import ModelError
from ..families import family_of
from ..families.family import MAX_MIXTURE_DIM
from ..flow.approximation import Approximation, pull_back
from ..flow.arrays import take
from ..flow.quadrature import MAX_GRID_DIM
from ..importance.defensive import MAX_TAILS, cost_of_defensive, fit_defensive
from ..importance.gate import (
    FINE_KL,
    GOOD_KL,
    MIN_EFFICIENCY,
    extend,
    find_unreached,
    is_good,
    is_non_gaussian,
    wanted_ess,
)
from ..importance.probes import in_long_tails
from ..importance.proposals import Proposals
from ..mcmc.budget import usual_cost
from ..target import EvaluationCounter
from . import growth
from .cancellation import without_cancellation_errors
from .context import AssessedFit, Context, Fit, assess
from .growth import converge
from .nan_gradients import REMEDY, finding

_WORTH_EXTENDING = 0.2  # below it, a better density is cheaper than more proposals

_FAR_OFF_KL = 5.0  # nats, at which no weights help
_TOO_SKEWED = 1.0  # nats, which would leave even a dense fit's weights under 14% efficient
_SKEWNESS_PAIRS = 16  # of nodes
_ENRICHED_STEPS = 3, 60  # it starts near its end, and the first steps gain the most
_SLOWER_CHAINS = 2  # than usual, where a fit of low rank is far off
# Of a usual run of chains, for a step that often fails and should then waste a quarter of the fit.
_WORTH_A_TRY = 1 / 3

_MAX_COMPONENTS, _MAX_COMPONENTS_IF_SMALL = 12, 32  # a step costs their square
_GROWTH_ROUNDS, _GROWTH_STEPS = 8, 40  # the next round carries on where one has stopped
_MIN_GAIN, _MIN_GAIN_SHARE = 0.001, 0.1  # in nats and of the KL, or a round has failed
_MAX_FAILURES = 2  # in a row, since one may be bad luck in placing components
_OFF_CENTRE = 1e-3  # the mean of a failed fit may be the one point that is finite


def improve(context: Context, first: AssessedFit) -> AssessedFit:
    """The best fit that the steps below lead to, with any mass that its proposals do not reach.

    Raises `ModelError` if no density has a finite negative ELBO.
    """
    if not first.fit.is_usable:
        return _checked(context, first)
    target = without_cancellation_errors(first.target, first.fit.approximation)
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
        fit = fit.noting(unreached=find_unreached(target, fit.proposal, log_evidence))
    current = _checked(context, current._replace(fit=fit))
    # Only now, since each step above would have thrown more proposals away.
    return (
        _extended(context, current) if fit.is_usable and fit.findings.unreached is None else current
    )


def enrich_family(context: Context, current: AssessedFit) -> AssessedFit:
    """The fit in a larger family of covariance, if it is far off. Else it is as it was.

    Its flow may cost as much as the chains that could serve instead, and which start from its end.
    """
    fit, proposals = current.fit, current.proposals
    is_near = proposals.efficiency > _WORTH_EXTENDING or (
        fit.converged and proposals.kl < _FAR_OFF_KL
    )
    if context.options.covariance != "auto" or is_near:
        return current
    richer = family_of(fit.approximation.base).enrich(fit.approximation.base)
    has_chains = context.options.allows_hmc(context.target.order)
    if richer is None or (has_chains and _skewness(context, fit) > _TOO_SKEWED):
        return current
    affordable = _SLOWER_CHAINS * usual_cost(context.target) / costs.of_dense_step(context.target)
    steps = int(np.clip(affordable if has_chains else np.inf, *_ENRICHED_STEPS))
    return assess(context, converge(context, Approximation(richer), steps=steps))


def add_components(context: Context, current: AssessedFit) -> AssessedFit:
    """The fit with more components where it misses mass, for as long as they pay.

    If chains could follow, a round begins only if all should stay within a share of their cost.
    """
    target, options, failures = context.target, context.options, 0
    if options.num_components != "auto" or target.dim > MAX_MIXTURE_DIM:
        return current
    current = _extended(context, current)
    is_single = current.fit.approximation.base.num_components == 1
    if is_good(current.proposals, options, GOOD_KL if is_single else FINE_KL):
        return current
    limit = _MAX_COMPONENTS_IF_SMALL if target.dim <= MAX_GRID_DIM else _MAX_COMPONENTS
    budget = _WORTH_A_TRY * usual_cost(target) if options.allows_hmc(target.order) else math.inf
    counter = EvaluationCounter()
    context = context._replace(target=counter.attached_to(target))
    for done in range(_GROWTH_ROUNDS):
        spent = costs.of_proposals(target, counter.gradients + counter.values, 1)
        if done and spent + spent / done > budget:
            break
        fit, proposals = current.fit, current.proposals
        present = fit.approximation.base.num_components
        if present >= limit or failures == _MAX_FAILURES or is_good(proposals, options, FINE_KL):
            break
        more = min(limit - present, max(growth.MIN_NEW, present // 2))
        start = growth.grown(
            fit.approximation, proposals, more, context.rng, is_narrow=failures > 0
        )
        grown = converge(context, start, "growth", _GROWTH_STEPS)
        if grown.runaway:
            return current._replace(fit=grown)
        grown = grown._replace(converged=grown.converged or fit.converged)
        trial = _extended(context, assess(context, grown))
        gain = trial.proposals.elbo - proposals.elbo
        failures = 0 if gain > max(_MIN_GAIN, _MIN_GAIN_SHARE * proposals.kl) else failures + 1
        if gain > 0 or is_good(trial.proposals, options, FINE_KL):
            current = trial._replace(target=target)
    return current


def cover_tails(context: Context, current: AssessedFit) -> AssessedFit:
    """The fit with a defensive mixture, if a tail is long or a bend could hide one."""
    fit, target, proposals, _ = current
    approximation, base = fit.approximation, fit.approximation.base
    if fit.runaway or not family_of(base).is_complete:
        return current
    is_small, has_chains = target.dim <= MAX_MIXTURE_DIM, context.options.allows_hmc(target.order)
    if has_chains and not is_small and proposals.efficiency <= MIN_EFFICIENCY:
        return current
    tails = in_long_tails(target, pull_back(approximation, target), base)
    if len(tails) > MAX_TAILS or not (len(tails) or (is_small and is_non_gaussian(approximation))):
        return current
    if has_chains and not is_small and not _may_pay(context, proposals, len(tails)):
        return current
    context.history.announce("tails")
    defensive = fit_defensive(target, approximation, tails, context.rng)
    return assess(context, fit._replace(defensive=defensive))


def _may_pay(context: Context, proposals: Proposals, num_tails: int) -> bool:
    """Whether a defensive mixture and all its proposals are cheap enough to try before chains."""
    needed = wanted_ess(context.options) / proposals.efficiency
    cost = cost_of_defensive(context.target, num_tails, needed)
    return cost < _WORTH_A_TRY * usual_cost(context.target, is_nearly_gaussian=True)


def _skewness(context: Context, fit: Fit) -> float:
    """The KL that no covariance removes, if it comes from a cubic term in the potential.

    That term is the even part of the gradient, whose mean square is six times the KL.
    """
    gaussian = take(fit.approximation.base.heaviest(), 0)
    noise = context.rng.standard_normal((_SKEWNESS_PAIRS, gaussian.dim))
    gradients = context.target(gaussian.place(np.stack([noise, -noise])), 1).gradient
    assert gradients is not None
    even = gradients.mean(0)
    return float(gaussian.scale_factors.apply_transpose(even).var(0, ddof=1).sum() / 6)


def _extended(context: Context, assessed: AssessedFit) -> AssessedFit:
    """The fit with more proposals, as far as they are cheaper than a better fit."""
    (target, options, rng, history), density = context, assessed.fit.proposal
    history.announce("importance")
    proposals = extend(target, density, assessed.proposals, options, _WORTH_EXTENDING, rng)
    return assessed._replace(proposals=proposals)


def _checked(context: Context, assessed: AssessedFit) -> AssessedFit:
    """`assessed`, unless the model is to blame for a negative ELBO that is not finite."""
    fit, target = assessed.fit, assessed.target
    if math.isfinite(fit.negative_elbo) or fit.runaway or context.history.steps_left <= 0:
        return assessed
    if fit.findings.nan_gradients is None:
        raise target.no_finite_start(fit.approximation.means[0] + _OFF_CENTRE)
    raise ModelError(f"{finding(target, fit.findings.nan_gradients)} {REMEDY}")
