"""Faults of the fitted density, and of the weights or the chains that corrected it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..fit.descent import RUNAWAY
from ..nested.explore import MAX_LOST_MASS
from ..nested.transform import Nesting
from .inspection import Fault, Inspection

_NUDGE = math.sqrt(8)  # a difference of two draws, divided by it, has half their sd
_MAX_SCORE = 1e3  # so that infinite errors can be ranked along with the others


class FitFaultsTuning(NamedTuple):
    """What counts as a fault of the fit.

    Attributes:
        max_failures: The share of draws, nudged by half an sd, at which a solver may fail. A cut
            2.6 sd from the mean gives this.
        nudges: The draws that are nudged, which are enough to see that share.
        max_width: The sd of a hyperparameter's draws over that of the design. It is 0.7 where they
            are Gaussian.
        max_uncorrected_error: The sds by which uncorrected draws may be off: what is accurate, plus
            the noise of measuring it.
    """

    max_failures: float = 0.003
    nudges: int = 1024
    max_width: float = 1.1
    max_uncorrected_error: float = 0.12


def ran_away(inspection: Inspection) -> Fault | None:
    """A fault if the flow left for infinity, or most of the chains did."""
    fit, run = inspection.fit, inspection.draws.run
    if fit.runaway:
        mean, sd = fit.approximation.mixture.moments()
        return inspection.fault_in(np.abs(mean) + sd)
    if run is None:
        return None
    is_lost = np.median(np.abs(run.draws[:, -1]), axis=0) > RUNAWAY
    return inspection.fault_in(is_lost) if is_lost.any() else None


def ran_out_of_steps(inspection: Inspection) -> Fault | None:
    """A fault if `max_steps` stopped the flow."""
    if inspection.fit.converged or inspection.context.history.steps_left > 0:
        return None
    return inspection.fault_in(inspection.misfit())


def did_not_converge(inspection: Inspection) -> Fault | None:
    """A fault if the flow gave up with steps to spare."""
    return None if inspection.fit.converged else inspection.fault_in(inspection.misfit())


def has_nan_gradient(inspection: Inspection) -> Fault | None:
    """A fault if the flow met NaN gradients near the mass, and could not do without them."""
    coordinates = inspection.fit.findings.nan_gradients
    return None if coordinates is None else inspection.fault_in(coordinates)


def solver_fails_nearby(inspection: Inspection) -> Fault | None:
    """A fault if a solver gives up near the draws, where that is taken for no mass."""
    proposals, target = inspection.proposals, inspection.target
    # Several Gaussians can line a cut so closely that no proposal crosses it.
    fit, tuning = inspection.fit, inspection.tuning.fit_faults
    is_plain = fit.approximation.base.num_components == 1 and fit.defensive is None
    if not target.has_solver or (is_plain and np.isfinite(proposals.log_target).all()):
        return None
    chosen = inspection.context.rng.choice(len(proposals), (3, tuning.nudges), p=proposals.weights)
    own, first, second = proposals.points[chosen]
    nudged = own + (first - second) / _NUDGE
    failed = target.fails(nudged)
    if not failed.mean() > tuning.max_failures:
        return None
    offsets = (nudged[failed].mean(0) - own.mean(0)) / own.std(0)
    return inspection.fault_in(np.abs(offsets), failed.mean())


def field_is_lost(inspection: Inspection) -> Fault | None:
    """A fault if the last design points with mass found the field far from its interpolation."""
    nesting, lost = inspection.fit.approximation.transform, inspection.fit.findings.lost_mass
    if not (isinstance(nesting, Nesting) and lost > MAX_LOST_MASS):
        return None
    return inspection.fault_in(nesting.structure.is_hyperparameter, lost)


def draws_outgrew_design(inspection: Inspection) -> Fault | None:
    """A fault if the draws are wider than the design, which may have held them in."""
    nesting, design = inspection.fit.approximation.transform, inspection.fit.defensive
    if not isinstance(nesting, Nesting) or design is None:
        return None
    hyperparameters = nesting.structure.hyperparameters
    ratios = np.zeros(inspection.target.dim)
    sds = inspection.draws.points[:, hyperparameters].std(0, dtype=float)
    ratios[hyperparameters] = sds / design.moments()[1]
    is_wider = ratios.max() > inspection.tuning.fit_faults.max_width
    return inspection.fault_in(ratios) if is_wider else None


def weights_are_poor(inspection: Inspection) -> Fault | None:
    """A fault if the draws rest on weights that are poor."""
    proposals = inspection.proposals
    if not (inspection.draws.lean_on_weights and proposals.are_poor):
        return None
    scores = np.minimum(proposals.fit_errors, _MAX_SCORE) ** 2
    return inspection.fault_in_watched(scores, proposals.ess, len(proposals), proposals.pareto_k)


def needs_correction(inspection: Inspection) -> Fault | None:
    """A fault if sound weights would move a mean or sd of uncorrected draws."""
    proposals = inspection.proposals
    options, draws = inspection.context.options, inspection.draws
    is_uncorrected = options.correction is None and draws.lean_on_weights
    if not is_uncorrected or proposals.are_poor:
        return None
    errors = proposals.fit_errors
    if not errors.max() > inspection.tuning.fit_faults.max_uncorrected_error:
        return None
    return inspection.fault_in_watched(errors, errors.max())


def chains_did_not_mix(inspection: Inspection) -> Fault | None:
    """A fault if the ESS is too small, or the chains disagree."""
    run = inspection.draws.run
    if run is None or run.has_mixed:
        return None
    ess, r_hat = run.mixing.ess, run.mixing.r_hat
    return inspection.fault_in(1 / (1 + ess), ess.min(), r_hat.max())


def chains_diverged(inspection: Inspection) -> Fault | None:
    """A fault if too many transitions met a curvature that their shortest steps cannot follow."""
    run = inspection.draws.run
    if run is None or not run.has_diverged:
        return None
    return inspection.fault_in(inspection.misfit(), run.divergence_rate)
