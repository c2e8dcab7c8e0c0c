"""The route of a fit, from a target to judged draws. No other file chooses one.

modes -> flow -> grow the mixture, or nest -> gate -- pass --> resample --.
                                                '-- fail --> chains ------+-> checks

If chains show a scale with a vague prior, the route is taken again with a nested fit.
"""

from __future__ import annotations

from dataclasses import replace

from .correction.draws import (
    Draws,
    by_hmc,
    by_resampling,
    from_the_fit,
    on_the_fit,
    with_final_proposals,
)
from .fit.context import AssessedFit, Context, Fit
from .fit.first_fit import first_fit
from .fit.hyperparameters import with_scales_apart
from .fit.improvement import improve
from .fit.many_rows import by_newton
from .flow.approximation import Approximation, is_nested
from .importance import gate
from .importance.error_bound import measure_closeness
from .importance.gate import NESTED_EFFICIENCY, is_good
from .importance.proposals import Proposals
from .mcmc.budget import MAX_DENSE_DIM
from .mcmc.run import start_compiling
from .nested.fitting import (
    LARGE_DIM,
    LeftToChains,
    has_scale,
    may_nest,
    modes_for_nesting,
    nest,
    nest_after,
    nest_again,
    nest_for_a_shelf,
)
from .nested.vague_scales import has_vague_scale
from .verdict.checks import Verdict, judge
from .verdict.coordinate_modes import beyond_the_mixture

# The nats that a nested fit may lose, since its hyperparameters are made to cover the tails.
_ELBO_MARGIN = 0.2


def route(context: Context, warm: Approximation | Fit | None) -> Verdict:
    """Draws from the posterior, with the problems that the checks found in them.

    `warm` is a density to start from, or a Gaussian that has been fitted already.
    """
    first = _judged(context, _fit(context, warm))
    context = first.inspection.context
    if not _may_lack_a_shelf(first) or (nested := nest_for_a_shelf(context)) is None:
        return first
    second = _judged(context, nested)
    return second if not second.problems or nested.fit.findings.need_nesting else first


def _may_lack_a_shelf(verdict: Verdict) -> bool:
    """Whether chains from a plain fit have passed the checks, and a scale has a vague prior."""
    inspection = verdict.inspection
    is_unscanned = inspection.draws.run is not None and not is_nested(inspection.fit.approximation)
    if verdict.problems or not is_unscanned or not may_nest(inspection.context):
        return False
    return has_vague_scale(inspection.target, inspection.draws.points)


def _judged(context: Context, assessed: AssessedFit) -> Verdict:
    """The verdict on the draws of that fit, or on those of chains if they can do better."""
    context = context._replace(target=assessed.target)
    if assessed.error_bound is not None:
        return judge(context, assessed, from_the_fit(context, assessed))

    assessed = with_final_proposals(context, assessed)
    allows_hmc = context.options.allows_hmc(context.target.order)
    if allows_hmc and (jumps := beyond_the_mixture(assessed, context.rng)):
        return judge(context, assessed, by_hmc(context, assessed, jumps))
    verdict = judge(context, assessed, _correct(context, assessed))
    if allows_hmc and ((jumps := verdict.jumps()) or verdict.calls_for_chains):
        return judge(context, assessed, by_hmc(context, assessed, jumps))
    return verdict


def _correct(context: Context, assessed: AssessedFit) -> Draws:
    """Draws by the cheapest correction that the options allow and the fit can bear."""
    (fit, target, proposals, _), options = assessed, context.options
    is_beyond_help = not (fit.is_usable and proposals.ess) or fit.findings.open_shelf is not None
    if options.correction is None or is_beyond_help:
        return from_the_fit(context, assessed)
    if not options.allows_mcmc or gate.passes(proposals, fit.findings.unreached, options):
        return by_resampling(context, assessed)

    may_use_the_fit = is_nested(fit.approximation) or not target.order
    draws = on_the_fit(context, assessed) if may_use_the_fit else None
    return draws or by_hmc(context, assessed)


def _fit(context: Context, warm: Approximation | Fit | None) -> AssessedFit:
    """One Gaussian on many rows, or else a nested or a plain fit.

    It is made as for the default number of draws. Any more come after it, and can be cut short.
    """
    size = min(context.options.num_samples, gate.MIN_DRAWS)
    context = context._replace(options=replace(context.options, num_samples=size))
    if (fit := by_newton(context, warm)) is not None:
        closeness = measure_closeness(context.target, fit.approximation.base, context.rng)
        proposals, bound = closeness
        if closeness.needs_no_weights and context.options.correction != "importance":
            return AssessedFit(fit, context.target, proposals, bound)
        if not _may_be_a_funnel(proposals):
            warm = fit.approximation
    context = context._replace(target=with_scales_apart(context))
    last = warm if isinstance(warm, Approximation) and is_nested(warm) else None
    is_due = last is not None or (warm is None and context.target.dim > LARGE_DIM)
    if context.options.is_sparse or (is_due and may_nest(context)):
        return _nested_or_plain(context, last)
    first = first_fit(context, warm)
    return _plain_or_nested(context._replace(target=first.target), first)


def _nested_or_plain(context: Context, last: Approximation | None) -> AssessedFit:
    """A nested fit, from the `last` if that still does, or else a plain fit of the same modes."""
    modes = None
    try:
        if last is not None and (nested := nest_again(context, last)) is not None:
            return nested
        context, modes = modes_for_nesting(context)
        if (nested := nest(context, modes)) is not None:
            return nested
    except LeftToChains:
        start_compiling(context.target)
        if context.target.dim > MAX_DENSE_DIM:  # the chains would make no use of a dense fit
            context = context._replace(options=replace(context.options, covariance="low_rank"))
    return improve(context, first_fit(context, None, modes))


def _plain_or_nested(context: Context, first: AssessedFit) -> AssessedFit:
    """The `first` fit improved, or a nested fit if that is better. Each is made only if needed."""
    # Growth does not follow a neck as nesting does.
    is_hierarchy = _may_still_nest(context, first.fit) and has_scale(context.target)
    nests_first = is_hierarchy and _may_be_a_funnel(first.proposals)
    nested = nest_after(context, first.fit) if nests_first else None
    if nested and (
        nested.proposals.efficiency > NESTED_EFFICIENCY or nested.fit.findings.need_nesting
    ):
        return nested

    plain = improve(context, first)
    if not (_may_still_nest(context, plain.fit) and _falls_short(context, plain)):
        return plain
    if not nests_first:
        nested = nest_after(context, first.fit)
    if nested is None:
        return plain
    is_as_close = nested.proposals.elbo > plain.proposals.elbo - _ELBO_MARGIN
    return nested if is_as_close or nested.fit.findings.need_nesting else plain


def _may_be_a_funnel(proposals: Proposals, *, kl: float = 0.15) -> bool:
    """Whether a Gaussian is further off than a skewed scale alone would make it."""
    return bool(proposals.kl > kl)


def _may_still_nest(context: Context, fit: Fit) -> bool:
    """Whether the options allow it, steps are left, and nothing is amiss that it would hide."""
    is_sound = fit.is_usable and fit.findings.nan_gradients is None
    return may_nest(context) and is_sound and context.history.steps_left > 0


def _falls_short(context: Context, assessed: AssessedFit) -> bool:
    """Whether the fit is too poor for the correction that is to follow."""
    proposals, unreached = assessed.proposals, assessed.fit.findings.unreached
    if context.options.correction is None:
        return unreached is not None or not is_good(proposals, context.options)
    return not gate.passes(proposals, unreached, context.options)
