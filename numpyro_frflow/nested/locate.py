"""Move a Gaussian to the hubs' mass. Their energy is the free energy of the field at each knot.

It has no cheap gradient, so the steps take the Stein form: a projection of its values on the
Hermite polynomials up to degree two, here on the fewest nodes that determine it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..fit.context import Fit, Search
from ..fit.descent import has_run_away
from ..flow.approximation import Approximation
from ..flow.arrays import take
from ..flow.mixture import Mixture
from .design_points import Knots
from .field import FieldFlow
from .interpolation import Interpolation

# The first knots lie so many conditional sds out, times the root of the field's size, which
# changes the field's sds by about a fifth; but no further than a log scale can bear.
_FIRST_SPREAD, _MAX_FIRST_SPREAD = 0.2, 0.4
_MAX_ROUNDS = 30
_REACH = 3.0  # of a step, in units of the knots' spread
_NARROWING, _WIDENING = 0.15, 2.0  # of that spread, at most, in a round
_SETBACK, _RETREAT = 1.0, 0.5  # after a step that loses so many nats, this share of the spread
_MAX_RETREATS = 5  # in a row, after which it is the field's flow that fails
_NEAR = 3.0  # sds of the hubs, within which the knots must lie for the quadratic to hold
_ROUGHNESS, _MIN_TOLERANCE = 0.01, 0.2  # of a knot: a share of their differences, and nats


def locate(
    search: Search, flow: FieldFlow, first: Knots, sds: np.ndarray, check: Callable[[Knots], None]
) -> tuple[Interpolation, Fit]:
    """From one knot, and the hubs' conditional sds. It has converged if the Gaussian stays.

    `check` is shown the best knot after each round.
    """
    reach = np.minimum(_FIRST_SPREAD * math.sqrt(flow.nodes.shape[1]) * sds, _MAX_FIRST_SPREAD)
    spread = Mixture.even(first.gaussians.hubs, np.diag(np.maximum(sds, reach)))
    current, span = Interpolation.of(flow, first, spread), (np.maximum(reach / sds, 1) ** 2).mean()
    fit = Fit(Approximation(spread, current.nesting), first.negative_elbo[0], False)
    retreats = 0
    for _ in range(min(_MAX_ROUNDS, search.journal.steps_left)):
        nodes, tolerance = _nodes(spread.dim, search.rng), max(_MIN_TOLERANCE, _ROUGHNESS * span)
        current, fresh = current.extended(flow, spread.place(nodes)[0], spread, tolerance)
        values, knots = fresh.negative_elbo, current.knots
        best = take(knots, [knots.negative_elbo.argmin()])
        check(best)
        if np.isfinite(values).all() and values.min() < fit.negative_elbo + _SETBACK + tolerance:
            hubs, spread, span, has_stayed = _step(spread, *_quadratic(nodes, values))
            retreats = 0
        else:
            hubs = spread = Mixture.even(best.gaussians.hubs, spread.roots.scaled(_RETREAT))
            span, has_stayed, retreats = _RETREAT**2 * span, False, retreats + 1
        level = knots.negative_elbo.min()
        fit = Fit(Approximation(hubs, current.nesting), level, has_stayed, bool(has_run_away(hubs)))
        search.journal.record("hubs", level, fit.approximation)
        if fit.converged or fit.runaway or retreats == _MAX_RETREATS:
            break
    return current, fit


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
    spread: Mixture, slope: np.ndarray, curvature: np.ndarray
) -> tuple[Mixture, Mixture, float, bool]:
    """The hubs' Gaussian, the next spread, the nats across that, and whether it has stayed."""
    curvatures, axes = np.linalg.eigh(curvature)
    is_spanned = np.abs(curvatures).min() > _WIDENING**-2
    slope, curvatures = slope @ axes, np.maximum(np.abs(curvatures), _WIDENING**-2)
    dampings = np.r_[0, np.linalg.norm(slope) / _REACH * np.geomspace(1e-3, 1, 30)]  # Levenberg's
    moves = -slope / (curvatures + dampings[:, None])
    move = moves[np.argmax(np.linalg.norm(moves, axis=1) <= _REACH)]
    is_near = curvatures.max() < _NEAR**2 and np.linalg.norm(move) < _REACH / 2
    has_stayed = is_near and is_spanned and slope**2 @ (1 / curvatures) < spread.dim

    sds = curvatures**-0.5
    widths = np.clip(np.maximum(sds, np.abs(move)), _NARROWING, _WIDENING)
    mean, frame = spread.place((axes @ move)[None])[0], spread.roots.dense().matrix[0] @ axes
    hubs, spread = (Mixture.even(mean, frame * own) for own in (sds, widths))
    return hubs, spread, float((widths**2 * curvatures).mean()), bool(has_stayed)
