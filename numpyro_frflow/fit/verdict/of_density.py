"""Faults of the fitted density, and of the model's gradient and solver around it."""

from __future__ import annotations

import math

import numpy as np

from ..density.stopping import RUNAWAY
from .evidence import Evidence, Fault

_MAX_FAILURES = 0.003  # of draws nudged by half an sd: a cut 2.6 sd from the mean gives this
_NUDGES = 1024  # enough to see that share
_NUDGE = math.sqrt(8)  # a difference of two draws, divided by it, has half their sd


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
