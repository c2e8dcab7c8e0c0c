"""Tell early whether a nested fit may suit a model, and whether it will repay its cost.

It needs a few hyperparameters, and a field that is sparse and nearly Gaussian given those. On any
other model its design points would take longer than the chains that must follow all the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..fit.context import Context
from ..hierarchy import Hierarchy
from ..mcmc.budget import MAX_DENSE_DIM
from ..target import Target
from .design_points import DesignPoints
from .field import FieldFlow
from .marginal import field_log_weights
from .sparse.graphs import undirected
from .sparse.precision import MAX_DENSE_BLOCK, Pattern
from .split import Bounds

LARGE_DIM = 32  # above it, the dense starts and their growth cost more than a whole nested fit
_MIN_FIELD = 3  # coordinates in one site; fewer are well served by a mixture


class ProspectsTuning(NamedTuple):
    """When a nested fit that was not asked for is given up.

    Attributes:
        max_dense_field: The most coordinates of a dense field. A Hessian takes as many gradients,
            and a fit hundreds of Hessians.
        cheap_hyperparameters: As many as have design points that take about a second, whatever the
            field.
        num_draws: The draws of the field, which give the variance of its log weights to a fifth.
        max_variance: What the dense block may add to that. Fixed effects add a third, and a product
            of latents several.
        few_hyperparameters: The number above which, if the model is costly, all of the variance
            counts.
        costly_work: The work of one point from which it is.
    """

    max_dense_field: int = 128
    cheap_hyperparameters: int = 5
    num_draws: int = 64
    max_variance: float = 1.0
    few_hyperparameters: int = 3
    costly_work: float = 1e5


def may_nest(context: Context) -> bool:
    """Whether the options allow an unasked nested fit, and the sites could be a hierarchy.

    A solver rules it out, since design points lie far out, where one may take very long.
    """
    target = context.target
    sizes = [site.size for site in target.sites if site.size]
    has_field = len(sizes) > 1 and max(sizes) >= _MIN_FIELD
    is_hierarchy = has_field and bool(Hierarchy.of(target.sites).candidates)
    return context.options.may_nest and is_hierarchy and target.order == 1 and not target.has_solver


def has_scale(target: Target) -> bool:
    """Whether a possible hyperparameter has a bounded support, or one that is unknown."""
    candidates = Hierarchy.of(target.sites).candidates
    return any(site.is_constrained or target.is_bare for site in candidates)


def bounds_that_pay(target: Target, tuning: ProspectsTuning) -> Bounds:
    """Those within which a nested fit is quicker than chains.

    The field must be mostly sparse, or else small and under a scale. It must be larger than its
    hyperparameters, unless they are few.
    """
    may_be_dense = has_scale(target) or target.dim <= LARGE_DIM
    dense = min(MAX_DENSE_BLOCK, max(target.dim // 2, tuning.max_dense_field * may_be_dense))
    return Bounds(dense, hyperparameters=max(tuning.cheap_hyperparameters, target.dim // 2))


def is_too_skewed(context: Context, flow: FieldFlow, best: DesignPoints) -> bool:
    """Whether the field at that design point is so far from Gaussian that plain HMC is quicker.

    Split HMC soon mends the skew of many small groups, but not a dense block that bends them all at
    once. A graph is given far more room, since plain HMC has no sparse metric.
    """
    tuning = context.tuning.prospects
    structure, pattern = flow.structure, flow.structure.pattern
    log_weights = partial(field_log_weights, context.target, structure, best.gaussians)
    noise = context.rng.standard_normal((tuning.num_draws, len(structure.field)))
    unmended, is_graph = log_weights(noise), _is_a_graph(pattern)
    has_few = len(pattern.hyperparameters) <= tuning.few_hyperparameters
    if is_graph or has_few or context.target.work < tuning.costly_work:
        unmended -= log_weights(noise * np.isin(structure.field, pattern.sparse))
    return not unmended.var() < tuning.max_variance * (structure.dim if is_graph else 1)


def _is_a_graph(pattern: Pattern) -> bool:
    """Whether more coordinates hang together than a dense metric could hold."""
    _, labels = connected_components(undirected(pattern.edges, len(pattern.sparse)))
    return bool((np.bincount(labels) > MAX_DENSE_DIM).any())
