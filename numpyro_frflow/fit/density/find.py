"""Find a density: a first fit, and then whatever its weights ask for."""

from __future__ import annotations

import functools
from dataclasses import replace

from ...flow.approximation import Approximation
from ...importance import gate
from ...importance.assessment import NESTED_EFFICIENCY, is_good
from ...importance.closeness import measure_closeness
from ...mcmc.budget import MAX_DENSE_DIM
from ...mcmc.run import start_compiling
from ..fitted import AssessedFit, Fit
from .first_fit import first_fit
from .flat_vector import with_scales_apart
from .improvement import improve
from .nested.choice import (
    has_scale,
    may_nest,
    modes_for_nesting,
    nest,
    nest_after,
    nest_again,
    nests_at_once,
    resumed,
)
from .nested.prospects import LeftToChains
from .newton import by_newton
from .search import Search

_ELBO_MARGIN = 0.2  # nats that a nested fit may lose, since its hubs are made to cover the tails
_FUNNEL_KL = 0.15  # of a Gaussian; a skewed scale alone gives less


def find_density(search: Search, warm: Approximation | Fit | None = None) -> AssessedFit:
    """`warm` is as in `first_fit`. Raises `ModelError` if no density has a finite free energy."""
    if (fit := by_newton(search, warm)) is not None:
        closeness = measure_closeness(search.target, fit.approximation.base, search.rng)
        proposals, bound = closeness
        if closeness.needs_no_weights and search.options.correction != "importance":
            return AssessedFit(fit, search.target, proposals, bound)
        if proposals.kl < _FUNNEL_KL:
            warm = fit.approximation
    search = search._replace(target=with_scales_apart(search))
    if nests_at_once(search, warm):
        return _nested_or_plain(search, resumed(warm))
    first = first_fit(search, warm)
    return _plain_or_nested(search._replace(target=first.target), first)


def _nested_or_plain(search: Search, last: Approximation | None) -> AssessedFit:
    """From the `last` nested fit if that still does. The plain fit takes the same modes."""
    modes = None
    try:
        if last is not None and (nested := nest_again(search, last)) is not None:
            return nested
        search, modes = modes_for_nesting(search)
        if (nested := nest(search, modes)) is not None:
            return nested
    except LeftToChains:
        start_compiling(search.target)
        if search.target.dim > MAX_DENSE_DIM:  # the chains would make no use of a dense fit
            search = search._replace(options=replace(search.options, covariance="low_rank"))
    return improve(search, first_fit(search, None, modes))


def _plain_or_nested(search: Search, first: AssessedFit) -> AssessedFit:
    """Each is worked out only if it is needed."""
    nested = functools.cache(lambda: nest_after(search, first.fit))

    # Neither a transform nor growth follows a neck as nesting does.
    is_hierarchy = _may_still_nest(search, first.fit) and has_scale(search.target)
    other = nested() if is_hierarchy and first.proposals.kl > _FUNNEL_KL else None
    if other and (other.proposals.efficiency > NESTED_EFFICIENCY or _has_two_scales(other)):
        return other
    plain = improve(search, first)
    other = nested() if _may_still_nest(search, plain.fit) and _falls_short(search, plain) else None
    if other is None:
        return plain
    is_as_close = other.proposals.elbo > plain.proposals.elbo - _ELBO_MARGIN
    return other if is_as_close or _has_two_scales(other) else plain


def _has_two_scales(nested: AssessedFit) -> bool:
    """Whether a scale has a second mode, which a plain fit would miss."""
    return nested.fit.findings.scale_modes is not None


def _may_still_nest(search: Search, fit: Fit) -> bool:
    """Whether the options allow it, steps are left, and nothing is amiss that it would hide."""
    is_sound = fit.is_usable and fit.findings.nan_gradients is None
    return may_nest(search) and is_sound and search.journal.steps_left > 0


def _falls_short(search: Search, assessed: AssessedFit) -> bool:
    """Whether the fit is too poor for the correction that is to follow."""
    proposals, unreached = assessed.proposals, assessed.fit.findings.unreached
    if search.options.correction is None:
        return unreached is not None or not is_good(proposals, search.options)
    return not gate.passes(proposals, unreached, search.options)
