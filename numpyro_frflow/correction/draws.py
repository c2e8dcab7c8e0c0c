"""From a fitted density to draws: plain, resampled, or moved by Markov chains."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..families import family_of
from ..fit import nan_gradients
from ..fit.context import AssessedFit, Context, Fit, History
from ..flow.approximation import draw, is_nested
from ..flow.arrays import chunks, evenly, take
from ..flow.quadrature import latin_noise
from ..importance import gate
from ..importance.bridge import Estimate, log_mass_by_bridge
from ..importance.gate import MIN_DRAWS, MIN_EFFICIENCY, NESTED_EFFICIENCY, extend
from ..importance.proposals import propose
from ..importance.resampling import dispersed, resample
from ..mcmc.budget import short_wait
from ..mcmc.diagnostics import in_order_of_disagreement
from ..mcmc.jumps import Darting, Jump
from ..mcmc.metropolis import MetropolisKernel
from ..mcmc.on_the_fit import run_on_the_fit
from ..mcmc.run import Start, run_chains
from ..mcmc.sampling import Run
from ..nested.kernel import NestedKernel
from ..options import Options
from ..target import Target
from .modes import modes_of, to_proposals, unvisited_weight

_MIN_EFFICIENCY_WITHOUT_MCMC = 0.02  # or the proposals would take minutes
_EVIDENCE_SE = 0.005  # nats, well below any difference that matters between models
_MAX_EVIDENCE_PROPOSALS, _EVIDENCE_WORK = 20_000, 3e7  # a small share of the time to compile
_MIN_MORE = 500  # fewer further proposals would not change the error


class Draws(NamedTuple):
    """The draws of a fit, and how they were made."""

    correction: str
    points: np.ndarray  # (num_samples, d), chain after chain
    stats: dict[str, np.ndarray]  # for ArviZ's `sample_stats`; always with "diverging"
    run: Run | None = None  # if they come from chains
    error_bound: float | None = None  # if they come from a fit that needs no weights
    lean_on_the_fit: bool = True  # and did not merely start from it
    log_evidence: Estimate | None = None  # if it is not that of the proposals
    unvisited_weight: float = 0.0  # that the fit gives the modes in which the chains have no draw
    combines_modes: bool = False  # chains jumped in each coordinate in which the fit's modes differ

    @property
    def lean_on_weights(self) -> bool:
        """Whether they rest on importance weights, as a correction or as a check."""
        return self.run is None and self.error_bound is None


def with_final_proposals(context: Context, assessed: AssessedFit) -> AssessedFit:
    """The fit with as many proposals as pay, for the draws and then for the evidence.

    None pay if the gate's probes have already sent the fit to the chains.
    """
    (target, options, rng, _), fit = context, assessed.fit
    if not fit.is_usable or (options.allows_mcmc and assessed.fit.findings.unreached is not None):
        return assessed
    context.history.announce("importance", fit.approximation)
    proposals = extend(
        target, fit.proposal, assessed.proposals, options, _min_efficiency(fit, options), rng
    )
    if not options.allows_mcmc or gate.passes(proposals, assessed.fit.findings.unreached, options):
        wanted = len(proposals) * (proposals.log_evidence_se / _EVIDENCE_SE) ** 2
        affordable = min(_MAX_EVIDENCE_PROPOSALS, _EVIDENCE_WORK / target.work)
        if (more := int(min(wanted, affordable) - len(proposals))) > _MIN_MORE:
            proposals = proposals.joined(propose(target, fit.proposal, more, rng))
    return assessed._replace(proposals=proposals)


def from_the_fit(context: Context, assessed: AssessedFit) -> Draws:
    """Draws of the fitted density itself. With an error bound they form a Latin hypercube."""
    (target, options, rng, _), approximation = context, assessed.fit.approximation
    size, bound = options.num_samples, assessed.error_bound
    points = np.empty((size, target.dim), target.storage)
    if bound is not None:
        points[:] = approximation.base.place(latin_noise(rng, points.shape))[0]
    else:
        for part in chunks(size, target.dim):
            points[part] = draw(approximation, rng, part.stop - part.start)
    stats = {"diverging": np.zeros(size, bool)}
    return Draws("none", np.nan_to_num(points, copy=False), stats, error_bound=bound)


def by_resampling(context: Context, assessed: AssessedFit) -> Draws:
    """Draws from among the proposals, by their importance weights."""
    proposals = assessed.proposals
    index = resample(proposals, context.options.num_samples, context.rng)
    log_weights = proposals.log_target - proposals.log_fit
    stats = {"diverging": np.zeros(len(index), bool), "log_weight": log_weights[index]}
    if not context.target.periodic.any():  # or it holds the window around each angle too
        stats["lp"] = proposals.log_density[index]
    return Draws("importance", proposals.points[index], stats)


def on_the_fit(context: Context, assessed: AssessedFit) -> Draws | None:
    """Draws of chains in the fit's own coordinates, or None if plain HMC could do better.

    The fit is nested, or else the model has no gradient.
    """
    (target, options, rng, history), fit, proposals = context, assessed.fit, assessed.proposals
    size = max(options.num_samples, MIN_DRAWS)
    kind = NestedKernel if is_nested(fit.approximation) else MetropolisKernel
    run = run_on_the_fit(
        kind, target, fit.proposal, proposals, size, rng, _announcer(history, "moves")
    )
    if run is None or (target.order and not run.is_sound):
        return None
    return _of_run(context, fit, "hmc" if target.order else "metropolis", run)


def by_hmc(
    context: Context, assessed: AssessedFit, by_coordinate: tuple[Darting, ...] = ()
) -> Draws:
    """Draws of HMC, which starts from the fit, learns its geometry, and jumps between modes.

    Those are the fit's, unless they are only combinations of the modes of single coordinates.
    """
    (target, options, rng, history), fit, proposals = context, assessed.fit, assessed.proposals
    approximation, modes = fit.approximation, modes_of(fit.approximation)
    axes = [own.axes for own in by_coordinate]
    combines_modes = modes is not None and bool(np.isin(modes.axes, axes).all())
    modes = None if combines_modes else modes
    jump: Jump | None = to_proposals(fit, proposals) or modes
    if (is_nan := fit.findings.nan_gradients) is not None:  # said now, since chains take long
        finding = nan_gradients.finding(target, is_nan)
        warn(f"{finding} The chains may fail. {nan_gradients.REMEDY}", RuntimeWarning)
    start = Start(
        points=partial(dispersed, proposals, rng),
        is_dense=family_of(approximation.base).is_complete and not is_nested(approximation),
        jumps=tuple(own for own in (jump, *by_coordinate) if own is not None),
        modes=tuple(own for own in (modes, *by_coordinate) if own is not None),
        has_nan_gradients=is_nan is not None,
    )
    size = max(options.num_samples, MIN_DRAWS)
    budget = short_wait(target) if options.correction == "hmc" else math.inf
    run = run_chains(target, start, size, rng, _announcer(history, "chains"), budget)
    unvisited = unvisited_weight(approximation, jump, run) if isinstance(jump, Darting) else 0.0
    draws = _of_run(context, fit, "hmc", run)
    return draws._replace(
        lean_on_the_fit=False, unvisited_weight=unvisited, combines_modes=combines_modes
    )


def sample_stats(target: Target, draws: Draws) -> dict[str, np.ndarray]:
    """The draws' statistics, with the log density "lp" unless they were to cost no pass."""
    if not target.sites:  # its one coordinate stands for nothing
        return {name: own for name, own in draws.stats.items() if name != "lp"}
    if "lp" in draws.stats or draws.error_bound is not None:
        return draws.stats
    parts = chunks(*draws.points.shape)  # each is copied into float64
    values = [target.potential(draws.points[part], 0).value for part in parts]
    return draws.stats | {"lp": -np.concatenate(values)}


