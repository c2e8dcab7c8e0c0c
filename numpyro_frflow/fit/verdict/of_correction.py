"""Faults of the weights or the chains that gave the draws."""

from __future__ import annotations

import numpy as np

from .evidence import Evidence, Fault

_MAX_UNCORRECTED_ERROR = 0.12  # in sds: accurate, plus the noise of measuring it
_MAX_SCORE = 1e3  # so that infinite errors can be ranked along with the others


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
