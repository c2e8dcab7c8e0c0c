"""Find a density: a first fit, and then whatever its weights ask for."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ...flow.approximation import Approximation
from ...importance import gate
from ...importance.assessment import NESTED_EFFICIENCY, is_good, pilot
from ...importance.closeness import measure_closeness
from ...importance.proposals import Proposals
from ...mcmc.budget import MAX_DENSE_DIM
from ...mcmc.run import start_compiling
from ...target import Target
from ..fitted import Fit
from .first_fit import FirstFit, first_fit
from .flat_vector import with_scales_apart
from .improvement import improve
from .mirages import without_mirages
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
from .nested.find import NestedFit
from .nested.prospects import LeftToChains
from .newton import by_newton
from .search import Search

_ELBO_MARGIN = 0.2  # nats that a nested fit may lose, since its hubs are made to cover the tails
_FUNNEL_KL = 0.15  # of a Gaussian; a skewed scale alone gives less
_OFF_CENTRE = 1e-3  # the mean of a failed fit may be the one point that is finite


class Density(NamedTuple):
    """A fit, the importance sample that judged it, and the findings of `FirstFit`."""

    fit: Fit
    proposals: Proposals
    target: Target
    more_modes: np.ndarray | None
    nan_gradients: np.ndarray | None
    lost_mass: float = 0.0  # this and the next two are as in `NestedFit`
    rival: np.ndarray | None = None
    scale_modes: np.ndarray | None = None
    unreached: np.ndarray | None = None  # as in the gate; a nested fit has knots beyond its mass
    error_bound: float | None = None  # as in `Closeness`, if the fit needs no weights
    left_out: np.ndarray | None = None  # as in `FirstFit`


def find_density(search: Search, warm: Approximation | Fit | None = None) -> Density:
    """`warm` is as in `first_fit`. Raises `ModelError` if no density has a finite free energy."""
    if (fit := by_newton(search, warm)) is not None:
        closeness = measure_closeness(search.target, fit.approximation.base, search.rng)
        proposals, bound = closeness
        if closeness.needs_no_weights and search.options.correction != "importance":
            return Density(fit, proposals, search.target, None, None, error_bound=bound)
        if proposals.kl < _FUNNEL_KL:
            warm = fit.approximation
    search = search._replace(target=with_scales_apart(search))
    if nests_at_once(search, warm):
        return _nested_or_plain(search, resumed(warm))
    first = first_fit(search, warm)
    return _plain_or_nested(search._replace(target=first.target), first)


def _nested_or_plain(search: Search, last: Approximation | None) -> Density:
    """From the `last` nested fit if that still does. The plain fit takes the same modes."""
    modes = None
    try:
        if last is not None and (nested := nest_again(search, last)) is not None:
            return _assessed(search, nested)
        search, modes = modes_for_nesting(search)
        if (nested := nest(search, modes)) is not None:
            return _assessed(search, nested)._replace(more_modes=modes.doubts)
    except LeftToChains:
        start_compiling(search.target)
        if search.target.dim > MAX_DENSE_DIM:  # the chains would make no use of a dense fit
            search = search._replace(options=replace(search.options, covariance="low_rank"))
    first = first_fit(search, None, modes)
    return _improved(search, first, _pilot(search, first.target, first.fit))


def _plain_or_nested(search: Search, first: FirstFit) -> Density:
    """Each is worked out only if it is needed."""
    proposals = _pilot(search, first.target, first.fit)

    @functools.cache
    def nested() -> Density | None:
        found = nest_after(search, first.fit.approximation.base)
        if found is None:
            return None
        return _assessed(search, found)._replace(more_modes=first.more_modes)

    # Neither a transform nor growth follows a neck as nesting does.
    is_hierarchy = may_nest(search) and has_scale(search.target) and _can_go_on(search, first)
    other = nested() if is_hierarchy and proposals.kl > _FUNNEL_KL else None
    if other is not None and (
        other.proposals.efficiency > NESTED_EFFICIENCY or other.scale_modes is not None
    ):
        return other
    plain = _improved(search, first, proposals)
    may_try = may_nest(search) and _can_go_on(search, plain)
    other = nested() if may_try and _falls_short(search, plain) else None
    return plain if other is None else _better(plain, other)


def _improved(search: Search, first: FirstFit, proposals: Proposals) -> Density:
    target = first.target
    if first.fit.is_usable:
        target = without_mirages(target, first.fit.approximation)
    fit, proposals = improve(search._replace(target=target), first.fit, proposals)
    density = Density(
        fit, proposals, target, first.more_modes, first.nan_gradients, left_out=first.left_out
    )
    if fit.is_usable:
        unreached = gate.find_unreached(target, fit.proposal, proposals.log_evidence)
        density = density._replace(unreached=unreached)
    if not (math.isfinite(fit.free_energy) or fit.runaway or search.journal.steps_left <= 0):
        raise _why_not_finite(density)
    return density


def _better(plain: Density, nested: Density) -> Density:
    is_as_close = nested.proposals.elbo > plain.proposals.elbo - _ELBO_MARGIN
    return nested if is_as_close or nested.scale_modes is not None else plain


def _assessed(search: Search, nested: NestedFit) -> Density:
    fit, target, lost_mass, rival, scale_modes = nested
    proposals = _pilot(search, target, fit)
    return Density(fit, proposals, target, None, None, lost_mass, rival, scale_modes)


def _pilot(search: Search, target: Target, fit: Fit) -> Proposals:
    search.journal.announce("importance")
    return pilot(target, fit.proposal, search.rng)


def _can_go_on(search: Search, found: FirstFit | Density) -> bool:
    """With nothing amiss that a nested fit would hide."""
    return found.fit.is_usable and found.nan_gradients is None and search.journal.steps_left > 0


def _falls_short(search: Search, density: Density) -> bool:
    """Of what the correction needs."""
    if search.options.correction is None:
        return density.unreached is not None or not is_good(density.proposals, search.options)
    return not gate.passes(density.proposals, density.unreached, search.options)


def _why_not_finite(density: Density) -> Exception:
    target = density.target
    if density.nan_gradients is None:
        return target.no_finite_start(density.fit.approximation.means[0] + _OFF_CENTRE)
    names = ", ".join(f"'{name}'" for name in target.worst_sites(density.nan_gradients))
    return ModelError(
        f"The gradient in site {names} is NaN where the density is finite. Guard the argument "
        'as well as the result of each jnp.where, or use estimator="stein".'
    )
