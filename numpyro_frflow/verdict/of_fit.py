"""Faults of the fitted density, and of the weights or the chains that corrected it."""

from __future__ import annotations

import math

import numpy as np

from ..fit.descent import RUNAWAY
from ..nested.explore import MAX_LOST_MASS
from ..nested.transform import Nesting
from .inspection import Evidence, Fault

_MAX_FAILURES = 0.003  # of draws nudged by half an sd: a cut 2.6 sd from the mean gives this
_NUDGES = 1024  # enough to see that share
_NUDGE = math.sqrt(8)  # a difference of two draws, divided by it, has half their sd

_MAX_WIDTH = 1.1  # of the draws, in sds of the spread; it is 0.7 where the hubs are Gaussian

_MAX_UNCORRECTED_ERROR = 0.12  # in sds: accurate, plus the noise of measuring it
_MAX_SCORE = 1e3  # so that infinite errors can be ranked along with the others


def ran_away(evidence: Evidence) -> Fault | None:
    """The flow left for infinity, or most of the chains did."""
    fit, run = evidence.fit, evidence.draws.run
    if fit.runaway:
        mean, sd = fit.approximation.mixture.moments()
        return evidence.fault_in(np.abs(mean) + sd)
    if run is None:
        return None
    is_lost = np.median(np.abs(run.draws[:, -1]), axis=0) > RUNAWAY
    return evidence.fault_in(is_lost) if is_lost.any() else None


def ran_out_of_steps(evidence: Evidence) -> Fault | None:
    """The flow was stopped by `max_steps`."""
    if evidence.fit.converged or evidence.search.journal.steps_left > 0:
        return None
    return evidence.fault_in(evidence.misfit())


def did_not_settle(evidence: Evidence) -> Fault | None:
    """The flow gave up with steps to spare."""
    return None if evidence.fit.converged else evidence.fault_in(evidence.misfit())


def has_nan_gradient(evidence: Evidence) -> Fault | None:
    """The flow met NaN gradients near the mass, and could not do without gradients."""
    coordinates = evidence.fit.findings.nan_gradients
    return None if coordinates is None else evidence.fault_in(coordinates)


def solver_fails_nearby(evidence: Evidence) -> Fault | None:
    """Where a solver gives up there is taken to be no mass, which is wrong near the draws."""
    proposals, target = evidence.proposals, evidence.target
    # Several Gaussians can line a cut so closely that no proposal crosses it.
    fit = evidence.fit
    is_plain = fit.approximation.base.num_components == 1 and fit.defensive is None
    if not target.has_solver or (is_plain and np.isfinite(proposals.log_target).all()):
        return None
    chosen = evidence.search.rng.choice(len(proposals), (3, _NUDGES), p=proposals.weights)
    own, first, second = proposals.points[chosen]
    nudged = own + (first - second) / _NUDGE
    failed = target.fails(nudged)
    if not failed.mean() > _MAX_FAILURES:
        return None
    offsets = (nudged[failed].mean(0) - own.mean(0)) / own.std(0)
    return evidence.fault_in(np.abs(offsets), failed.mean())


def field_is_lost(evidence: Evidence) -> Fault | None:
    """The last knots found the field far from its interpolation, where the hubs have mass."""
    nesting, lost = evidence.fit.approximation.transform, evidence.fit.findings.lost_mass
    if not (isinstance(nesting, Nesting) and lost > MAX_LOST_MASS):
        return None
    is_hub = np.isin(np.arange(evidence.target.dim), nesting.structure.pattern.hubs)
    return evidence.fault_in(is_hub, lost)


def hubs_outgrew_knots(evidence: Evidence) -> Fault | None:
    """The draws spread wider than the knots did, so the interpolation may have held them in."""
    nesting, spread = evidence.fit.approximation.transform, evidence.fit.defensive
    if not isinstance(nesting, Nesting) or spread is None:
        return None
    hubs, ratios = nesting.structure.pattern.hubs, np.zeros(evidence.target.dim)
    ratios[hubs] = evidence.draws.points[:, hubs].std(0, dtype=float) / spread.moments()[1]
    return evidence.fault_in(ratios) if ratios.max() > _MAX_WIDTH else None


def weights_are_poor(evidence: Evidence) -> Fault | None:
    """And nothing has taken their place."""
    proposals = evidence.proposals
    if not (evidence.draws.lean_on_weights and proposals.are_poor):
        return None
    scores = np.minimum(proposals.fit_errors, _MAX_SCORE) ** 2
    return evidence.fault_in_watched(scores, proposals.ess, len(proposals), proposals.pareto_k)


def needs_correction(evidence: Evidence) -> Fault | None:
    """Sound weights would move a mean or sd of draws that were left uncorrected."""
    proposals = evidence.proposals
    is_uncorrected = evidence.search.options.correction is None and evidence.draws.lean_on_weights
    if not is_uncorrected or proposals.are_poor:
        return None
    errors = proposals.fit_errors
    if not errors.max() > _MAX_UNCORRECTED_ERROR:
        return None
    return evidence.fault_in_watched(errors, errors.max())


def chains_did_not_mix(evidence: Evidence) -> Fault | None:
    """Too small an effective size, or chains that disagree."""
    run = evidence.draws.run
    if run is None or run.has_mixed:
        return None
    ess, r_hat = run.mixing.ess, run.mixing.r_hat
    return evidence.fault_in(1 / (1 + ess), ess.min(), r_hat.max())


def chains_diverged(evidence: Evidence) -> Fault | None:
    """Too many transitions met a curvature that even their shortest steps cannot follow."""
    run = evidence.draws.run
    if run is None or not run.has_diverged:
        return None
    return evidence.fault_in(evidence.misfit(), run.divergence_rate)
