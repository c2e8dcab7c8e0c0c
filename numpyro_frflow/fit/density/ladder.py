"""What is added to the first fit while its importance weights ask for more."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import take
from ...importance.assessment import (
    FINE_KL,
    GOOD_KL,
    MIN_EFFICIENCY,
    extend,
    is_enough,
    is_good,
    pilot,
)
from ...importance.proposals import Proposals
from ..families import family_of
from ..fitted import Fit
from . import growth, warping
from .hubs import around_hubs
from .polishing import polish
from .scouts import scout_tails
from .search import Search

_WORTH_EXTENDING = 0.2  # below it, a better density is cheaper than more proposals
_ONLY_A_TAIL = 0.3  # an efficiency above which the bulk is right
# A Gaussian further off than this may stop short of a bend. Under a solver, looking is costly.
_CURVED_KL, _CURVED_KL_WITH_SOLVER = 0.015, 0.3
_CLIMBS = 2  # the second one uses what the scouts have found

_FAR_OFF_KL = 5.0  # nats, at which no weights help and moves are slow
_TOO_SKEWED = 1.0  # nats, which would leave even a dense fit's weights under 14% efficient
_SKEWNESS_PAIRS = 16  # of nodes
_ENRICHED_STEPS = 60  # it starts near its end

_MIN_AT_STAKE = 0.02  # nats; less is noise in the hubs' scores
_MIN_TRANSFORM_GAIN, _KL_CAP = 0.25, 2.0  # a share of the KL, of which a large value is unsure

_MAX_COMPONENTS, _MAX_COMPONENTS_IF_SMALL, _SMALL_DIM = 12, 32, 3  # a step costs their square
_GROWTH_ROUNDS, _GROWTH_STEPS = 8, 40  # the next round carries on where one has stopped
_MIN_GAIN, _MIN_GAIN_SHARE = 0.001, 0.1  # in nats and of the KL, or a round has failed
_MAX_FAILURES = 2  # in a row, since one may be bad luck in placing components


class Assessed(NamedTuple):
    """A fit, with the importance sample that judged it."""

    fit: Fit
    proposals: Proposals


# Returns something better, or what it was given if it does not apply or did not help.
Rung = Callable[[Search, Assessed], Assessed]


def enrich_family(search: Search, current: Assessed) -> Assessed:
    """Move to a larger family of covariance if the fit is far off."""
    fit, proposals = current
    if search.options.covariance != "auto" or (fit.converged and proposals.kl < _FAR_OFF_KL):
        return current
    richer = family_of(fit.approximation.base).enrich(fit.approximation.base)
    has_chains = search.options.may_run_chains(search.target.order)
    if richer is None or (has_chains and _skewness(search, fit) > _TOO_SKEWED):
        return current
    return _assess(search, polish(search, Approximation(richer), steps=_ENRICHED_STEPS))


def add_transform(search: Search, current: Assessed) -> Assessed:
    """Let a few hubs scale and bend the other coordinates, as in a funnel."""
    options, start = search.options, current.fit.approximation
    is_free = options.transform == options.num_components == "auto"
    is_possible = search.target.order == 1 and family_of(start.base).is_complete
    if not (is_free and is_possible and start.base.dim > 1):
        return current
    search.journal.announce("transform")
    if start.transform is None:
        start, at_stake = around_hubs(search.target, start.base, search.rng)
        if not at_stake > _MIN_AT_STAKE:
            return current
    warped = warping.fit_transform(search, start, [1.0, 1.0], thorough=False)
    if warped.runaway:
        return current._replace(fit=warped)
    trial = _assess(search, warped)
    gain = trial.proposals.elbo - current.proposals.elbo
    return trial if gain > _MIN_TRANSFORM_GAIN * min(current.proposals.kl, _KL_CAP) else current


def add_components(search: Search, current: Assessed) -> Assessed:
    """Grow the mixture where it misses mass, for as long as that pays."""
    dim, options, failures = search.target.dim, search.options, 0
    if options.num_components != "auto" or dim > growth.MAX_DIM:
        return current
    limit = _MAX_COMPONENTS_IF_SMALL if dim <= _SMALL_DIM else _MAX_COMPONENTS
    for _ in range(_GROWTH_ROUNDS):
        fit, proposals = current
        present = fit.approximation.base.num_components
        if present >= limit or failures == _MAX_FAILURES or is_good(proposals, options, FINE_KL):
            break
        more = min(limit - present, max(growth.MIN_NEW, present // 2))
        start = growth.grown(fit.approximation, proposals, more, search.rng, is_narrow=failures > 0)
        grown = polish(search, start, "growth", _GROWTH_STEPS)
        if grown.runaway:
            return current._replace(fit=grown)
        trial = _assess(search, grown._replace(converged=grown.converged or fit.converged))
        gain = trial.proposals.elbo - proposals.elbo
        failures = 0 if gain > max(_MIN_GAIN, _MIN_GAIN_SHARE * proposals.kl) else failures + 1
        if gain > 0 or is_good(trial.proposals, options, FINE_KL):
            current = trial
    return current


RUNGS: tuple[Rung, ...] = (enrich_family, add_transform, add_components)


def climb(search: Search, fit: Fit, first: Proposals) -> Assessed:
    """From a fit and its pilot, try each rung until it is good. Scouts then check its tails."""
    options = search.options
    if not fit.is_usable:
        return Assessed(fit, first)
    current = _extended(search, fit, first)
    if current.proposals.efficiency > _ONLY_A_TAIL and not is_enough(current.proposals, options):
        current = _add_scouts(search, current, may_bend=True)
    for _ in range(_CLIMBS):
        for rung in RUNGS:
            can_go_on = not current.fit.runaway and search.journal.steps_left > 0
            is_mixture = current.fit.approximation.base.num_components > 1
            if can_go_on and not is_good(
                current.proposals, options, FINE_KL if is_mixture else GOOD_KL
            ):
                current = rung(search, current)
        is_final = current.fit.scouts is not None or current.fit.runaway
        if is_final or _needs_no_scouts(search, current):
            break
        was_good = is_good(current.proposals, options)
        current = _add_scouts(search, current, _may_bend(search, current))
        has_news = was_good and not is_good(current.proposals, options)
        if not has_news:
            break
    converged = current.fit.converged and search.journal.steps_left > 0
    return current._replace(fit=current.fit._replace(converged=converged))


def _needs_no_scouts(search: Search, current: Assessed) -> bool:
    """Chains will give the draws, and go into the tails by themselves."""
    is_large = search.target.dim > growth.MAX_DIM
    has_chains = search.options.may_run_chains(search.target.order)
    return has_chains and is_large and current.proposals.efficiency <= MIN_EFFICIENCY


def _skewness(search: Search, fit: Fit) -> float:
    """The KL that no covariance removes, if it comes from a cubic term in the energy.

    That term is the even part of the gradient, whose mean square is six times the KL.
    """
    gaussian = take(fit.approximation.base.heaviest(), 0)
    noise = search.rng.standard_normal((_SKEWNESS_PAIRS, gaussian.dim))
    gradients = search.target(gaussian.place(np.stack([noise, -noise])), 1).gradient
    assert gradients is not None
    even = gradients.mean(0)
    return float(gaussian.roots.apply_transpose(even).var(0, ddof=1).sum() / 6)


def _may_bend(search: Search, current: Assessed) -> bool:
    fit, proposals = current
    is_gaussian = fit.approximation.transform is None and fit.approximation.base.num_components == 1
    bound = _CURVED_KL_WITH_SOLVER if search.target.has_solver else _CURVED_KL
    return not (is_gaussian and proposals.kl < bound)


def _add_scouts(search: Search, current: Assessed, may_bend: bool) -> Assessed:
    (fit, proposals), dim = current, search.target.dim
    search.journal.announce("scouts")
    may_bend = may_bend and family_of(fit.approximation.base).is_complete and dim <= growth.MAX_DIM
    scouts = scout_tails(search, fit.approximation, proposals, may_bend)
    return current if scouts is None else _assess(search, fit._replace(scouts=scouts))


def _assess(search: Search, fit: Fit) -> Assessed:
    search.journal.announce("importance")
    return _extended(search, fit, pilot(search.target, fit, search.rng))


def _extended(search: Search, fit: Fit, first: Proposals) -> Assessed:
    target, options, rng, journal = search
    journal.announce("importance")
    return Assessed(fit, extend(target, fit, first, options, _WORTH_EXTENDING, rng))
