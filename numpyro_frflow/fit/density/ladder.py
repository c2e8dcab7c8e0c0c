"""What is added to the first fit while its importance weights ask for more."""

from __future__ import annotations

from ...flow.approximation import Approximation
from ..families import family_of
from ..fitted import Fit
from ..weights.assessment import FINE_KL, assess, is_enough, is_good, pilot
from ..weights.importance import Proposals
from . import growth, warping
from .polishing import polish
from .scouts import scout_tails
from .search import Search

_CURVED_KL = 0.3


def climb(search: Search, fit: Fit) -> tuple[Fit, Proposals]:
    """The best fit that was found, with the importance sample that judged it."""
    if not fit.is_usable:
        return fit, pilot(search, fit)
    proposals = assess(search, fit)
    if proposals.efficiency > 0.3 and not is_enough(search, proposals):
        fit, proposals = _scout(search, fit, proposals)  # only a tail is missing
    for _ in range(2):
        for rung in (_upgrade_covariance, _automatic_transform, _grow):
            if not (fit.runaway or is_good(search, proposals) or search.journal.steps_left <= 0):
                fit, proposals = rung(search, fit, proposals)
        simple = fit.approximation.transform is None and fit.approximation.base.num_components == 1
        if fit.scouts is not None or fit.runaway or (simple and proposals.kl < _CURVED_KL):
            break
        was_good = is_good(search, proposals)
        fit, proposals = _scout(search, fit, proposals)
        if not was_good or is_good(search, proposals):  # else the scouts have news: go round again
            break
    return fit._replace(converged=fit.converged and search.journal.steps_left > 0), proposals


def _scout(search: Search, fit: Fit, proposals: Proposals) -> tuple[Fit, Proposals]:
    if not family_of(fit.approximation.base).is_complete or search.target.dim > growth.MAX_DIM:
        return fit, proposals
    search.journal.announce("scouts")
    scouted = fit._replace(scouts=scout_tails(search, fit.approximation, proposals))
    return (fit, proposals) if scouted.scouts is None else (scouted, assess(search, scouted))


def _upgrade_covariance(search: Search, fit: Fit, proposals: Proposals) -> tuple[Fit, Proposals]:
    """In a middling dimension, go dense if the low-rank fit is far off."""
    base = fit.approximation.base
    if search.options.covariance != "auto" or (fit.converged and proposals.kl < 5):
        return fit, proposals
    if (richer := family_of(base).enrich(base)) is None:
        return fit, proposals
    fit = polish(search, Approximation(richer), steps=60)
    return fit, assess(search, fit)


def _automatic_transform(search: Search, fit: Fit, proposals: Proposals) -> tuple[Fit, Proposals]:
    options, start = search.options, fit.approximation
    automatic = options.transform == "auto" and options.num_components == "auto"
    if (
        not automatic
        or search.target.order != 1
        or not family_of(fit.approximation.base).is_complete
        or start.base.dim < 2
    ):
        return fit, proposals
    if start.transform is None:
        start, at_stake = warping.around_hubs(search, start.base)
        if not at_stake > 0.02:
            return fit, proposals
    warped = warping.fit_transform(search, start, [1.0, 1.0], thorough=False)
    if warped.runaway:
        return warped, proposals
    trial = assess(search, warped)
    if trial.elbo - proposals.elbo > 0.25 * min(proposals.kl, 2.0):
        return warped, trial
    return fit, proposals


def _grow(search: Search, fit: Fit, proposals: Proposals) -> tuple[Fit, Proposals]:
    dim, failures = search.target.dim, 0
    if search.options.num_components != "auto" or dim > growth.MAX_DIM:
        return fit, proposals
    limit = 32 if dim <= 3 else 12
    for _ in range(8):
        present = fit.approximation.base.num_components
        if present >= limit or failures == 2 or is_good(search, proposals, FINE_KL):
            break
        more = min(limit - present, max(3, present // 2))
        start = growth.add_components(search, fit.approximation, proposals, more)
        grown = polish(search, start, "growth", 40)
        if grown.runaway:
            return grown, proposals
        trial = assess(search, grown)
        gain = trial.elbo - proposals.elbo
        failures = 0 if gain > max(0.001, 0.1 * proposals.kl) else failures + 1
        if gain > 0 or is_good(search, trial, FINE_KL):
            fit, proposals = grown._replace(converged=grown.converged or fit.converged), trial
    return fit, proposals
