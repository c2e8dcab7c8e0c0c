"""Explore the hyperparameters' mass, until new design points confirm the interpolation.

Where the interpolation fails, the hyperparameters seem to have no mass, and no correction would go
there. So each round also lays design points along a frontier, which must prove to be truly without
mass.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fit.context import Context, Fit
from ..flow.approximation import Approximation
from ..flow.arrays import concatenate, log_sum_exp, take
from .design_points import TOLERANCE, UNCONVERGED
from .field import FieldFlow
from .interpolation import Interpolation
from .marginal import ConditionalKLs, Marginal
from .mixtures import DEPTH, Mixtures, reweighted

MAX_LOST_MASS = 0.005  # it lies some six sds out, where that much moves an sd by a tenth
_GOOD_ERROR = 0.1  # nats of the interpolation, beyond the design points' own tolerance
# A design point need not come much closer to its Gaussian than that is to the field: this share of
# the conditional KL, up to the nats at which the hyperparameters' updates would suffer.
_KL_SHARE, _MAX_TOLERANCE = 0.1, 0.2


class ExploreTuning(NamedTuple):
    """When the rounds end, and how far out the frontier lies.

    Attributes:
        max_rounds: The most rounds.
        hopeless_losses: The lost mass after the first round, the second and so on, with more of
            which none has come good.
        good_kl_for_each_dim: The KL of the last design, for each hyperparameter, at which they may
            end. A mixture's own noise is half that.
        few_hyperparameters: The fewest that are counted in that.
        adrift_kl: The KL at the last round above which the mixture is still on its way.
        lost: The nats of error at which neither weights nor chains get to a design point.
        open_depth: The nats below the peak that are enough at a frontier which the interpolation
            foresaw.
        beyond: The frontier's distance over that of the last draws with mass: enough for a Gaussian
            to fall to 11 nats.
        far_beyond: The same where the last frontier had hardly fallen.
    """

    max_rounds: int = 10
    hopeless_losses: tuple[float, ...] = np.inf, 1.0, 0.3, 0.1
    good_kl_for_each_dim: float = 0.08
    few_hyperparameters: int = 3
    adrift_kl: float = 1.0
    lost: float = 5.0
    open_depth: float = 5.0
    beyond: float = 1.25
    far_beyond: float = 2.0


class _Survey(NamedTuple):
    """What the design points have shown so far, and what the latest of them showed."""

    interpolation: Interpolation
    conditional_kls: ConditionalKLs
    frontier: np.ndarray
    depths: np.ndarray  # of that, in nats below the peak
    errors: np.ndarray  # of the interpolation there, in nats
    is_closed: bool = False  # no mass can lie unseen beyond that
    # Of the interpolation before this one, in nats over the hyperparameters' mass.
    error: float = np.inf
    lost_mass: float = 0.0

    @property
    def tolerance(self) -> float:
        """The nats to which the field must converge at a design point."""
        share = _KL_SHARE * np.median(self.conditional_kls.nats)
        return float(np.fmin(np.fmax(share, TOLERANCE), _MAX_TOLERANCE))

    @property
    def good_error(self) -> float:
        return _GOOD_ERROR + self.tolerance

    @property
    def is_good(self) -> bool:
        return self.is_closed and self.error < self.good_error and self.lost_mass <= MAX_LOST_MASS


def explore(
    context: Context, flow: FieldFlow, first: Interpolation, start: Fit
) -> tuple[Fit, Interpolation]:
    """The nested fit and its interpolation, from a Gaussian at each hyperparameter mode."""
    tuning = context.tuning.explore
    history, marginal = context.history, Marginal.of(context.target, flow.structure, context.rng)

    def refitted(survey: _Survey, last: Mixtures) -> Mixtures:
        target = marginal.target(survey.interpolation.nesting, survey.conditional_kls, last.design)
        return reweighted(
            context._replace(target=target), last, survey.frontier[survey.depths < DEPTH]
        )

    best = take(first.design_points.gaussians, [first.design_points.negative_elbo.argmin()])
    survey = _Survey(
        first, marginal.conditional_kls(best), best.hyperparameters, np.full(1, DEPTH), np.zeros(1)
    )
    fit, mixtures = start, refitted(survey, Mixtures.of(start.approximation.base))
    counted = max(tuning.few_hyperparameters, mixtures.hyperparameters.dim)
    good_kl = tuning.good_kl_for_each_dim * counted
    least_lost = np.inf
    for done in range(min(tuning.max_rounds, history.steps_left)):
        survey = _survey(flow, marginal, mixtures, survey, context.rng, tuning)
        mixtures = refitted(survey, mixtures)
        approximation = Approximation(mixtures.hyperparameters, survey.interpolation.nesting)
        fit = fit._replace(approximation=approximation, defensive=mixtures.design)
        history.record("knots", fit.negative_elbo, approximation)
        least_lost = min(least_lost, survey.lost_mass)
        is_hopeless = least_lost > min(tuning.hopeless_losses[: done + 1])
        if is_hopeless or (survey.is_good and mixtures.kl < good_kl):
            break
    converged = history.steps_left > 0 and mixtures.kl < tuning.adrift_kl
    fit = fit._replace(converged=converged).noting(lost_mass=min(1.0, survey.lost_mass))
    return fit, survey.interpolation


def _survey(
    flow: FieldFlow,
    marginal: Marginal,
    mixtures: Mixtures,
    last: _Survey,
    rng: np.random.Generator,
    tuning: ExploreTuning,
) -> _Survey:
    """The survey with design points along the frontier, and enough within it to fix the terms."""
    design, frontier = mixtures.design, _frontier(marginal, mixtures, last, tuning)
    num_terms = len(last.interpolation.nesting.pulls) if last.error >= last.good_error else 0
    inside = design.draw(rng, max(design.dim + 1, num_terms - design.dim))
    hyperparameters = np.vstack([frontier, inside])
    interpolation, fresh = last.interpolation.extended(
        flow, hyperparameters, design, last.tolerance
    )
    new = marginal.conditional_kls(fresh.gaussians)
    is_sound = np.isfinite(new.nats + fresh.negative_elbo) & (fresh.decrement < UNCONVERGED)
    conditional_kls = concatenate([last.conditional_kls, take(new, is_sound)])

    log_density = np.where(np.isfinite(new.log_density), new.log_density, -np.inf)
    highest = max(conditional_kls.log_density.max(), log_density.max())
    depths = highest - log_density[: len(frontier)]
    log_weights = log_density[len(frontier) :] - design.log_prob(inside)
    masses = np.nan_to_num(np.exp(np.r_[-depths, log_weights - log_sum_exp(log_weights)]))
    error = masses @ np.fmin(fresh.error, tuning.lost)
    lost_mass = masses @ (fresh.error > tuning.lost)
    errors = fresh.error[: len(frontier)]
    is_closed = bool((depths > np.where(errors < last.good_error, tuning.open_depth, DEPTH)).all())
    return _Survey(
        interpolation,
        conditional_kls,
        frontier,
        depths,
        errors,
        is_closed,
        float(error),
        float(lost_mass),
    )


def _frontier(
    marginal: Marginal, mixtures: Mixtures, last: _Survey, tuning: ExploreTuning
) -> np.ndarray:
    """Hyperparameters, (n, h), just beyond the mass and where a misfit may have hidden some.

    Where the interpolation has failed before, a far design point alone could step over the mass
    that it hides, so there is a near one too.
    """
    mean, count = mixtures.hyperparameters.moments()[0], len(mixtures.ends)
    offsets = mixtures.ends - mean
    reach = np.clip(np.sqrt(DEPTH / last.depths[:count]), tuning.beyond, tuning.far_beyond)
    has_failed = last.errors[:count] > tuning.lost
    is_doubtful = np.broadcast_to((reach > tuning.beyond) & has_failed, count)
    beyond = mean + np.vstack([reach[:, None] * offsets, tuning.beyond * offsets[is_doubtful]])
    misfits = marginal.misfits(last.interpolation.nesting, mixtures.refused)
    suspects = np.argsort(-misfits)[: min(len(mean), (misfits > tuning.lost).sum())]
    return np.vstack([beyond, mixtures.refused[suspects]])
