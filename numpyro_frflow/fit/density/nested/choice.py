"""When to fit by the nested flow.

Unasked, it is only a candidate. It has its own random numbers, so that if it is declined or leaves
any doubt, the fit is the one that it would have been anyway.
"""

from __future__ import annotations

import dataclasses

from ....flow.approximation import Approximation
from ....flow.arrays import Array, concatenate
from ....flow.estimators import Jet
from ....flow.sparse.elimination import TooDense
from ....flow.sparse.precision import MAX_BORDER
from ....options import MAX_AUTO_FULL_DIM
from ....target import Meter, Target
from ...fitted import AssessedFit, Fit, assess
from ...modes.multistart import Modes, find_modes
from ...modes.screening import screen
from ...modes.starts import Starts
from ..search import Search
from .find import fit_nested
from .prospects import LeftToChains
from .shaping import MAX_LOST_MASS
from .split import SMALL_SITE, Bounds

LARGE_DIM = 32  # above it, the dense starts and transforms cost more than a whole nested fit
_MIN_FIELD = 3  # coordinates in one site; fewer are well served by a mixture
_FEW_HUBS = 5  # their knots take about a second
_MAX_DENSE_FIELD = 128  # gradients for a Hessian, of which a fit takes some hundreds
# Trials that come good take up to 50,000, and the chains on such a model take some 100,000.
_TRIAL_GRADIENTS = 80_000


class _OverBudget(Exception):
    pass


def may_nest(search: Search) -> bool:
    """Unasked."""
    return search.options.may_nest and _looks_hierarchical(search.target)


def has_scale(target: Target) -> bool:
    """A small site with a bounded support, or with one that is unknown."""
    small = [site for site in target.sites if site.size <= SMALL_SITE]
    return any(site.is_constrained or target.is_bare for site in small)


def modes_for_nesting(search: Search) -> tuple[Search, Modes]:
    """The search with its angles centred, and the modes that diagonal Gaussians flow to."""
    if (periodic := search.target.periodic).any():
        rough = find_modes(_sparse(search), is_thorough=False)
        search = search.on_target_with(centres=rough.ends.outcome.mixture.means[0, 0, periodic])
    return search, find_modes(_sparse(search))


def nest(search: Search, modes: Modes) -> AssessedFit | None:
    """From the best of those modes. Unasked, it may raise `LeftToChains`."""
    fit = _nest(search, modes.leaders.as_starts())
    return None if fit is None else assess(search, fit.noting(more_modes=modes.doubts))


def nest_again(search: Search, last: Approximation) -> AssessedFit | None:
    """As `nest`, from the last nested fit. None if new starts lead to a mode that it lacks."""
    start = Starts.of(last.mixture.heaviest())
    search = search.on_target_with(centres=start.means[0, search.target.periodic])
    found = _nest(search, concatenate([start, screen(search, stage=None)]))
    return assess(search, found) if found is not None and found.findings.rival is None else None


def nest_after(search: Search, poor: Fit) -> AssessedFit | None:
    """From Gaussians that have proved too poor. They may be modes, or only parts of a funnel."""
    try:
        fit = _on_trial(search, Starts.of(poor.approximation.base))
    except LeftToChains:
        return None
    return None if fit is None else assess(search, fit.noting(more_modes=poor.findings.more_modes))


def _sparse(search: Search) -> Search:
    return search._replace(options=dataclasses.replace(search.options, covariance="sparse"))


def _nest(search: Search, guesses: Starts) -> Fit | None:
    return (_as_asked if search.options.is_sparse else _on_trial)(search, guesses)


def _as_asked(search: Search, guesses: Starts) -> Fit | None:
    try:
        return fit_nested(search, guesses, Bounds(MAX_BORDER, search.target.dim))
    except TooDense as error:
        raise ValueError(
            f'covariance="sparse" does not suit the precision of this model: {error}. '
            'Use covariance="auto", without hubs.'
        ) from error


def _on_trial(search: Search, guesses: Starts) -> Fit | None:
    if not may_nest(search):
        return None
    own = _sparse(search)._replace(target=_on_a_budget(search.target), rng=search.rng.spawn(1)[0])
    try:
        found = fit_nested(own, guesses, _bounds(search.target), may_decline=own.options.may_move)
    except (TooDense, _OverBudget):
        return None
    if found is None:
        return None
    findings = found.findings
    is_sound = found.converged and findings.rival is None and findings.lost_mass <= MAX_LOST_MASS
    # The plain fit would not find a second mode of a scale, and so could not warn of it.
    is_kept = is_sound or findings.scale_modes is not None or search.journal.steps_left <= 0
    return found if is_kept else None


def _looks_hierarchical(target: Target) -> bool:
    """It has a site that could be a field, and another that could be a hub.

    A solver rules it out, since knots lie far out, where one may take very long.
    """
    sizes = sorted(site.size for site in target.sites if site.size)
    has_both = len(sizes) > 1 and sizes[0] <= SMALL_SITE and sizes[-1] >= _MIN_FIELD
    return has_both and target.order == 1 and not target.has_solver


def _bounds(target: Target) -> Bounds:
    """A field must be mostly sparse, or else be small and have a scale that may shape it.

    One that is smaller than its hubs would not repay their knots, unless they are few.
    """
    may_be_dense = has_scale(target) or target.dim <= LARGE_DIM
    border = min(MAX_BORDER, max(target.dim // 2, _MAX_DENSE_FIELD * may_be_dense))
    return Bounds(border, hubs=max(_FEW_HUBS, target.dim // 2))


def _on_a_budget(target: Target) -> Target:
    """It raises `_OverBudget` in the end, if a dense Gaussian could serve instead."""
    meter = Meter()
    counted = meter.attached_to(target)

    def energy(points: Array, order: int) -> Jet:
        if meter.gradients > _TRIAL_GRADIENTS and target.dim <= MAX_AUTO_FULL_DIM:
            raise _OverBudget
        return counted.energy(points, order)

    return dataclasses.replace(target, energy=energy)
