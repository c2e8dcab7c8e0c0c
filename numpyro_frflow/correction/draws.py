"""From a fitted density to draws, as they are or resampled by their importance weights."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fit.context import AssessedFit, Context, Fit
from ..fit.state import State
from ..flow.approximation import draw, is_nested
from ..flow.arrays import chunks
from ..flow.quadrature import latin_noise
from ..importance.bridge import Estimate
from ..importance.gate import MIN_EFFICIENCY, NESTED_EFFICIENCY
from ..importance.proposals import Proposals, propose
from ..importance.resampling import resample
from ..mcmc.sampling import Run
from ..target import Target


class CorrectionTuning(NamedTuple):
    """How many proposals a correction draws, and when chains jump to them.

    Attributes:
        efficiency_without_chains: The least at which more proposals are drawn if no chains may
            follow. Below it they would take minutes.
        evidence_se: The nats of error that are sought in the log evidence, well below any
            difference that matters between models.
        evidence_proposals: The most proposals that are drawn for that.
        evidence_work: A bound on their work: a small share of the time to compile.
        min_more: The fewest further proposals that would change that error.
        jump_efficiency: The least efficiency at which chains jump to proposals. It is about how
            often they accept one.
    """

    efficiency_without_chains: float = 0.02
    evidence_se: float = 0.005
    evidence_proposals: int = 20_000
    evidence_work: float = 3e7
    min_more: int = 500
    jump_efficiency: float = 0.05


class Draws(NamedTuple):
    """The draws of a fit, and how they were made."""

    correction: str
    points: np.ndarray  # (num_samples, d), chain after chain
    stats: dict[str, np.ndarray]  # for ArviZ's `sample_stats`; always with "diverging"
    state: State  # from which they were made, and from which more can be
    lean_on_the_fit: bool = True  # and did not merely start from it
    log_evidence: Estimate | None = None  # if it is not that of the proposals
    unvisited_weight: float = 0.0  # that the fit gives the modes in which the chains have no draw
    combines_modes: bool = False  # chains jumped in each coordinate in which the fit's modes differ

    @property
    def run(self) -> Run | None:
        """That of the chains, if they come from any."""
        return self.state.run

    @property
    def error_bound(self) -> float | None:
        """That of the fit, if it needs no weights."""
        return self.state.error_bound

    @property
    def lean_on_weights(self) -> bool:
        """Whether they rest on importance weights, as a correction or as a check."""
        return self.run is None and self.error_bound is None


def publish(context: Context, assessed: AssessedFit) -> None:
    """Offer the history's listener the state of a fit that has no chains."""
    num_draws = min(len(assessed.proposals), context.options.num_samples)
    context.history.publish("importance", partial(State.of, assessed), num_draws=num_draws)


def with_final_proposals(context: Context, assessed: AssessedFit) -> AssessedFit:
    """The fit with as many proposals as pay, for the draws and then for the evidence.

    None pay if the gate's probes have already sent the fit to the chains.
    """
    (target, options, rng, *_), gate, fit = context, context.gate, assessed.fit
    if not fit.is_usable or (options.allows_mcmc and assessed.fit.findings.unreached is not None):
        return assessed

    def report(proposals: Proposals) -> None:
        publish(context, assessed._replace(proposals=proposals))

    context.history.announce("importance")
    least, tuning = _min_efficiency(context, fit), context.tuning.correction
    proposals = gate.extend(target, fit.proposal, assessed.proposals, least, rng, report)
    if not options.allows_mcmc or gate.passes(proposals, fit.findings.unreached):
        wanted = len(proposals) * (proposals.log_evidence_se / tuning.evidence_se) ** 2
        affordable = min(tuning.evidence_proposals, tuning.evidence_work / target.work)
        if (more := int(min(wanted, affordable) - len(proposals))) > tuning.min_more:
            proposals = proposals.joined(propose(target, fit.proposal, more, rng))
    return assessed._replace(proposals=proposals)


def from_the_fit(context: Context, assessed: AssessedFit) -> Draws:
    """Draws of the fitted density itself. With an error bound they form a Latin hypercube."""
    (target, options, rng, *_), approximation = context, assessed.fit.approximation
    size, bound = options.num_samples, assessed.error_bound
    points = np.empty((size, target.dim), target.storage)
    if bound is not None:
        points[:] = approximation.base.place(latin_noise(rng, points.shape))[0]
    else:
        for part in chunks(size, target.dim):
            points[part] = draw(approximation, rng, part.stop - part.start)
    stats = {"diverging": np.zeros(size, bool)}
    return Draws("none", np.nan_to_num(points, copy=False), stats, State.of(assessed))


def by_resampling(context: Context, assessed: AssessedFit) -> Draws:
    """Draws from among the proposals, by their importance weights."""
    proposals = assessed.proposals
    index = resample(proposals, context.options.num_samples, context.rng)
    log_weights = proposals.log_target - proposals.log_fit
    stats = {"diverging": np.zeros(len(index), bool), "log_weight": log_weights[index]}
    if not context.target.periodic.any():  # or it holds the window around each angle too
        stats["lp"] = proposals.log_density[index]
    return Draws("importance", proposals.points[index], stats, State.of(assessed))


def uncorrected(context: Context, assessed: AssessedFit) -> Draws:
    """Draws of the fitted density, from among the proposals at which the model has any density."""
    proposals = assessed.proposals
    if not proposals.ess:
        return from_the_fit(context, assessed)
    of_fit = np.where(np.isfinite(proposals.log_target), proposals.log_fit, -np.inf)
    index = resample(
        replace(proposals, log_target=of_fit), context.options.num_samples, context.rng
    )
    stats = {"diverging": np.zeros(len(index), bool)}
    return Draws("none", proposals.points[index], stats, State.of(assessed))


def sample_stats(target: Target, draws: Draws) -> dict[str, np.ndarray]:
    """The draws' statistics, with the log density "lp" unless they were to cost no pass."""
    if not target.sites:  # its one coordinate stands for nothing
        return {name: own for name, own in draws.stats.items() if name != "lp"}
    if "lp" in draws.stats or draws.error_bound is not None:
        return draws.stats
    parts = chunks(*draws.points.shape)  # each is copied into float64
    values = [target.potential(draws.points[part], 0).value for part in parts]
    return draws.stats | {"lp": -np.concatenate(values)}


def _min_efficiency(context: Context, fit: Fit) -> float:
    """The least efficiency of the proposals at which it pays to draw more."""
    if context.options.correction == "importance":
        return context.tuning.correction.efficiency_without_chains
    return NESTED_EFFICIENCY if is_nested(fit.approximation) else MIN_EFFICIENCY
