"""Fit a hierarchy as a mixture over its hyperparameters, times a Gaussian field given those.

No Gaussian follows a funnel, in which the spread of many effects depends on a few scales. But given
the scales the effects are nearly Gaussian, with a sparse precision. So the field is fitted at some
values of the scales and interpolated between them, as in INLA (Rue, Martino and Chopin, 2009), with
the Fisher-Rao flow in place of Laplace's approximation. The steps, each with its module, are:

1. `split` the coordinates into hyperparameters and a field.
2. `locate` the hyperparameters' mass with one Gaussian.
3. `explore` that mass with a mixture, until design points confirm the interpolation.
4. `scan` far along each scale, and take in any `shelves` and further `modes`.
"""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import costs
from ..families.family import Scheme
from ..fit.context import Context, Fit
from ..fit.modes.search import Modes, find_modes
from ..fit.modes.starts import Starts
from ..flow.arrays import Array, take
from ..flow.estimators import ValueAndGrad
from ..mcmc.budget import usual_cost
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
from .explore import explore
from .field import FieldFlow, field_flow, steadied
from .locate import locate
from .modes import with_other_modes
from .prospects import is_too_skewed
from .scan import scan
from .shelves import is_shelf, with_shelves
from .sparse.elimination import TooDense
from .sparse.precision import MAX_DENSE_BLOCK
from .split import Bounds, split

# Far from the mass some couplings drown in others. So the split is made again, where the field
# has flowed to, if that was over so many nats away for each coordinate.
_MAX_SPLITS, _FAR = 4, 1.0


class Limits(NamedTuple):
    """When a nested fit is given up. By default, only where it cannot be made."""

    bounds: Bounds | None = None
    usual_runs: float = math.inf  # of the chains, which it may cost until it has found a shelf
    declines_skew: bool = False  # chains may follow, and are quicker on a skewed field


class Obstacle(enum.Enum):
    """Why there is no nested fit."""

    NO_FIELD = enum.auto()  # its flow never converged
    TOO_DENSE = enum.auto()
    TOO_SKEWED = enum.auto()
    OVER_BUDGET = enum.auto()


class Nested(NamedTuple):
    """A nested fit, or else what stood in its way."""

    fit: Fit | None = None
    obstacle: Obstacle | None = None
    detail: str = ""  # of a precision that is too dense, as a clause


class _OverBudget(Exception):
    """It unwinds a step from the evaluation at which the budget ends, and stays in this module."""


def as_sparse(context: Context) -> Context:
    """The context in which starts are diagonal Gaussians, as a nested fit wants them."""
    return context._replace(options=dataclasses.replace(context.options, covariance="sparse"))


def modes_for_nesting(context: Context) -> tuple[Context, Modes]:
    """The context with its angles centred, and the modes that diagonal Gaussians flow to."""
    if (periodic := context.target.periodic).any():
        rough = find_modes(as_sparse(context), is_thorough=False)
        context = context.on_target_with(centres=rough.ends.outcome.mixture.means[0, 0, periodic])
    return context, find_modes(as_sparse(context))


def fit_nested(context: Context, guesses: Starts, limits: Limits) -> Nested:
    """The nested fit from the first of the guesses. The others may show further modes."""
    if not len(guesses.hits):
        return Nested(obstacle=Obstacle.NO_FIELD)
    try:
        return _by_steps(context, take(guesses, 0), take(guesses, slice(1, None)), limits)
    except TooDense as error:
        return Nested(obstacle=Obstacle.TOO_DENSE, detail=str(error))
    except _OverBudget:
        return Nested(obstacle=Obstacle.OVER_BUDGET)


def _by_steps(context: Context, best: Starts, others: Starts, limits: Limits) -> Nested:
    target = context.target
    context = context._replace(target=_on_a_budget(target, limits.usual_runs))

    def is_skewed(flow: FieldFlow, point: DesignPoints) -> bool:
        return limits.declines_skew and is_too_skewed(context, flow, point)

    context.history.announce("hubs")
    bounds = limits.bounds or Bounds(MAX_DENSE_BLOCK, target.dim)
    if isinstance(found := _first_design_point(context, best, bounds, is_skewed), Obstacle):
        return Nested(obstacle=found)
    flow, first = found
    sds = best.sds[flow.structure.hyperparameters]
    interpolation, fit, has_given_up = locate(context, flow, first, sds, partial(is_skewed, flow))
    if has_given_up:
        return Nested(obstacle=Obstacle.TOO_SKEWED)
    scheme = Scheme("gradient", "mirrored stratified nodes", len(flow.nodes))
    if not fit.converged:
        return Nested(fit._replace(scheme=scheme))

    context.history.announce("knots")
    peak = fit.approximation.base
    fit, interpolation = explore(context, flow, interpolation, fit)
    unbounded = context._replace(target=target), flow._replace(potential=target)
    rays = scan(*unbounded, interpolation, peak)
    if any(map(is_shelf, rays)):  # chains would seldom reach it, so no cost is too high
        context, flow = unbounded
    fit, interpolation = with_shelves(context, flow, fit, interpolation, rays)
    if fit.findings.open_shelf is None:
        ends = field_at(flow.structure, others)
        fit = with_other_modes(context, flow, fit, interpolation, rays, ends, sds)
    return Nested(fit._replace(scheme=scheme))


def _first_design_point(
    context: Context,
    guess: Starts,
    bounds: Bounds,
    is_skewed: Callable[[FieldFlow, DesignPoints], bool],
) -> tuple[FieldFlow, DesignPoints] | Obstacle:
    """The field's flow, and its end at the hyperparameters of the guess."""
    for _ in range(_MAX_SPLITS):
        flow = field_flow(context, split(context, guess, bounds))
        first = converge_field(flow, field_at(flow.structure, guess), TOLERANCE, STEPS_FROM_A_GUESS)
        if not np.isfinite(first.negative_elbo + first.decrement).all():
            return Obstacle.NO_FIELD
        if is_skewed(flow, first):
            return Obstacle.TOO_SKEWED
        if first.error[0] < _FAR * context.target.dim and first.decrement[0] < UNCONVERGED:
            if (steady := steadied(context, flow, first.gaussians)) is flow:
                return flow, first
            return steady, converge_field(steady, first.gaussians, TOLERANCE, STEPS_FROM_A_GUESS)
        guess = with_field(flow.structure, guess, first.gaussians)
    return Obstacle.NO_FIELD


def _on_a_budget(target: Target, usual_runs: float) -> Target:
    """A copy that raises `_OverBudget` once it has cost so many runs of the chains."""
    budget, counter = usual_runs * usual_cost(target), EvaluationCounter()
    counted = counter.attached_to(target)

    def potential(points: Array, order: int) -> ValueAndGrad:
        if costs.of_nesting(target, counter.gradients, counter.values) > budget:
            raise _OverBudget
        return counted.potential(points, order)

    return dataclasses.replace(target, potential=potential)