def _announcer(history: History, stage: str) -> Callable[[str], None]:
    """Begin that stage, and return a function that shows its progress."""
    history.announce(stage)
    return lambda detail: history.announce(stage, detail=f", {detail}")


def _of_run(context: Context, fit: Fit, correction: str, run: Run) -> Draws:
    """The draws of a run. Its chains are joined end to end, since the result has fewer."""
    target, options, rng, _ = context
    order, length = in_order_of_disagreement(run.draws, run.mixing), run.draws.shape[1]
    chains, places = np.divmod(evenly(options.num_samples, len(order) * length), length)
    stats, rows = take(run.stats, (order[chains], places)), order[chains] * length + places
    points = run.draws.reshape(-1, target.dim)
    if not np.array_equal(rows, np.arange(len(points))):  # a copy can take gigabytes
        points = points[rows]
    log_evidence = Estimate(math.nan, math.inf)
    if run.is_sound:
        log_evidence = log_mass_by_bridge(target, run.draws, run.ess, fit.approximation, rng)
    return Draws(correction, points, stats, run, log_evidence=log_evidence)


def _min_efficiency(fit: Fit, options: Options) -> float:
    """The least efficiency of the proposals at which it pays to draw more."""
    if options.correction == "importance":
        return _MIN_EFFICIENCY_WITHOUT_MCMC
    return NESTED_EFFICIENCY if is_nested(fit.approximation) else MIN_EFFICIENCY
