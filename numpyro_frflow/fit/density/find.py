"""Find a density: a first fit, and then whatever its weights ask for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ...flow.approximation import Approximation
from ...target import Target
from ..fitted import Fit
from ..weights.assessment import is_good, pilot
from ..weights.proposals import Proposals
from .first_fit import first_fit
from .ladder import climb
from .nested.choice import nest, nest_after, nests_at_once
from .nested.find import NestedFit
from .ridges import is_thin_ridge
from .search import Search

_ELBO_MARGIN = 0.2  # nats that a nested fit may lose, since its hubs are made to cover the tails
_OFF_CENTRE = 1e-3  # the mean of a failed fit may be the one point that is finite


class Density(NamedTuple):
    """A fit, the importance sample that judged it, and the findings of `FirstFit`."""

    fit: Fit
    proposals: Proposals
    target: Target
    more_modes: bool
    nan_gradients: np.ndarray | None
    lost_mass: float = 0.0  # this and the next are as in `NestedFit`
    rival: np.ndarray | None = None


def find_density(search: Search, warm: Approximation | Fit | None = None) -> Density:
    """`warm` is as in `first_fit`. Raises `ModelError` if no density has a finite free energy."""
    nests_first = nests_at_once(search, warm)
    if nests_first and (nested := nest(search, warm)) is not None:
        return _assessed(search, nested)
    first = first_fit(search, None if nests_first else warm)
    search = search._replace(target=first.target)
    fit, proposals = climb(search, first.fit)
    density = Density(fit, proposals, first.target, first.more_modes, first.nan_gradients)
    if not (math.isfinite(fit.free_energy) or fit.runaway or search.journal.steps_left <= 0):
        raise _why_not_finite(density)
    if nests_first or not _falls_short(search, density):
        return density
    if (nested := nest_after(search, first.fit.approximation.base)) is None:
        return density
    other = _assessed(search, nested)
    return other if other.proposals.elbo > proposals.elbo - _ELBO_MARGIN else density


def _assessed(search: Search, nested: NestedFit) -> Density:
    fit, target, lost_mass, rival = nested
    search.journal.announce("importance")
    return Density(fit, pilot(target, fit, search.rng), target, False, None, lost_mass, rival)


def _falls_short(search: Search, density: Density) -> bool:
    """Of what the correction needs; with nothing else amiss, which a nested fit would hide."""
    is_sound = density.fit.is_usable and density.nan_gradients is None
    can_go_on = is_sound and search.journal.steps_left > 0
    is_poor = not is_good(density.proposals, search.options)
    return can_go_on and (is_poor or is_thin_ridge(density.fit.approximation))


def _why_not_finite(density: Density) -> Exception:
    target = density.target
    if density.nan_gradients is None:
        return target.no_finite_start(density.fit.approximation.means[0] + _OFF_CENTRE)
    names = ", ".join(f"'{name}'" for name in target.worst_sites(density.nan_gradients))
    return ModelError(
        f"The gradient in site {names} is NaN where the density is finite. Guard the argument "
        'as well as the result of each jnp.where, or use estimator="stein".'
    )
