"""From a fitted density to draws by Markov chains, which can be stopped and carried on."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..families import family_of
from ..fit import nan_gradients
from ..fit.context import AssessedFit, Context
from ..fit.state import State
from ..flow.approximation import is_nested
from ..flow.arrays import evenly, take
from ..importance.bridge import Estimate, log_mass_by_bridge
from ..importance.resampling import dispersed
from ..mcmc.budget import short_wait
from ..mcmc.chains import Chains
from ..mcmc.diagnostics import in_order_of_disagreement
from ..mcmc.jumps import Darting, Jump
from ..mcmc.metropolis import MetropolisKernel
from ..mcmc.on_the_fit import Moves, run_on_the_fit
from ..mcmc.run import FromFit, run_chains
from ..mcmc.sampling import Run, Sampling
from ..nested.kernel import NestedKernel
from .draws import Draws
from .modes import modes_of, to_proposals, unvisited_weight


def on_the_fit(
    context: Context, assessed: AssessedFit, moves: Moves | None = None, run: Run | None = None
) -> Draws | None:
    """Draws of chains in the fit's own coordinates, or None if they would outrun their budget.

    The fit is nested, or else the model has no gradient. Any `moves` go on, and add to their `run`.
    """
    target, rng, fit, state = context.target, context.rng, assessed.fit, State.of(assessed)
    size, report = context.gate.num_judged, _reporter(context, "moves", state, moves)
    kind = NestedKernel if is_nested(fit.approximation) else MetropolisKernel
    proposals, tuning = assessed.proposals, context.tuning.moves
    found = run_on_the_fit(
        kind, target, fit.proposal, proposals, size, rng, report, tuning, moves, run
    )
    if found is None:
        return None
    state = state._replace(chains=found[0], run=found[1])
    return with_evidence(context, of_chains(context, assessed, state))


def by_hmc(
    context: Context,
    assessed: AssessedFit,
    by_coordinate: tuple[Darting, ...] = (),
    chains: Chains | None = None,
    run: Run | None = None,
) -> Draws:
    """Draws of HMC, which starts from the fit, learns its geometry, and jumps between modes.

    Any `chains` go on, and add to their `run`.
    """
    (target, options, rng, *_), approximation = context, assessed.fit.approximation
    jump, modes, _ = _Jumps.of(context, assessed, by_coordinate)
    if (is_nan := assessed.fit.findings.nan_gradients) is not None:  # now, since chains take long
        finding = nan_gradients.finding(target, is_nan)
        warn(f"{finding} The chains may fail. {nan_gradients.REMEDY}", RuntimeWarning)
    start = FromFit(
        points=partial(dispersed, assessed.proposals, rng),
        is_dense=family_of(approximation.base).is_complete and not is_nested(approximation),
        jumps=tuple(own for own in (jump, *by_coordinate) if own is not None),
        modes=tuple(own for own in (modes, *by_coordinate) if own is not None),
        has_nan_gradients=is_nan is not None,
        max_gradients=short_wait(target) if options.correction == "hmc" else math.inf,
    )
    state = State.of(assessed)._replace(by_coordinate=by_coordinate)
    size, report = context.gate.num_judged, _reporter(context, "chains", state, chains)
    chains, run = run_chains(target, start, size, rng, report, context.tuning.chains, chains, run)
    draws = of_chains(context, assessed, state._replace(chains=chains, run=run))
    return with_evidence(context, draws)


def of_chains(context: Context, assessed: AssessedFit, state: State) -> Draws:
    """The draws of the state's run, with no evidence.

    Its chains are joined end to end, since the result has fewer.
    """
    target, run = context.target, state.run
    assert run is not None
    order, length = in_order_of_disagreement(run.draws, run.mixing), run.draws.shape[1]
    chains, places = np.divmod(evenly(context.options.num_samples, len(order) * length), length)
    stats, rows = take(run.stats, (order[chains], places)), order[chains] * length + places
    points = run.draws.reshape(-1, target.dim)
    if not np.array_equal(rows, np.arange(len(points))):  # a copy can take gigabytes
        points = points[rows]
    name, unknown = "hmc" if target.order else "metropolis", Estimate(math.nan, math.inf)
    draws = Draws(name, points, stats, state, log_evidence=unknown)
    if isinstance(state.chains, Moves):
        return draws
    jump, _, combines_modes = _Jumps.of(context, assessed, state.by_coordinate)
    fit = assessed.fit.approximation
    unvisited = unvisited_weight(fit, jump, run) if isinstance(jump, Darting) else 0.0
    return draws._replace(
        lean_on_the_fit=False, unvisited_weight=unvisited, combines_modes=combines_modes
    )


def with_evidence(context: Context, draws: Draws) -> Draws:
    """The draws of chains with the log evidence by bridge sampling, if their run is sound."""
    run, fit = draws.run, draws.state.fit.approximation
    if run is None or not run.is_sound:
        return draws
    found = log_mass_by_bridge(context.target, run.draws, run.ess, fit, context.rng)
    return draws._replace(log_evidence=found)


class _Jumps(NamedTuple):
    """How HMC moves between the modes of a fit."""

    jump: Jump | None
    modes: Darting | None  # None too if they are only combinations of single coordinates' modes
    combines_modes: bool  # whether they are

    @classmethod
    def of(
        cls, context: Context, assessed: AssessedFit, by_coordinate: tuple[Darting, ...]
    ) -> _Jumps:
        modes, axes = modes_of(assessed.fit.approximation), [own.axes for own in by_coordinate]
        combines_modes = modes is not None and bool(np.isin(modes.axes, axes).all())
        modes = None if combines_modes else modes
        is_efficient = assessed.proposals.efficiency >= context.tuning.correction.jump_efficiency
        jump = to_proposals(assessed.fit) if is_efficient else None
        return cls(jump or modes, modes, combines_modes)


def _reporter(
    context: Context, stage: str, before: State, earlier: Chains | Moves | None
) -> Callable[[Chains | Moves, Sampling | None], None]:
    """Begin that stage, and return the function by which its chains publish their state."""
    target, options, history = context.target, context.options, context.history
    history.announce(stage, "warming up" if earlier is None else "")

    def report(chains: Chains | Moves, sampling: Sampling | None) -> None:
        def state() -> State:
            return before._replace(chains=chains, run=sampling.so_far() if sampling else None)

        if sampling is None:
            reasons = chains.restarts if isinstance(chains, Chains) else ()
            detail = f"warming up again after {reasons[-1]}" if reasons else "warming up"
            history.publish(stage, state, detail=detail)
        else:
            history.publish(
                stage,
                state,
                num_draws=min(sampling.num_draws, options.num_samples),
                has_chain_draws=True,
                sampling=sampling,
                worst_sites=target.worst_sites,
            )

    return report
