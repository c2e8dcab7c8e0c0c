"""The route of a fit, from a target to judged draws. No other file chooses one.

modes -> flow -> grow the mixture, or nest -> gate -- pass --> resample --.
                                                '-- fail --> chains ------+-> checks
"""

from __future__ import annotations

import functools
from dataclasses import replace

from .correction.draws import (
    Draws,
    draw_plainly,
    move_by_chains,
    move_within_the_fit,
    resample,
    with_final_proposals,
)
from .fit.context import AssessedFit, Fit, Search
from .fit.first_fit import first_fit
from .fit.hyperparameters import with_scales_apart
from .fit.improvement import improve
from .fit.many_rows import by_newton
from .flow.approximation import Approximation, is_nested
from .importance import gate
from .importance.error_bound import measure_closeness
from .importance.gate import MIN_EFFICIENCY, NESTED_EFFICIENCY, is_good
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
)
from .verdict.checks import Verdict, judge

_ELBO_MARGIN = 0.2  # nats that a nested fit may lose, since its hubs are made to cover the tails
_FUNNEL_KL = 0.15  # of a Gaussian; a skewed scale alone gives less


def route(search: Search, warm: Approximation | Fit | None) -> Verdict:
    """Draws from the posterior, with the problems that the checks found in them.

    `warm` is a density to start from, or a Gaussian that has been fitted already.
    """
    assessed = _fit(search, warm)
    search = search._replace(target=assessed.target)
    if assessed.error_bound is not None:
        return judge(search, assessed, draw_plainly(search, assessed))

    assessed = with_final_proposals(search, assessed)
    verdict = judge(search, assessed, _correct(search, assessed))
    if search.options.may_run_chains(search.target.order) and verdict.calls_for_chains:
        return judge(search, assessed, move_by_chains(search, assessed, verdict.lacking))
    return verdict


def _correct(search: Search, assessed: AssessedFit) -> Draws:
    """By the cheapest correction that the options allow and the fit can bear."""
    (fit, target, proposals, _), options = assessed, search.options
    if options.correction is None or not (fit.is_usable and proposals.ess):
        return draw_plainly(search, assessed)
    if not options.may_move or gate.passes(proposals, fit.findings.unreached, options):
        return resample(search, assessed)

    is_close = proposals.efficiency > MIN_EFFICIENCY and fit.findings.unreached is None
    may_use_the_fit = is_close or is_nested(fit.approximation) or not target.order
    draws = move_within_the_fit(search, assessed) if may_use_the_fit else None
    return draws or move_by_chains(search, assessed)


def _fit(search: Search, warm: Approximation | Fit | None = None) -> AssessedFit:
    """One Gaussian on many rows, or else a nested or a plain fit."""
    if (fit := by_newton(search, warm)) is not None:
        closeness = measure_closeness(search.target, fit.approximation.base, search.rng)
        proposals, bound = closeness
        if closeness.needs_no_weights and search.options.correction != "importance":
            return AssessedFit(fit, search.target, proposals, bound)
        if proposals.kl < _FUNNEL_KL:
            warm = fit.approximation
    search = search._replace(target=with_scales_apart(search))
    last = warm if isinstance(warm, Approximation) and is_nested(warm) else None
    is_due = last is not None or (warm is None and search.target.dim > LARGE_DIM)
    if search.options.is_sparse or (is_due and may_nest(search)):
        return _nested_or_plain(search, last)
    first = first_fit(search, warm)
    return _plain_or_nested(search._replace(target=first.target), first)


def _nested_or_plain(search: Search, last: Approximation | None) -> AssessedFit:
    """A nested fit, from the `last` if that still does, or else a plain fit of the same modes."""
    modes = None
    try:
        if last is not None and (nested := nest_again(search, last)) is not None:
            return nested
        search, modes = modes_for_nesting(search)
        if (nested := nest(search, modes)) is not None:
            return nested
    except LeftToChains:
        start_compiling(search.target)
        if search.target.dim > MAX_DENSE_DIM:  # the chains would make no use of a dense fit
            search = search._replace(options=replace(search.options, covariance="low_rank"))
    return improve(search, first_fit(search, None, modes))


def _plain_or_nested(search: Search, first: AssessedFit) -> AssessedFit:
    """The `first` fit improved, or a nested fit if that is better. Each is made only if needed."""
    nested = functools.cache(lambda: nest_after(search, first.fit))

    # Neither a transform nor growth follows a neck as nesting does.
    is_hierarchy = _may_still_nest(search, first.fit) and has_scale(search.target)
    other = nested() if is_hierarchy and first.proposals.kl > _FUNNEL_KL else None
    if other and (other.proposals.efficiency > NESTED_EFFICIENCY or _has_two_scales(other)):
        return other
    plain = improve(search, first)
    other = nested() if _may_still_nest(search, plain.fit) and _falls_short(search, plain) else None
    if other is None:
        return plain
    is_as_close = other.proposals.elbo > plain.proposals.elbo - _ELBO_MARGIN
    return other if is_as_close or _has_two_scales(other) else plain


def _has_two_scales(nested: AssessedFit) -> bool:
    """Whether a scale has a second mode, which a plain fit would miss."""
    return nested.fit.findings.scale_modes is not None


def _may_still_nest(search: Search, fit: Fit) -> bool:
    """Whether the options allow it, steps are left, and nothing is amiss that it would hide."""
    is_sound = fit.is_usable and fit.findings.nan_gradients is None
    return may_nest(search) and is_sound and search.journal.steps_left > 0


def _falls_short(search: Search, assessed: AssessedFit) -> bool:
    """Whether the fit is too poor for the correction that is to follow."""
    proposals, unreached = assessed.proposals, assessed.fit.findings.unreached
    if search.options.correction is None:
        return unreached is not None or not is_good(proposals, search.options)
    return not gate.passes(proposals, unreached, search.options)
