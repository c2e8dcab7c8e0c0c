"""From a fitted density to draws: plain, resampled, or moved by Markov chains."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...flow.approximation import draw, is_nested
from ...flow.arrays import chunks, evenly, take
from ...flow.quadrature import latin_noise
from ...importance.assessment import MIN_DRAWS, MIN_EFFICIENCY, NESTED_EFFICIENCY, extend, is_enough
from ...importance.bridge import Estimate
from ...importance.proposals import Proposals
from ...importance.proposing import propose
from ...mcmc.budget import short_wait
from ...mcmc.diagnostics import in_order_of_disagreement
from ...mcmc.run import Start, run_chains
from ...mcmc.sampling import Run
from ...target import Meter, Target
from ..density.find import Density
from ..density.ridges import is_thin_ridge
from ..families import family_of
from ..fitted import Fit
from ..options import Options
from .log_evidence import bridged
from .resampling import dispersed, resampled
from .run_moves import run_moves
from .separate_modes import Weighed, by_mode

_MIN_EFFICIENCY_WITHOUT_MOVES = 0.02  # or the proposals would take minutes
_EVIDENCE_SE = 0.005  # nats, well below any difference that matters between models
_MAX_EVIDENCE_PROPOSALS, _EVIDENCE_WORK = 20_000, 3e7  # a small share of the time to compile
_MIN_MORE = 500  # fewer further proposals would not change the error


class Draws(NamedTuple):
    correction: str
    points: np.ndarray  # (num_samples, d), chain after chain
    stats: dict[str, np.ndarray]  # for ArviZ's `sample_stats`; always with "diverging"
    proposals: Proposals
    run: Run | None = None  # if they come from chains
    error_bound: float | None = None  # if they come from a fit that needs no weights
    lean_on_the_fit: bool = True  # and did not merely start from it
    log_evidence: Estimate | None = None  # if it is not that of the proposals
    weight_error: float = 0.0  # of a mode's share of them, if the chains cannot cross

    @property
    def lean_on_weights(self) -> bool:
        """For their correction, or for the proof that they need none."""
        return self.run is None and self.error_bound is None


class Request(NamedTuple):
    """What a rung of the correction is given."""

    target: Target
    fit: Fit
    proposals: Proposals
    may_resample: bool  # the proposals are enough, or nothing better was asked for
    options: Options
    rng: np.random.Generator
    announce: Callable[..., None]  # as in `Journal`


# Returns draws, or None to leave the request to the next rung.
Rung = Callable[[Request], Draws | None]


def draw_plainly(request: Request) -> Draws | None:
    """From the fit itself, if no correction is wanted or possible."""
    target, fit, proposals, _, options, rng, _ = request
    if fit.is_usable and options.correction is not None and proposals.ess:
        return None
    size, approximation = options.num_samples, fit.approximation
    points = np.empty((size, target.dim), target.dtype)
    for part in chunks(size, target.dim):
        points[part] = draw(approximation, rng, part.stop - part.start)
    stats = {"diverging": np.zeros(size, bool)}
    return Draws("none", np.nan_to_num(points, copy=False), stats, proposals)


def resample(request: Request) -> Draws | None:
    """By the importance weights, if those are sound or were asked for."""
    proposals, options = request.proposals, request.options
    if not request.may_resample or (options.may_move and proposals.are_poor):
        return None
    index = resampled(proposals, options.num_samples, request.rng)
    log_weights = proposals.log_target - proposals.log_fit
    stats = {"diverging": np.zeros(len(index), bool), "log_weight": log_weights[index]}
    if not request.target.periodic.any():  # or it holds the window around each angle too
        stats["lp"] = proposals.log_density[index]
    return Draws("importance", proposals.points[index], stats, proposals)


def move_within_the_fit(request: Request) -> Draws | None:
    """By chains in the fit's own coordinates, if it is close or nested, or there is no gradient."""
    target, fit, proposals, _, options, rng, announce = request
    is_close = proposals.efficiency > MIN_EFFICIENCY or is_nested(fit.approximation)
    if target.order and not is_close:
        return None
    size = max(options.num_samples, MIN_DRAWS)
    run = run_moves(target, fit, proposals, size, rng, _announcer(announce, "moves"))
    if run is None or (target.order and not run.is_sound):
        return None
    return _of_run(request, "hmc" if target.order else "metropolis", Weighed(run))


