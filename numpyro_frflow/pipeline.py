"""The route of a fit, from a target to judged draws. No other file chooses one.

    many rows: Newton -- close enough ------------------------------------.
    modes -> flow -> grow the mixture, or nest -> gate -- pass -> resample -+-> checks
                                                    '-- fail -> chains ----'

Draws that fail a check go to chains, if those could mend it. Two other faults take the whole route
again: a scale that may have a shelf, with a nested fit, and a failure in a funnel, with the model
in non-centred form. A `State` joins the route at the gate or in the chains.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from .correction.chains import by_hmc, on_the_fit, with_evidence
from .correction.draws import Draws, by_resampling, from_the_fit, publish, with_final_proposals
from .correction.funnels import sites_in_a_funnel, to_centred
from .correction.so_far import FEW_DRAWS, draws_so_far, num_draws_so_far
from .fit import first_fit
from .fit.context import AssessedFit, Context, Fit, assess
from .fit.hyperparameters import with_scales_apart
from .fit.improvement import improve
from .fit.many_rows import by_newton, suits_newton
from .fit.modes.restarts import restarts_agree
from .fit.modes.search import Modes
from .fit.modes.starts import Starts, screen
from .fit.state import NonCentred, State
from .flow.approximation import Approximation, is_nested
from .flow.arrays import concatenate, spaced_rows
from .importance.error_bound import measure_closeness
from .importance.gate import MIN_DRAWS, NESTED_EFFICIENCY
from .importance.proposals import propose
from .mcmc.budget import MAX_DENSE_DIM
from .mcmc.on_the_fit import Moves
from .mcmc.run import start_compiling
from .mcmc.sampling import Run
from .nested.explore import MAX_LOST_MASS
from .nested.fitting import Limits, Nested, Obstacle, as_sparse, fit_nested, modes_for_nesting
from .nested.prospects import LARGE_DIM, bounds_that_pay, has_scale, may_nest
from .nested.vague_scales import has_vague_scale
from .verdict.checks import Verdict, judge
from .verdict.coordinate_modes import beyond_the_mixture
from .verdict.inspection import Inspection
from .verdict.stops import Stop, unfinished

Warm = Approximation | Fit | None  # a density to start from, or a Gaussian that is fitted already
Start = Warm | State


class Outcome(NamedTuple):
    """Where the route has led."""

    verdict: Verdict  # whose fit is in the model's own coordinates
    draws: Draws  # in those too


class RouteTuning(NamedTuple):
    """The numbers by which the route is chosen.

    Attributes:
        funnel_kl: The nats by which a Gaussian is further off than a skewed scale would make it.
        runs_for_a_trial: What a nested fit may cost that is tried for speed, in runs of the chains.
        runs_for_a_shelf: The same for one that looks for a shelf. It is ample for a dense block of
            150 coordinates, and still no hang.
        funnel_draws: The draws in which a funnel is sought. They span all but a hundredth of a
            scale's range.
    """

    funnel_kl: float = 0.15
    runs_for_a_trial: float = 1.0
    runs_for_a_shelf: float = 10.0
    funnel_draws: int = 256


# The whole route, and its second tries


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


def _with_shelves(context: Context, start: Start) -> Verdict:
    """The verdict on a first fit, or on a nested one if the first may lack a shelf."""
    if isinstance(start, State):
        first = _carried_on(context, start)
        if start.is_final:
            return first
    else:
        first = _judged(context, _fit(context, start))
    if not _may_lack_a_shelf(first):
        return first
    context, modes = modes_for_nesting(first.inspection.context)
    limits = Limits(usual_runs=context.tuning.route.runs_for_a_shelf)  # however dense or skewed
    if (fit := _on_trial(context, modes.leaders.as_starts(), limits).fit) is None:
        return first
    second = _judged(context, assess(context, fit.noting(more_modes=modes.unfinished)))
    return second if not second.problems or fit.findings.need_nesting else first


# The density


def _fit(context: Context, warm: Warm) -> AssessedFit:
    """One Gaussian on many rows, or else a nested or a plain fit.

    It is made as for the default number of draws. Any more come later, and can be cut short.
    """
    size = min(context.options.num_samples, MIN_DRAWS)
    context = context._replace(options=replace(context.options, num_samples=size))
    last = warm.approximation if isinstance(warm, Fit) else warm
    fit = by_newton(context, last) if suits_newton(context, last) else None
    if fit is not None and restarts_agree(context, fit):
        gaussian, tuning = fit.approximation.base, context.tuning
        closeness = measure_closeness(context.target, gaussian, context.rng, tuning.bound)
        if closeness.needs_no_weights and context.options.correction != "importance":
            return AssessedFit(fit, context.target, *closeness)
        if not closeness.proposals.kl > tuning.route.funnel_kl:
            warm = fit.approximation

    context = context._replace(target=with_scales_apart(context))
    nested = warm if isinstance(warm, Approximation) and is_nested(warm) else None
    is_large_and_new = warm is None and context.target.dim > LARGE_DIM
    if context.options.is_sparse or ((nested or is_large_and_new) and may_nest(context)):
        return _nested_or_plain(context, nested)
    first = _first_plain(context, None if nested else warm, None)
    return _plain_or_nested(context._replace(target=first.target), first)


def _first_plain(context: Context, warm: Warm, modes: Modes | None) -> AssessedFit:
    """A plain fit from `warm` if no start ends elsewhere, or else from the search.

    That goes on from any `modes`, and is made again without a gradient that has proved broken.
    """
    if warm is not None:
        context, fit = first_fit.flow_on(context, warm)
        if fit.converged and restarts_agree(context, fit):
            return first_fit.in_asked_form(context, fit)
    if context.target.periodic.any():
        context, modes = first_fit.with_angles_centred(context, modes), None
    fit = first_fit.fit_to_modes(context, modes)
    if fit.may_have_broken_gradient and first_fit.can_do_without_gradient(context):
        context = context.on_target_with(order=0)
        fit = first_fit.fit_to_modes(context, None)
    return first_fit.in_asked_form(context, fit)


def _nested_or_plain(context: Context, last: Approximation | None) -> AssessedFit:
    """A nested fit, from the `last` if that still does, or else a plain one of its modes."""
    found, modes = Nested(), None
    if last is not None:
        start = Starts.of(last.mixture.heaviest())
        own = context.on_target_with(centres=start.means[0, context.target.periodic])
        found = _nested(own, concatenate([start, screen(own, stage=None)]))
        if found.fit is not None and found.fit.findings.second_mode is None:
            return assess(own, found.fit)
    if found.obstacle is not Obstacle.TOO_SKEWED:
        context, modes = modes_for_nesting(context)
        found = _nested(context, modes.leaders.as_starts())
        if found.fit is not None:
            return assess(context, found.fit.noting(more_modes=modes.unfinished))
    if found.obstacle is Obstacle.TOO_SKEWED:  # chains will follow
        start_compiling(context.target)
        if context.target.dim > MAX_DENSE_DIM:  # and would make no use of a dense fit
            context = context._replace(options=replace(context.options, covariance="low_rank"))
    return improve(context, _first_plain(context, None, modes))


def _plain_or_nested(context: Context, first: AssessedFit) -> AssessedFit:
    """The better of the `first` fit improved and a nested one. Each is made only if needed."""

    def nest() -> AssessedFit | None:
        # The components may be modes, or only parts of a funnel.
        fit = _nested(context, Starts.of(first.fit.approximation.base)).fit
        return fit and assess(context, fit.noting(more_modes=first.fit.findings.more_modes))

    # Growth does not follow a neck as nesting does.
    is_hierarchy = _may_still_nest(context, first.fit) and has_scale(context.target)
    nests_first = is_hierarchy and first.proposals.kl > context.tuning.route.funnel_kl
    nested = nest() if nests_first else None
    if nested is not None:
        is_efficient = nested.proposals.efficiency > NESTED_EFFICIENCY
        if is_efficient or nested.fit.findings.need_nesting:
            return nested

    plain = improve(context, first)
    if not (_may_still_nest(context, plain.fit) and _falls_short(context, plain)):
        return plain
    if (nested := nested if nests_first else nest()) is None:
        return plain
    is_closer = nested.proposals.elbo > plain.proposals.elbo
    return nested if is_closer or nested.fit.findings.need_nesting else plain


def _nested(context: Context, guesses: Starts) -> Nested:
    """The nested fit that the options ask for, or else a trial of one for speed.

    Raises `ValueError` if one was asked for, and the model's precision is too dense.
    """
    if not context.options.is_sparse:
        bounds = bounds_that_pay(context.target, context.tuning.prospects)
        limits = Limits(bounds, context.tuning.route.runs_for_a_trial, context.options.allows_mcmc)
        return _on_trial(context, guesses, limits)
    found = fit_nested(context, guesses, Limits())
    if found.obstacle is Obstacle.TOO_DENSE:
        raise ValueError(
            f'covariance="sparse" does not suit the precision of this model: {found.detail}. '
            'Use covariance="auto", without hubs.'
        )
    return found


def _on_trial(context: Context, guesses: Starts, limits: Limits) -> Nested:
    """A nested fit that was not asked for, unless it leaves any doubt and no other could serve.

    It has its own random numbers, so that without it the fit is the one that it would have been.
    """
    found = fit_nested(as_sparse(context)._replace(rng=context.rng.spawn(1)[0]), guesses, limits)
    if (fit := found.fit) is None:
        return found
    is_whole = fit.findings.second_mode is None and fit.findings.lost_mass <= MAX_LOST_MASS
    has_no_alternative = fit.findings.need_nesting or context.history.steps_left <= 0
    return found if (fit.converged and is_whole) or has_no_alternative else Nested()


def _may_still_nest(context: Context, fit: Fit) -> bool:
    """Whether the options allow it, steps are left, and nothing is amiss that it would hide."""
    is_sound = fit.is_usable and fit.findings.nan_gradients is None
    return may_nest(context) and is_sound and context.history.steps_left > 0


def _falls_short(context: Context, assessed: AssessedFit) -> bool:
    """Whether the fit is too poor for the correction that is to follow."""
    proposals, unreached = assessed.proposals, assessed.fit.findings.unreached
    if context.options.correction is None:
        return unreached is not None or not context.gate.is_good(proposals)
    return not context.gate.passes(proposals, unreached)


# The draws


def _judged(context: Context, assessed: AssessedFit) -> Verdict:
    """The verdict on the draws of that fit, or on those of chains if they can do better."""
    context = context._replace(target=assessed.target)
    publish(context, assessed)
    if assessed.error_bound is not None:
        return judge(context, assessed, from_the_fit(context, assessed))

    assessed = with_final_proposals(context, assessed)
    allows_hmc = context.options.allows_hmc(context.target.order)
    if allows_hmc and (jumps := beyond_the_mixture(context, assessed)):
        return judge(context, assessed, by_hmc(context, assessed, jumps))
    return _mended(assessed, judge(context, assessed, _correct(context, assessed)))


def _correct(context: Context, assessed: AssessedFit) -> Draws:
    """Draws by the cheapest correction that the options allow and the fit can bear."""
    (fit, target, proposals, _), options = assessed, context.options
    is_beyond_help = not (fit.is_usable and proposals.ess) or fit.findings.open_shelf is not None
    if options.correction is None or is_beyond_help:
        return from_the_fit(context, assessed)
    if not options.allows_mcmc or context.gate.passes(proposals, fit.findings.unreached):
        return by_resampling(context, assessed)
    if is_nested(fit.approximation) or not target.order:
        return _on_the_fit_or_by_hmc(context, assessed)
    return by_hmc(context, assessed)


def _on_the_fit_or_by_hmc(
    context: Context, assessed: AssessedFit, moves: Moves | None = None, run: Run | None = None
) -> Draws:
    """Draws of chains on the fit, unless they fail and there is a gradient for plain HMC."""
    draws = on_the_fit(context, assessed, moves, run)
    if draws is not None and draws.run and (draws.run.is_sound or not context.target.order):
        return draws
    return by_hmc(context, assessed)


def _mended(assessed: AssessedFit, verdict: Verdict) -> Verdict:
    """The verdict, or that on new chains if they could mend its problems."""
    context, run = verdict.inspection.context, verdict.inspection.draws.run
    has_waited_enough = context.options.correction == "hmc" and run and not run.has_mixed
    may_run_chains = context.options.allows_hmc(context.target.order) and not has_waited_enough
    if may_run_chains and ((jumps := verdict.jumps()) or verdict.calls_for_chains):
        return judge(context, assessed, by_hmc(context, assessed, jumps))
    return verdict


def _may_lack_a_shelf(verdict: Verdict) -> bool:
    """Whether chains from a plain fit have passed the checks, and a scale has a vague prior."""
    inspection = verdict.inspection
    is_unscanned = inspection.draws.run is not None and not is_nested(inspection.fit.approximation)
    if verdict.problems or not is_unscanned or not may_nest(inspection.context):
        return False
    tuning = inspection.tuning.vague_scale
    return has_vague_scale(inspection.target, inspection.draws.points, tuning)


# The model in non-centred form


def _in_a_funnel(verdict: Verdict) -> tuple[str, ...]:
    """The sites in a funnel in which the draws have failed, if a second fit may mend that."""
    inspection = verdict.inspection
    target, points = inspection.target, inspection.draws.points
    if inspection.context.options.correction != "auto":
        return ()
    if (shelf := inspection.fit.findings.open_shelf) is not None:
        return sites_in_a_funnel(target, shelf, depth=0)
    if verdict.problems and not verdict.is_fatal:
        return sites_in_a_funnel(target, spaced_rows(points, inspection.tuning.route.funnel_draws))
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


# A run that has not ended


def so_far(context: Context, start: Approximation | State, stop: Stop, may_pass: bool) -> Outcome:
    """The best draws of a fit that has not ended, which may be fewer than were asked for.

    They are reliable only if they `may_pass`, are as precise as a whole fit of the default size,
    and the route would have ended with them.
    """
    if not isinstance(start, State):
        fit = Fit(start, negative_elbo=float("nan"), converged=False)
        proposals = propose(context.target, fit.proposal, FEW_DRAWS, context.rng)
        start, may_pass = State.of(AssessedFit(fit, context.target, proposals)), False
    own = context if start.non_centred is None else _non_centred(context, start.non_centred)
    assessed = start.assessed(own)
    options = replace(own.options, num_samples=num_draws_so_far(start, own.gate))
    own = own._replace(target=assessed.target, options=options)

    draws, is_precise = draws_so_far(own, assessed, start)
    if may_pass and is_precise:
        verdict = judge(own, assessed, with_evidence(own, draws))
        would_go_on = not start.is_final and _may_lack_a_shelf(verdict)
        if start.chains is None and options.allows_hmc(own.target.order):
            would_go_on |= bool(beyond_the_mixture(own, assessed))
        if verdict.problems or would_go_on:
            verdict = unfinished(verdict.inspection, stop, verdict.problems)
    else:
        verdict = unfinished(Inspection(own, assessed.fit, assessed.proposals, draws), stop)
    return _centred(context, verdict, start.non_centred)


def _carried_on(context: Context, state: State) -> Verdict:
    """The verdict on the draws of the state, with as many more as the options ask for."""
    assessed, chains = state.assessed(context), state.chains
    if chains is None:
        return _judged(context, assessed)
    context = context._replace(target=assessed.target)
    context.history.publish("chains", lambda: state, has_chain_draws=state.run is not None)
    if isinstance(chains, Moves):
        draws = _on_the_fit_or_by_hmc(context, assessed, chains, state.run)
    else:
        draws = by_hmc(context, assessed, state.by_coordinate, chains, state.run)
    verdict = judge(context, assessed, draws)
    return verdict if state.by_coordinate else _mended(assessed, verdict)
