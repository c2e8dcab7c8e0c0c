"""Faults of the weights or the chains that gave the draws."""

from __future__ import annotations

import numpy as np

from ..weights.proposals import MIN_ESS
from .evidence import Evidence, Fault

_MAX_UNCORRECTED_ERROR = 0.12  # in sds: accurate, plus the noise of measuring it
_MAX_R_HAT = 1.07  # over many short chains, so well above the usual bound for four long ones
_MAX_DIVERGENCES = 0.01  # more than that leave a neck unvisited
_MAX_SCORE = 1e3  # so that infinite errors can be ranked along with the others


def weights_fail(evidence: Evidence) -> Fault | None:
    """The weights are poor, and no other correction was possible."""
    return _poor_weights(evidence) if evidence.search.options.correction == "auto" else None


def weights_need_moves(evidence: Evidence) -> Fault | None:
    """The weights are poor, and the options rule out moves."""
    return None if evidence.search.options.correction == "auto" else _poor_weights(evidence)


def needs_correction(evidence: Evidence) -> Fault | None:
    """Sound weights would move a mean or sd of draws that were left uncorrected."""
    proposals = evidence.draws.proposals
    if evidence.search.options.correction is not None or proposals.are_poor:
        return None
    errors = proposals.fit_errors
    if not errors.max() > _MAX_UNCORRECTED_ERROR:
        return None
    return evidence.fault_in_watched(errors, errors.max())


def chains_did_not_mix(evidence: Evidence) -> Fault | None:
    """Too small an effective size, or chains that disagree."""
    if evidence.draws.mixing is None:
        return None
    ess, r_hat, _ = evidence.draws.mixing
    if not (ess.min() < MIN_ESS or r_hat.max() > _MAX_R_HAT):
        return None
    return evidence.fault_in_watched(1 / (1 + ess), ess.min(), r_hat.max())


def chains_diverged(evidence: Evidence) -> Fault | None:
    """Too many moves met a curvature that their step size cannot follow."""
    mixing = evidence.draws.mixing
    if mixing is None or not mixing.divergence_rate > _MAX_DIVERGENCES:
        return None
    return evidence.fault_in(evidence.misfit(), mixing.divergence_rate)


def _poor_weights(evidence: Evidence) -> Fault | None:
    proposals = evidence.draws.proposals
    if evidence.draws.mixing is not None or not proposals.are_poor:
        return None
    scores = np.minimum(proposals.fit_errors, _MAX_SCORE) ** 2
    return evidence.fault_in_watched(scores, proposals.ess, len(proposals), proposals.pareto_k)
