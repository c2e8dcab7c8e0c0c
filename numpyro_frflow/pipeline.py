"""The route of a fit, from a target to judged draws. No other file chooses one.

modes -> flow -> grow the mixture, or nest -> gate -- pass --> resample --.
                                                '-- fail --> chains ------+-> checks

If chains show a scale with a vague prior, the route is taken again with a nested fit. If the
draws fail in a funnel, it is taken again with the model in non-centred form. A `State` joins it
at the gate or in the chains.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from .correction.chains import by_hmc, of_chains, on_the_fit, with_evidence
from .correction.draws import (
    Draws,
    by_resampling,
    from_the_fit,
    publish,
    uncorrected,
    with_final_proposals,
)
from .correction.funnels import sites_in_a_funnel, to_centred
from .fit.context import AssessedFit, Context, Fit, assess
from .fit.first_fit import first_fit
from .fit.hyperparameters import with_scales_apart
from .fit.improvement import improve
from .fit.many_rows import by_newton
from .fit.state import NonCentred, State
from .flow.approximation import Approximation, is_nested
from .flow.arrays import evenly
from .importance import gate
from .importance.error_bound import measure_closeness
from .importance.gate import NESTED_EFFICIENCY, is_good
from .importance.proposals import Proposals, propose
from .mcmc.budget import MAX_DENSE_DIM
from .mcmc.on_the_fit import Moves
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
from .options import MAX_CHAINS
from .verdict.checks import Verdict, judge
from .verdict.coordinate_modes import beyond_the_mixture
from .verdict.inspection import Inspection
from .verdict.stops import Stop, unfinished

# The nats that a nested fit may lose, since its hyperparameters are made to cover the tails.
_ELBO_MARGIN = 0.2
_FUNNEL_DRAWS = 256  # which span all but a hundredth of a scale's range
_FEW_DRAWS = 256  # of a density that is not yet fitted, so that a stop is quick

# A density to start from, a Gaussian that has been fitted already, or a state to go on from.
Start = Approximation | Fit | State | None


class Outcome(NamedTuple):
    """Where the route has led."""

    verdict: Verdict  # whose fit is in the model's own coordinates
    draws: Draws  # in those too


def route(context: Context, start: Start) -> Outcome:
    """Draws from the posterior, with the problems that the checks found in them."""
    state = start if isinstance(start, State) else None
    is_final = state is not None and state.is_final
    context = context._replace(history=context.history.marking(is_final=is_final))
    if state is not None and state.non_centred is not None:
        other = _non_centred(context, state.non_centred)
        return _centred(context, _with_shelves(other, state), state.non_centred)

    first = _with_shelves(context, start)
    if is_final or not (names := _in_a_funnel(first)):
        return _centred(context, first, None)
    retry = NonCentred(names, first.inspection.fit.approximation)
    other = _non_centred(context, retry)
    is_another = [s.name for s in other.target.sites] != [s.name for s in context.target.sites]
    if is_another and not (second := _with_shelves(other, None)).problems:
        return _centred(context, second, retry)
    return _centred(context, first, None)


def so_far(context: Context, start: Approximation | State, stop: Stop, may_pass: bool) -> Outcome:
    """The best draws of a fit that has not ended, which may be fewer than were asked for.

    They are reliable only if they `may_pass`, are as precise as a whole fit of the default size,
    and the route would have ended with them.
    """
    if not isinstance(start, State):
        fit = Fit(start, negative_elbo=float("nan"), converged=False)
        proposals = propose(context.target, fit.proposal, _FEW_DRAWS, context.rng)
        start, may_pass = State.of(AssessedFit(fit, context.target, proposals)), False
    own = context if start.non_centred is None else _non_centred(context, start.non_centred)
    assessed = _assessed(own, start)
    options = replace(own.options, num_samples=_num_draws(start, own.options.num_samples))
    own = own._replace(target=assessed.target, options=options)

    draws, is_precise = _draws_so_far(own, assessed, start)
    if may_pass and is_precise:
        verdict = judge(own, assessed, with_evidence(own, draws))
        would_go_on = not start.is_final and _may_lack_a_shelf(verdict)
        if start.chains is None and options.allows_hmc(own.target.order):
            would_go_on |= bool(beyond_the_mixture(assessed, own.rng))
        if verdict.problems or would_go_on:
            verdict = unfinished(verdict.inspection, stop, verdict.problems)
    else:
        verdict = unfinished(Inspection(own, assessed.fit, assessed.proposals, draws), stop)
    return _centred(context, verdict, start.non_centred)


def _num_draws(state: State, wanted: int) -> int:
    """As many of the `wanted` draws as the state can give, in four equal chains."""
    if state.run is not None:
        return min(wanted, state.run.draws[..., 0].size)
    if state.proposals is None or state.error_bound is not None:
        return wanted
    count = max(gate.num_draws(state.proposals), _FEW_DRAWS)
    return min(wanted, count - count % MAX_CHAINS)


def _draws_so_far(context: Context, assessed: AssessedFit, state: State) -> tuple[Draws, bool]:
    """The best draws that take no more proposals or transitions, and whether they are precise."""
    proposals, options = assessed.proposals, context.options
    if (run := state.run) is not None:
        is_precise = run.has_mixed and run.shortfall(gate.MIN_DRAWS) <= 1
        return of_chains(context, assessed, state), is_precise
    if assessed.error_bound is not None:
        return from_the_fit(context, assessed), True
    passes = state.chains is None and gate.passes(proposals, state.fit.findings.unreached, options)
    if options.correction is None or proposals.are_poor:
        return uncorrected(context, assessed), False
    return by_resampling(context, assessed), passes


def _in_a_funnel(verdict: Verdict) -> tuple[str, ...]:
    """The sites in a funnel in which the draws have failed, if a second fit may mend that."""
    inspection = verdict.inspection
    target, points = inspection.target, inspection.draws.points
    if inspection.context.options.correction != "auto":
        return ()
    if (shelf := inspection.fit.findings.open_shelf) is not None:
        return sites_in_a_funnel(target, shelf, depth=0)
    if verdict.problems and not verdict.is_fatal:
        return sites_in_a_funnel(
            target, points[evenly(min(_FUNNEL_DRAWS, len(points)), len(points))]
        )
    return ()


def _non_centred(context: Context, retry: NonCentred) -> Context:
    context.history.announce("compile")
    history = context.history.marking(non_centred=retry)
    return context._replace(target=context.target.non_centred(retry.names), history=history)


def _centred(context: Context, verdict: Verdict, retry: NonCentred | None) -> Outcome:
    """The outcome for the context's model. After a `retry` its density stays the first fit."""
    inspection, draws = verdict.inspection, verdict.inspection.draws
    if retry is None:
        return Outcome(verdict, draws)
    if not verdict.problems:
        inspection.target.crosscheck(draws.points)
    draws = to_centred(context.target, inspection.target, draws)
    shown = replace(inspection, fit=inspection.fit._replace(approximation=retry.centred))
    state = draws.state._replace(non_centred=retry)
    return Outcome(Verdict(shown, verdict.problems), draws._replace(state=state))


