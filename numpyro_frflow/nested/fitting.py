"""From starts to a nested density, if one suits the model and can repay its cost.

Unasked, it is only a candidate. It has its own random numbers, so that if it is declined or leaves
any doubt, the fit is the one that it would have been anyway.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import costs
from ..families.family import Scheme
from ..fit.context import AssessedFit, Context, Fit, assess
from ..fit.hyperparameters import SMALL_SITE
from ..fit.modes.search import Modes, find_modes
from ..fit.modes.starts import Starts, screen
from ..flow.approximation import Approximation
from ..flow.arrays import Array, concatenate, take
from ..flow.estimators import ValueAndGrad
from ..mcmc.budget import MAX_DENSE_DIM, usual_cost
from ..target import EvaluationCounter, Target
from .design_points import (
    STEPS_FROM_A_GUESS,
    TOLERANCE,
    UNCONVERGED,
    DesignPoints,
    converge_field,
    field_at,
    with_field,
)
from .explore import MAX_LOST_MASS, explore
from .field import FieldFlow, field_flow, steadied
from .locate import locate
from .marginal import field_log_weights
from .modes import with_other_modes
from .scan import scan
from .shelves import is_shelf, with_shelves
from .sparse.elimination import TooDense
from .sparse.graphs import undirected
from .sparse.precision import MAX_DENSE_BLOCK, Pattern
from .split import Bounds, split

LARGE_DIM = 32  # above it, the dense starts and their growth cost more than a whole nested fit
_MIN_FIELD = 3  # coordinates in one site; fewer are well served by a mixture
_FEW_HYPERPARAMETERS = 5  # their design points take about a second
_MAX_DENSE_FIELD = 128  # gradients for a Hessian, of which a fit takes some hundreds

# Far from the mass some couplings drown in others. So the split is made again, where the field
# has flowed to, if that was over so many nats away for each coordinate.
_MAX_SPLITS, _FAR = 4, 1.0

_DRAWS = 64  # give the variance of the log weights to a fifth
# Of what the dense block adds to that, which is a third for fixed effects and several for a product
# of latents; or of all of it, if the design points are costly.
_MAX_VARIANCE = 1.0


_RUNS_FOR_A_SHELF = 10.0  # ample for a dense block of 150 coordinates, and still no hang


class Limits(NamedTuple):
    """When a nested fit is given up."""

    bounds: Bounds
    usual_runs: float = math.inf  # of the chains, which it may cost until it has found a shelf
    may_decline: bool = False  # if the chains are likely to be quicker


class _OverBudget(Exception):
    pass


def may_nest(context: Context) -> bool:
    """Whether the options and the sites allow a nested fit that was not asked for."""
    return context.options.may_nest and _looks_hierarchical(context.target)


def has_scale(target: Target) -> bool:
    """Whether a small site has a bounded support, or one that is unknown."""
    small = [site for site in target.sites if site.size <= SMALL_SITE]
    return any(site.is_constrained or target.is_bare for site in small)


def modes_for_nesting(context: Context) -> tuple[Context, Modes]:
    """The context with its angles centred, and the modes that diagonal Gaussians flow to."""
    if (periodic := context.target.periodic).any():
        rough = find_modes(_sparse(context), is_thorough=False)
        context = context.on_target_with(centres=rough.ends.outcome.mixture.means[0, 0, periodic])
    return context, find_modes(_sparse(context))


def nest(context: Context, modes: Modes) -> AssessedFit | None:
    """A nested fit from the best of those modes, or None. Unasked, it may raise `LeftToChains`."""
    fit = _nest(context, modes.leaders.as_starts())
    return None if fit is None else assess(context, fit.noting(more_modes=modes.unfinished))


def nest_again(context: Context, last: Approximation) -> AssessedFit | None:
    """A nested fit from the last one, or None if new starts lead to a mode that it lacks."""
    start = Starts.of(last.mixture.heaviest())
    context = context.on_target_with(centres=start.means[0, context.target.periodic])
    found = _nest(context, concatenate([start, screen(context, stage=None)]))
    if found is None or found.findings.second_mode is not None:
        return None
    return assess(context, found)


def nest_after(context: Context, poor: Fit) -> AssessedFit | None:
    """A nested fit from the components of a plain fit that has proved too poor, or None.

    They may be modes, or only parts of a funnel.
    """
    try:
        fit = _on_trial(context, Starts.of(poor.approximation.base), _if_it_pays(context))
    except LeftToChains:
        return None
    return None if fit is None else assess(context, fit.noting(more_modes=poor.findings.more_modes))


def nest_for_a_shelf(context: Context) -> AssessedFit | None:
    """A nested fit that is tried however dense or skewed its field, or None."""
    context, modes = modes_for_nesting(context)
    bounds = Bounds(MAX_DENSE_BLOCK, context.target.dim)
    fit = _on_trial(context, modes.leaders.as_starts(), Limits(bounds, _RUNS_FOR_A_SHELF))
    return None if fit is None else assess(context, fit.noting(more_modes=modes.unfinished))


def _sparse(context: Context) -> Context:
    return context._replace(options=dataclasses.replace(context.options, covariance="sparse"))


def _nest(context: Context, guesses: Starts) -> Fit | None:
    if context.options.is_sparse:
        return _as_asked(context, guesses)
    return _on_trial(context, guesses, _if_it_pays(context))


def _as_asked(context: Context, guesses: Starts) -> Fit | None:
    try:
        return fit_nested(context, guesses, Limits(Bounds(MAX_DENSE_BLOCK, context.target.dim)))
    except TooDense as error:
        raise ValueError(
            f'covariance="sparse" does not suit the precision of this model: {error}. '
            'Use covariance="auto", without hubs.'
        ) from error


def _on_trial(context: Context, guesses: Starts, limits: Limits) -> Fit | None:
    if not may_nest(context):
        return None
    own = _sparse(context)._replace(rng=context.rng.spawn(1)[0])
    try:
        found = fit_nested(own, guesses, limits)
    except (TooDense, _OverBudget):
        return None
    if found is None:
        return None
    findings = found.findings
    is_whole = findings.second_mode is None and findings.lost_mass <= MAX_LOST_MASS
    is_sound = found.converged and is_whole
    is_kept = is_sound or findings.need_nesting or context.history.steps_left <= 0
    return found if is_kept else None


def _looks_hierarchical(target: Target) -> bool:
    """Whether one site could be a field, and another a hyperparameter.

    A solver rules it out, since design points lie far out, where one may take very long.
    """
    sizes = sorted(site.size for site in target.sites if site.size)
    has_both = len(sizes) > 1 and sizes[0] <= SMALL_SITE and sizes[-1] >= _MIN_FIELD
    return has_both and target.order == 1 and not target.has_solver


def _if_it_pays(context: Context, *, usual_runs: float = 1.0) -> Limits:
    """Those of a trial for speed. A field must be mostly sparse, or else small and under a scale.

    One that is smaller than its hyperparameters would not repay their design points, unless they
    are few.
    """
    target = context.target
    may_be_dense = has_scale(target) or target.dim <= LARGE_DIM
    dense = min(MAX_DENSE_BLOCK, max(target.dim // 2, _MAX_DENSE_FIELD * may_be_dense))
    bounds = Bounds(dense, hyperparameters=max(_FEW_HYPERPARAMETERS, target.dim // 2))
    return Limits(bounds, usual_runs, may_decline=context.options.allows_mcmc)


def _on_a_budget(target: Target, usual_runs: float) -> Target:
    """A copy that raises `_OverBudget` once it has cost so many runs of the chains."""
    budget, counter = usual_runs * usual_cost(target), EvaluationCounter()
    counted = counter.attached_to(target)

    def potential(points: Array, order: int) -> ValueAndGrad:
        if costs.of_nesting(target, counter.gradients, counter.values) > budget:
            raise _OverBudget
        return counted.potential(points, order)

    return dataclasses.replace(target, potential=potential)


def fit_nested(context: Context, guesses: Starts, limits: Limits) -> Fit | None:
    """The nested fit from guesses, best first, or None if the field never converges.

    Raises `TooDense`, `_OverBudget` or `LeftToChains` at its `limits`.
    """
    if not len(guesses.hits):
        return None
    best, others = take(guesses, 0), take(guesses, slice(1, None))
    target = context.target
    context = context._replace(target=_on_a_budget(target, limits.usual_runs))
    check = partial(check_prospects, context) if limits.may_decline else lambda *_: None
    context.history.announce("hubs")
    if (found := _first_design_point(context, best, limits.bounds, check)) is None:
        return None
    flow, first = found
    sds = best.sds[flow.structure.hyperparameters]
    interpolation, fit = locate(context, flow, first, sds, partial(check, flow))
    scheme = Scheme("gradient", "mirrored stratified nodes", len(flow.nodes))
    if not fit.converged:
        return fit._replace(scheme=scheme)
    context.history.announce("knots")
    peak = fit.approximation.base
    fit, interpolation = explore(context, flow, interpolation, fit)
    rays = scan(target, flow._replace(potential=target), interpolation, peak)
    if any(map(is_shelf, rays)):  # chains would seldom reach it, so no cost is too high
        context, flow = context._replace(target=target), flow._replace(potential=target)
    fit, interpolation = with_shelves(context, flow, fit, interpolation, rays)
    if fit.findings.open_shelf is None:
        ends = field_at(flow.structure, others)
        fit = with_other_modes(context, flow, fit, interpolation, rays, ends, sds)
    return fit._replace(scheme=scheme)


def _first_design_point(
    context: Context,
    guess: Starts,
    bounds: Bounds,
    check: Callable[[FieldFlow, DesignPoints], None],
) -> tuple[FieldFlow, DesignPoints] | None:
    """The field's flow, and its end at the hyperparameters of the guess."""
    for _ in range(_MAX_SPLITS):
        flow = field_flow(context, split(context, guess, bounds))
        first = converge_field(flow, field_at(flow.structure, guess), TOLERANCE, STEPS_FROM_A_GUESS)
        if not np.isfinite(first.negative_elbo + first.decrement).all():
            return None
        check(flow, first)
        if first.error[0] < _FAR * context.target.dim and first.decrement[0] < UNCONVERGED:
            if (steady := steadied(context, flow, first.gaussians)) is flow:
                return flow, first
            return steady, converge_field(steady, first.gaussians, TOLERANCE, STEPS_FROM_A_GUESS)
        guess = with_field(flow.structure, guess, first.gaussians)
    return None


