"""The joint flow: Fisher-Rao for the base mixture, and a gradient flow for its transform."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax

from .arrays import Array, namespace
from .estimators import (
    Potential,
    Rates,
    ValueAndGrad,
    at_every_component,
    estimate,
    whitened_residual,
)
from .maps import Map
from .mixture import Mixture
from .quadrature import Rule
from .step import advance, reweight
from .transforms import Warp


class JointRates(NamedTuple):
    base: Rates
    gradient: tuple[Map, ...]  # of the free energy, in the parameters of the maps
    information: tuple[Map, ...]  # the mean square of that gradient over the nodes


def joint_rates(
    base: Mixture, warp: Warp, potential: Potential, rule: Rule, order: int
) -> JointRates:
    """Both halves of the flow from one evaluation of the energy. `order` is 0 or 1."""
    xp = namespace(base, warp)
    u = base.place(rule.nodes)
    x, log_det = warp.forward(u)
    found = potential(x, order)
    mass = base.weights[:, None] * rule.weights
    if order == 0:
        residual = whitened_residual(base, rule.nodes, ValueAndGrad(found.value - log_det))
        excess = residual.value - (mass * residual.value).sum()
        _, pointwise = warp.pullback(u, -excess[..., None] * _score(base, warp, u), -excess)
    else:
        slope, pointwise = warp.pullback(u, found.gradient, -xp.ones_like(log_det))
        residual = whitened_residual(base, rule.nodes, ValueAndGrad(found.value - log_det, slope))
    return JointRates(
        estimate(rule, residual),
        jax.tree.map(lambda leaf: xp.tensordot(mass, leaf, 2), pointwise),
        jax.tree.map(lambda leaf: xp.tensordot(mass, leaf * leaf, 2), pointwise),
    )


def joint_step(
    base: Mixture, warp: Warp, rates: JointRates, gammas: Sequence[float], step_size: float
) -> tuple[Mixture, Warp]:
    """An explicit step. Dividing by 1 + information keeps it stable in stiff parameters."""
    xp = namespace(base, rates)
    steepest = xp.maximum(
        xp.abs(rates.base.curvature).max((-2, -1)), xp.abs(rates.base.slope).max(-1)
    )
    moved = advance(base, rates.base, step_size / xp.maximum(1.0, steepest))

    def descend(layer: Map, gradient: Map, information: Map, gamma: float) -> Map:
        rate = step_size * gamma
        return jax.tree.map(lambda p, g, i: p - rate * g / (1 + i), layer, gradient, information)

    maps = tuple(map(descend, warp.maps, rates.gradient, rates.information, gammas))
    return reweight(moved, rates.base.value, step_size), warp._replace(maps=maps)


def _score(base: Mixture, warp: Warp, u: Array) -> Array:
    """The gradient of log q at F(u), from which a map is fitted without the model's gradient."""
    xp = namespace(base, warp)
    zero = xp.zeros(u.shape[:-1])
    base_score = at_every_component(lambda v: base.log_prob_and_derivatives(v, 1)[1], u)
    pulled = base_score + warp.pullback(u, 0 * u, zero - 1, parameters=False)[0]
    rows = [warp.pullback(u, 0 * u + unit, zero, parameters=False)[0] for unit in xp.eye(base.dim)]
    return xp.linalg.solve(xp.stack(rows, axis=-1), pulled[..., None])[..., 0]
