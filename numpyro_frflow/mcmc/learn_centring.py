"""Learn a centring from stored draws and gradients, with no call of the model.

It minimises what the metric minimises: the Fisher divergence of the transformed posterior from a
Gaussian, E |S^(-1/2) y - S^(1/2) g|^2, at the best S. The derivatives are written out, since JAX
would take longer to compile them than they take to run.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from .centring import Centring, Coefficients, Roles
from .metric import Rows, is_tame, midpoint

# The precision of a prior on each coefficient, relative to the data's. That on k's slopes ties
# each effect to the others of its site. The other is slight, since effects with no data are
# centred exactly only at a large k.
_TO_SITE, _TO_ZERO = 0.5, 1e-5
_OWN_PACE = 0.3  # of an effect's own slopes beside its site's, which so find their sign together
_MEMORY = 30  # of L-BFGS, in steps; the valley is long and narrow
_REFUSED = 1e30  # a value from which its line search turns back
# A search from a linear centring that comes good has by then left at most 0.65 of the divergence.
_PROBATION, _MAX_LEFT = 12, 0.85
_DIAGONAL_ITERATIONS = 20  # first, since under a dense S an effect can settle on the wrong sign


def learn_centring(
    start: Centring, draws: Rows, gradients: Rows, is_dense: bool, iterations: int
) -> Centring | None:
    """The centring after that many steps of L-BFGS from `start`, in the units of the draws.

    In many dimensions a search from a linear one is costly, and is None if it begins badly.
    """
    may_give_up = start.is_linear and not is_dense
    if is_dense and start.is_linear:
        start = _minimised(start, draws, gradients, False, _DIAGONAL_ITERATIONS)
    try:
        return _minimised(start, draws, gradients, is_dense, iterations, may_give_up)
    except _Unpromising:
        return None


class _Unpromising(Exception):
    pass


def _minimised(
    start: Centring,
    draws: Rows,
    gradients: Rows,
    is_dense: bool,
    iterations: int,
    may_give_up: bool = False,
) -> Centring:
    start = start.in_units_of(draws)
    standard, gradients = (draws - start.centre) / start.unit, gradients * start.unit
    divergence = fisher_divergence(start.roles, standard, gradients, is_dense)
    shapes = [own.shape for own in start.coefficients]
    edges = np.cumsum([own.size for own in start.coefficients])[:-1]

    def unflatten(flat: np.ndarray) -> Coefficients:
        return Coefficients(*map(np.reshape, np.split(flat, edges), shapes))

    def preconditioned(flat: np.ndarray) -> np.ndarray:
        return flat - (1 - _OWN_PACE) * _flatten(_from_site(start.roles, unflatten(flat)))

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        flat = origin + preconditioned(step)
        own = unflatten(flat)
        value, slopes = divergence(own)
        pull = _TO_ZERO * flat + _TO_SITE * _flatten(_from_site(start.roles, own))
        value += flat @ pull / 2
        if not np.isfinite(value):
            return _REFUSED, np.zeros_like(flat)
        values.append(value)
        if may_give_up and len(values) == _PROBATION and min(values) > _MAX_LEFT * values[0]:
            raise _Unpromising
        return value, preconditioned(_flatten(slopes) + pull)

    origin, values = _flatten(start.coefficients), list[float]()
    limits = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": _MEMORY}
    found = minimize(objective, 0 * origin, jac=True, method="L-BFGS-B", options=limits)
    return start._replace(coefficients=unflatten(origin + preconditioned(found.x)))


def fisher_divergence(
    roles: Roles, draws: Rows, gradients: Rows, is_dense: bool
) -> Callable[[Coefficients], tuple[float, Coefficients]]:
    """The divergence and its gradient, as a function of the coefficients.

    The rows are in the centring's units. S is dense or diagonal.
    """
    dtype = np.float64 if is_dense else np.float32
    draws, gradients = draws.astype(dtype), gradients.astype(dtype)
    parts, in_effects = roles.split(draws), roles.split(gradients).effects
    parents, local_scales, effects = parts

    def divergence(own: Coefficients) -> tuple[float, Coefficients]:
        own = Coefficients(*(each.astype(dtype) for each in own))
        anchor, c, s, shift = given = own.conditional(parts)
        offsets, cc, ss = effects - anchor, c * c, s * s
        slope = own.slope(given, offsets)
        in_k = in_effects * slope + ss / 2
        y = roles.join(draws, offsets / c - shift)
        added = own.to_parents(in_k, in_effects), in_k * own.k_by_local_scale
        g = roles.join(gradients, c * in_effects, added)
        value, by_all_y, by_all_g = _from_gaussian(y - y.mean(0), g - g.mean(0), is_dense)

        # `by_name` is the derivative of the value in `name`.
        by_y, by_g = roles.split(by_all_y).effects, roles.split(by_all_g)
        by_in_k = by_g.parents @ own.k_by_parent + by_g.local_scales * own.k_by_local_scale
        by_slope, by_y_over_c = by_in_k * in_effects, by_y / c
        by_anchor = by_slope * ss / 2 - by_y_over_c
        half = by_slope * cc * s / 2
        bend = own.shift_s * c * (cc / 2 - 1.5 * ss) - s * (own.shift_c * (cc - ss) + offsets)
        by_k = (
            half * bend
            - by_y_over_c * slope
            + ss * c / 2 * (by_in_k * c - by_g.effects * in_effects)
        )
        count = len(own.anchor_by_location)
        by_location = parents[:, :count].T @ by_anchor + by_g.parents[:, :count].T @ in_effects
        return value, Coefficients(
            k=by_k.sum(0),
            k_by_parent=parents.T @ by_k + by_g.parents.T @ in_k,
            k_by_local_scale=_dot(local_scales, by_k) + _dot(by_g.local_scales, in_k),
            anchor=by_anchor.sum(0),
            anchor_by_location=by_location,
            shift_s=_dot(half, c) - _dot(by_y, s),
            shift_c=-_dot(half, s) - _dot(by_y, c),
        )

    return divergence


def _from_gaussian(y: Rows, g: Rows, is_dense: bool) -> tuple[float, Rows, Rows]:
    """E |S^(-1/2) y - S^(1/2) g|^2 of centred rows at the best S, and its derivatives in them."""
    variances = np.sqrt(_dot(y, y) / _dot(g, g))
    if not (is_tame(y, g) and np.isfinite(np.log(variances)).all()):
        return np.inf, y, g
    if is_dense:
        scale = np.sqrt(variances)
        metric = midpoint(y / scale, g * scale)
        by_g = g @ (scale[:, None] * metric * scale) - y
        by_y = -by_g @ (np.linalg.inv(metric) / scale / scale[:, None])
    else:
        by_g = g * variances - y
        by_y = -by_g / variances
    by_y *= 2 / len(y)
    return -float(_dot(by_y, by_g).sum(dtype=float)) / 2, by_y, 2 / len(y) * by_g


def _from_site(roles: Roles, own: Coefficients) -> Coefficients:
    """How far the slopes of each effect's k lie from their mean over its site. The rest is zero.

    That mean is along the longest axis, since each column of a matrix may have its own scale.
    """
    edges = [*itertools.accumulate(stop - start for start, stop in roles.effects)][:-1]

    def within(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        shaped = block.reshape(*block.shape[:-1], *shape)
        mean = shaped.mean(shape.index(max(shape)) - len(shape), keepdims=True)
        return (shaped - mean).reshape(block.shape)

    def deviations(slopes: np.ndarray) -> np.ndarray:
        return np.concatenate([*map(within, np.split(slopes, edges, -1), roles.shapes)], -1)

    return Coefficients(*map(np.zeros_like, own))._replace(
        k_by_parent=deviations(own.k_by_parent), k_by_local_scale=deviations(own.k_by_local_scale)
    )


def _flatten(own: Coefficients) -> np.ndarray:
    return np.concatenate([each.ravel() for each in own], dtype=float)


def _dot(a: Rows, b: Rows) -> np.ndarray:
    return np.einsum("nd,nd->d", a, b)