def _with_shelves(context: Context, start: Start) -> Verdict:
    """The verdict on a first fit, or on a nested one if the first may lack a shelf."""
    if isinstance(start, State):
        first = _carried_on(context, start)
        if start.is_final:
            return first
    else:
        first = _judged(context, _fit(context, start))
    context = first.inspection.context
    if not _may_lack_a_shelf(first) or (nested := nest_for_a_shelf(context)) is None:
        return first
    second = _judged(context, nested)
    return second if not second.problems or nested.fit.findings.need_nesting else first


def _assessed(context: Context, state: State) -> AssessedFit:
    """The state's fit, on the target as it was fitted."""
    context = context._replace(target=state.fitted(context.target))
    if state.proposals is None:
        return assess(context, state.fit)
    return AssessedFit(state.fit, context.target, state.proposals, state.error_bound)


def _carried_on(context: Context, state: State) -> Verdict:
    """The verdict on the draws of the state, with as many more as the options ask for."""
    assessed, chains = _assessed(context, state), state.chains
    if chains is None:
        return _judged(context, assessed)
    context = context._replace(target=assessed.target)
    context.history.publish("chains", lambda: state, has_chain_draws=state.run is not None)
    if isinstance(chains, Moves):
        draws = on_the_fit(context, assessed, chains, state.run) or by_hmc(context, assessed)
    else:
        draws = by_hmc(context, assessed, state.by_coordinate, chains, state.run)
    verdict = judge(context, assessed, draws)
    return verdict if state.by_coordinate else _mended(assessed, verdict)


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
    publish(context, assessed)
    if assessed.error_bound is not None:
        return judge(context, assessed, from_the_fit(context, assessed))

    assessed = with_final_proposals(context, assessed)
    allows_hmc = context.options.allows_hmc(context.target.order)
    if allows_hmc and (jumps := beyond_the_mixture(assessed, context.rng)):
        return judge(context, assessed, by_hmc(context, assessed, jumps))
    return _mended(assessed, judge(context, assessed, _correct(context, assessed)))


def _mended(assessed: AssessedFit, verdict: Verdict) -> Verdict:
    """The verdict, or that on new chains if they could mend its problems."""
    context = verdict.inspection.context
    allows_hmc = context.options.allows_hmc(context.target.order)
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