def move_by_chains(request: Request) -> Draws:
    """By HMC in each mode, which starts from the fit and learns its own geometry."""
    target, fit, proposals, _, options, rng, announce = request
    show, meter = _announcer(announce, "chains"), Meter()
    budget = short_wait(target) if options.correction == "hmc" else math.inf
    is_dense = family_of(fit.approximation.base).is_complete and not is_nested(fit.approximation)

    def sample(proposals: Proposals, size: int) -> Run:
        start = Start(partial(dispersed, proposals, rng), is_dense)
        return run_chains(
            meter.attached_to(target), start, size, rng, show, budget - meter.gradients
        )

    found = by_mode(target, fit, proposals, max(options.num_samples, MIN_DRAWS), sample, rng)
    return _of_run(request, "hmc", found)._replace(lean_on_the_fit=False)


# The last one always answers.
RUNGS: tuple[Rung, ...] = (draw_plainly, resample, move_within_the_fit, move_by_chains)


def correct(
    density: Density, options: Options, rng: np.random.Generator, announce: Callable[..., None]
) -> Draws:
    """The draws of the first rung that answers, unless the fit is known to need none."""
    if density.error_bound is not None:
        return _of_close_fit(density, options.num_samples, rng)
    proposals, may_resample = _final_proposals(density, options, rng)
    request = Request(density.target, density.fit, proposals, may_resample, options, rng, announce)
    answers = (rung(request) for rung in RUNGS)
    return next(draws for draws in answers if draws is not None)


def by_chains(
    density: Density,
    proposals: Proposals,
    options: Options,
    rng: np.random.Generator,
    announce: Callable[..., None],
) -> Draws:
    """Whatever the weights of these proposals say."""
    target, fit = density.target, density.fit
    return move_by_chains(Request(target, fit, proposals, False, options, rng, announce))


def sample_stats(target: Target, draws: Draws) -> dict[str, np.ndarray]:
    """Those of the draws, with their log density "lp", unless they were to cost no pass at all."""
    if not target.sites:  # its one coordinate stands for nothing
        return {name: own for name, own in draws.stats.items() if name != "lp"}
    if "lp" in draws.stats or draws.error_bound is not None:
        return draws.stats
    return draws.stats | {"lp": -target.energy(draws.points, 0).value}


def _of_close_fit(density: Density, size: int, rng: np.random.Generator) -> Draws:
    target, stats = density.target, {"diverging": np.zeros(size, bool)}
    (points,) = density.fit.approximation.base.place(latin_noise(rng, (size, target.dim)))
    return Draws(
        "none", points.astype(target.dtype), stats, density.proposals, None, density.error_bound
    )


def _announcer(announce: Callable[..., None], stage: str) -> Callable[[str], None]:
    """Begin that stage. What is returned shows its progress."""
    announce(stage)
    return lambda detail: announce(stage, detail=f", {detail}")


def _of_run(request: Request, correction: str, found: Weighed) -> Draws:
    """The chains are joined end to end, since the result has fewer."""
    (run, log_evidence, weight_error), target = found, request.target
    order, length = in_order_of_disagreement(run.draws, run.mixing), run.draws.shape[1]
    chains, places = np.divmod(evenly(request.options.num_samples, len(order) * length), length)
    points, stats = take((run.draws, run.stats), (order[chains], places))
    if not run.is_sound:
        log_evidence = Estimate(math.nan, math.inf)
    elif log_evidence is None:
        log_evidence = bridged(target, run, request.fit.approximation, request.rng)
    return Draws(
        correction,
        points,
        stats,
        request.proposals,
        run,
        log_evidence=log_evidence,
        weight_error=weight_error,
    )


def _final_proposals(
    density: Density, options: Options, rng: np.random.Generator
) -> tuple[Proposals, bool]:
    """As many as pay, and whether they may be resampled."""
    target, fit, proposals = density.target, density.fit, density.proposals
    if not fit.is_usable:
        return proposals, False
    proposals = extend(target, fit, proposals, options, _min_efficiency(fit, options), rng)
    if options.may_move and (not is_enough(proposals, options) or is_thin_ridge(fit.approximation)):
        return proposals, False
    # Where draws are cheap, take enough of them for model comparison.
    wanted = len(proposals) * (proposals.log_evidence_se / _EVIDENCE_SE) ** 2
    more = int(min(wanted, _MAX_EVIDENCE_PROPOSALS, _EVIDENCE_WORK / target.work) - len(proposals))
    if more > _MIN_MORE:
        proposals = proposals.joined(propose(target, fit, more, rng))
    return proposals, True


def _min_efficiency(fit: Fit, options: Options) -> float:
    """Of proposals of which it pays to draw more."""
    if options.correction == "importance":
        return _MIN_EFFICIENCY_WITHOUT_MOVES
    return NESTED_EFFICIENCY if is_nested(fit.approximation) else MIN_EFFICIENCY
