"""Move a Gaussian to the hyperparameters' mass.

Their potential is the negative ELBO of the field at each design point. It has no cheap gradient, so
the steps take the Stein form: a projection of its values on the Hermite polynomials up to degree
two, here on the fewest nodes that determine it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fit.context import Context, Fit
from ..fit.descent import has_run_away
from ..flow.approximation import Approximation
from ..flow.arrays import take
from ..flow.mixture import Mixture
from .design_points import DesignPoints
from .field import FieldFlow
from .interpolation import Interpolation


class LocateTuning(NamedTuple):
    """Its trust region, and when it has arrived.

    Attributes:
        first_width: The conditional sds, times the root of the field's size, at which the first
            design points lie. That changes the field's sds by about a fifth.
        max_first_width: The furthest that they lie, as much as a log scale can bear.
        max_rounds: The most steps.
        reach: The longest step, in sds of the design points.
        narrowing: The least factor on those sds in a round.
        widening: The greatest.
        setback: The nats that a step may lose.
        backtracking: The factor on the sds after one that loses more.
        near: The sds of the hyperparameters within which the design points must lie, for the
            quadratic to hold.
        tolerance: The nats of error that a design point may have.
    """

    first_width: float = 0.2
    max_first_width: float = 0.4
    max_rounds: int = 30
    reach: float = 3.0
    narrowing: float = 0.15
    widening: float = 2.0
    setback: float = 1.0
    backtracking: float = 0.5
    near: float = 3.0
    tolerance: float = 0.2


class Located(NamedTuple):
    """How far the search for the hyperparameters' mass has come."""

    interpolation: Interpolation
    fit: Fit  # with one Gaussian for them, which has converged if that stays where it is
    has_given_up: bool = False


def locate(
    context: Context,
    flow: FieldFlow,
    first: DesignPoints,
    sds: np.ndarray,
    gives_up: Callable[[DesignPoints], bool] = lambda _: False,
) -> Located:
    """The Gaussian and the interpolation, from one design point and its conditional sds.

    After each round `gives_up` is asked of the best design point.
    """
    tuning = context.tuning.locate
    width = tuning.first_width * math.sqrt(flow.nodes.shape[1])
    reach = np.minimum(width * sds, tuning.max_first_width)
    design = Mixture.even(first.gaussians.hyperparameters, np.diag(np.maximum(sds, reach)))
    current = Interpolation.of(flow, first, design)
    fit = Fit(Approximation(design, current.nesting), first.negative_elbo[0], converged=False)
    for _ in range(min(tuning.max_rounds, context.history.steps_left)):
        nodes = _nodes(design.dim, context.rng)
        current, fresh = current.extended(flow, design.place(nodes)[0], design, tuning.tolerance)
        values, design_points = fresh.negative_elbo, current.design_points
        best = take(design_points, [design_points.negative_elbo.argmin()])
        if gives_up(best):
            return Located(current, fit, has_given_up=True)
        has_gained = values.min() < fit.negative_elbo + tuning.setback + tuning.tolerance
        if np.isfinite(values).all() and has_gained:
            slope, curvature = _quadratic(nodes, values)
            hyperparameters, design, has_stayed = _step(design, slope, curvature, tuning)
        else:
            hyperparameters = design = Mixture.even(
                best.gaussians.hyperparameters, design.scale_factors.scaled(tuning.backtracking)
            )
            has_stayed = False
        level = design_points.negative_elbo.min()
        approximation = Approximation(hyperparameters, current.nesting)
        fit = Fit(approximation, level, has_stayed, runaway=bool(has_run_away(hyperparameters)))
        context.history.record("hubs", level, fit.approximation)
        if fit.converged or fit.runaway:
            break
    return Located(current, fit)


def _nodes(dim: int, rng: np.random.Generator) -> np.ndarray:
    """The centre, both ends of each axis, and points between some axes for the cross terms."""
    axes = np.eye(dim)
    pairs = rng.permutation(np.transpose(np.triu_indices(dim, 1)))[:dim]
    return np.vstack([np.zeros(dim), axes, -axes, axes[pairs].sum(1) / math.sqrt(2)])


def _quadratic(nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the curvature at the centre. Cross terms that the nodes leave open are zero."""
    dim = nodes.shape[1]
    first, second = np.triu_indices(dim)
    design = np.c_[nodes, nodes[:, first] * nodes[:, second]]
    found, upper = np.linalg.lstsq(design, values - values[0])[0], np.zeros((dim, dim))
    upper[first, second] = found[dim:]
    return found[:dim], upper + upper.T


def _step(
    design: Mixture, slope: np.ndarray, curvature: np.ndarray, tuning: LocateTuning
) -> tuple[Mixture, Mixture, bool]:
    """The new Gaussian, the next design, and whether it has stayed."""
    curvatures, axes = np.linalg.eigh(curvature)
    is_spanned = np.abs(curvatures).min() > tuning.widening**-2
    slope, curvatures = slope @ axes, np.maximum(np.abs(curvatures), tuning.widening**-2)
    most = np.linalg.norm(slope) / tuning.reach
    dampings = np.r_[0, most * np.geomspace(1e-3, 1, 30)]  # Levenberg's
    moves = -slope / (curvatures + dampings[:, None])
    move = moves[np.argmax(np.linalg.norm(moves, axis=1) <= tuning.reach)]
    is_near = curvatures.max() < tuning.near**2 and np.linalg.norm(move) < tuning.reach / 2
    has_stayed = is_near and is_spanned and slope**2 @ (1 / curvatures) < design.dim

    sds = curvatures**-0.5
    widths = np.clip(np.maximum(sds, np.abs(move)), tuning.narrowing, tuning.widening)
    mean = design.place((axes @ move)[None])[0]
    basis = design.scale_factors.dense().matrix[0] @ axes
    hyperparameters, design = (Mixture.even(mean, basis * own) for own in (sds, widths))
    return hyperparameters, design, bool(has_stayed)
