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

# The first design points lie so many conditional sds out, times the root of the field's size, which
# changes the field's sds by about a fifth; but no further than a log scale can bear.
_FIRST_WIDTH, _MAX_FIRST_WIDTH = 0.2, 0.4
_MAX_ROUNDS = 30
_REACH = 3.0  # of a step, in sds of the design points
_NARROWING, _WIDENING = 0.15, 2.0  # of those sds, at most, in a round
_SETBACK, _BACKTRACKING = 1.0, 0.5  # after a step that loses so many nats, this share of the sds
_MAX_BACKTRACKS = 5  # in a row, after which it is the field's flow that fails
# Sds of the hyperparameters, within which the design points must lie for the quadratic to hold.
_NEAR = 3.0
_ROUGHNESS, _MIN_TOLERANCE = 0.01, 0.2  # of a design point: a share of their differences, and nats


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
    reach = np.minimum(_FIRST_WIDTH * math.sqrt(flow.nodes.shape[1]) * sds, _MAX_FIRST_WIDTH)
    design = Mixture.even(first.gaussians.hyperparameters, np.diag(np.maximum(sds, reach)))
    current, span = Interpolation.of(flow, first, design), (np.maximum(reach / sds, 1) ** 2).mean()
    fit = Fit(Approximation(design, current.nesting), first.negative_elbo[0], converged=False)
    backtracks = 0
    for _ in range(min(_MAX_ROUNDS, context.history.steps_left)):
        nodes, tolerance = _nodes(design.dim, context.rng), max(_MIN_TOLERANCE, _ROUGHNESS * span)
        current, fresh = current.extended(flow, design.place(nodes)[0], design, tolerance)
        values, design_points = fresh.negative_elbo, current.design_points
        best = take(design_points, [design_points.negative_elbo.argmin()])
        if gives_up(best):
            return Located(current, fit, has_given_up=True)
        if np.isfinite(values).all() and values.min() < fit.negative_elbo + _SETBACK + tolerance:
            hyperparameters, design, span, has_stayed = _step(design, *_quadratic(nodes, values))
            backtracks = 0
        else:
            hyperparameters = design = Mixture.even(
                best.gaussians.hyperparameters, design.scale_factors.scaled(_BACKTRACKING)
            )
            span, has_stayed, backtracks = _BACKTRACKING**2 * span, False, backtracks + 1
        level = design_points.negative_elbo.min()
        approximation = Approximation(hyperparameters, current.nesting)
        fit = Fit(approximation, level, has_stayed, runaway=bool(has_run_away(hyperparameters)))
        context.history.record("hubs", level, fit.approximation)
        if fit.converged or fit.runaway or backtracks == _MAX_BACKTRACKS:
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
    design: Mixture, slope: np.ndarray, curvature: np.ndarray
) -> tuple[Mixture, Mixture, float, bool]:
    """The new Gaussian, the next design, the nats across that, and whether it has stayed."""
    curvatures, axes = np.linalg.eigh(curvature)
    is_spanned = np.abs(curvatures).min() > _WIDENING**-2
    slope, curvatures = slope @ axes, np.maximum(np.abs(curvatures), _WIDENING**-2)
    dampings = np.r_[0, np.linalg.norm(slope) / _REACH * np.geomspace(1e-3, 1, 30)]  # Levenberg's
    moves = -slope / (curvatures + dampings[:, None])
    move = moves[np.argmax(np.linalg.norm(moves, axis=1) <= _REACH)]
    is_near = curvatures.max() < _NEAR**2 and np.linalg.norm(move) < _REACH / 2
    has_stayed = is_near and is_spanned and slope**2 @ (1 / curvatures) < design.dim

    sds = curvatures**-0.5
    widths = np.clip(np.maximum(sds, np.abs(move)), _NARROWING, _WIDENING)
    mean = design.place((axes @ move)[None])[0]
    basis = design.scale_factors.dense().matrix[0] @ axes
    hyperparameters, design = (Mixture.even(mean, basis * own) for own in (sds, widths))
    return hyperparameters, design, float((widths**2 * curvatures).mean()), bool(has_stayed)
