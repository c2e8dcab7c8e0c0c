"""The joint flow: Fisher-Rao for the base mixture, and a gradient flow for its transform."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax

from .arrays import Array, namespace
from .estimators import (
    NaturalGradient,
    Potential,
    ValueAndGrad,
    at_every_component,
    estimate,
    whitened_residual,
)
from .maps import Map
from .mixture import Mixture
from .quadrature import Rule
from .step import advance, reweight
from .transforms import Bijector


class JointGradient(NamedTuple):
    """The gradient of the negative ELBO in the base and in the maps."""

    base: NaturalGradient
    gradient: tuple[Map, ...]  # of the negative ELBO, in the parameters of the maps
    information: tuple[Map, ...]  # the mean square of that gradient over the nodes


def joint_gradient(
    base: Mixture, bijector: Bijector, potential: Potential, rule: Rule, order: int
) -> JointGradient:
    """Both gradients, from one evaluation of the potential. `order` is 0 or 1."""
    xp = namespace(base, bijector)
    u = base.place(rule.nodes)
    x, log_det = bijector.forward(u)
    found = potential(x, order)
    mass = base.weights[:, None] * rule.weights
    if order == 0:
        residual = whitened_residual(base, rule.nodes, ValueAndGrad(found.value - log_det))
        excess = residual.value - (mass * residual.value).sum()
        _, pointwise = bijector.pullback(u, -excess[..., None] * _score(base, bijector, u), -excess)
    else:
        slope, pointwise = bijector.pullback(u, found.gradient, -xp.ones_like(log_det))
        residual = whitened_residual(base, rule.nodes, ValueAndGrad(found.value - log_det, slope))
    return JointGradient(
        estimate(rule, residual),
        jax.tree.map(lambda leaf: xp.tensordot(mass, leaf, 2), pointwise),
        jax.tree.map(lambda leaf: xp.tensordot(mass, leaf * leaf, 2), pointwise),
    )


def joint_step(
    base: Mixture,
    bijector: Bijector,
    natural_gradient: JointGradient,
    gammas: Sequence[float],
    step_size: float,
) -> tuple[Mixture, Bijector]:
    """The base and the bijector after one explicit step.

    Dividing by 1 + information keeps it stable in stiff parameters.
    """
    xp = namespace(base, natural_gradient)
    steepest = xp.maximum(
        xp.abs(natural_gradient.base.curvature).max((-2, -1)),
        xp.abs(natural_gradient.base.slope).max(-1),
    )
    moved = advance(base, natural_gradient.base, step_size / xp.maximum(1.0, steepest))

    def descend(layer: Map, gradient: Map, information: Map, gamma: float) -> Map:
        rate = step_size * gamma
        return jax.tree.map(lambda p, g, i: p - rate * g / (1 + i), layer, gradient, information)

    maps = tuple(
        map(descend, bijector.maps, natural_gradient.gradient, natural_gradient.information, gammas)
    )
    return reweight(moved, natural_gradient.base.value, step_size), bijector._replace(maps=maps)


def _score(base: Mixture, bijector: Bijector, u: Array) -> Array:
    """The gradient of log q at F(u), from which a map is fitted without the model's gradient."""
    xp = namespace(base, bijector)
    zero = xp.zeros(u.shape[:-1])
    base_score = at_every_component(lambda v: base.log_prob_and_derivatives(v, 1)[1], u)
    pulled = base_score + bijector.pullback(u, 0 * u, zero - 1, parameters=False)[0]
    rows = [
        bijector.pullback(u, 0 * u + unit, zero, parameters=False)[0] for unit in xp.eye(base.dim)
    ]
    return xp.linalg.solve(xp.stack(rows, axis=-1), pulled[..., None])[..., 0]
