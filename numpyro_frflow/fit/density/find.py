"""Find a density: a first fit, and then whatever its weights ask for."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import ModelError
from ...flow.approximation import Approximation
from ...flow.sparse.elimination import TooDense
from ...target import Target
from ..fitted import Fit
from ..weights.assessment import pilot
from ..weights.proposals import Proposals
from .first_fit import first_fit
from .ladder import climb
from .nested.find import fit_nested
from .search import Search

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
    if search.options.is_sparse and (nested := _nested_density(search, warm)) is not None:
        return nested
    first = first_fit(search, None if search.options.is_sparse else warm)
    fit, proposals = climb(search._replace(target=first.target), first.fit)
    density = Density(fit, proposals, first.target, first.more_modes, first.nan_gradients)
    if math.isfinite(fit.free_energy) or fit.runaway or search.journal.steps_left <= 0:
        return density
    raise _why_not_finite(density)


def _nested_density(search: Search, warm: Approximation | Fit | None) -> Density | None:
    try:
        found = fit_nested(search, warm if isinstance(warm, Approximation) else None)
    except TooDense as error:
        raise ValueError(
            f'covariance="sparse" does not suit the precision of this model: {error}. '
            'Use covariance="auto", without hubs.'
        ) from error
    if found is None:
        return None
    search.journal.announce("importance")
    proposals = pilot(found.target, found.fit, search.rng)
    return Density(found.fit, proposals, found.target, False, None, found.lost_mass, found.rival)


def _why_not_finite(density: Density) -> Exception:
    target = density.target
    if density.nan_gradients is None:
        return target.no_finite_start(density.fit.approximation.means[0] + _OFF_CENTRE)
    names = ", ".join(f"'{name}'" for name in target.worst_sites(density.nan_gradients))
    return ModelError(
        f"The gradient in site {names} is NaN where the density is finite. Guard the argument "
        'as well as the result of each jnp.where, or use estimator="stein".'
    )