class LeftToChains(Exception):
    """The posterior is too far from Gaussian for weights, and the chains will be quickest."""


def check_prospects(
    context: Context, flow: FieldFlow, best: DesignPoints, *, few: int = 3, costly_work: float = 1e5
) -> None:
    """Raise `LeftToChains` if the field is far from Gaussian, and split HMC would be slow.

    It soon mends the skew of many small groups, but not a dense block that bends them all at once.
    With more than a `few` hyperparameters and `costly_work` for a point, even the groups' skew is
    quicker by plain HMC. A graph is given far more room, since that has no sparse metric.
    """
    structure, pattern = flow.structure, flow.structure.pattern
    log_weights = partial(field_log_weights, context.target, structure, best.gaussians)
    noise = context.rng.standard_normal((_DRAWS, len(structure.field)))
    unmended, is_graph = log_weights(noise), _is_a_graph(pattern)
    if is_graph or len(pattern.hyperparameters) <= few or context.target.work < costly_work:
        unmended -= log_weights(noise * np.isin(structure.field, pattern.sparse))
    if not unmended.var() < _MAX_VARIANCE * (structure.dim if is_graph else 1):
        raise LeftToChains


def _is_a_graph(pattern: Pattern) -> bool:
    """Whether more coordinates hang together than a dense metric could hold."""
    _, labels = connected_components(undirected(pattern.edges, len(pattern.sparse)))
    return bool((np.bincount(labels) > MAX_DENSE_DIM).any())
