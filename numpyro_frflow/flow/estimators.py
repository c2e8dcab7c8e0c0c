"""The expectations that drive the flow, from the residual V = log q + U at quadrature nodes.

U = -log p(x, z) is the potential. Everything is in each component's whitened coordinates,
x = m + L e with e ~ N(0, I), so nothing depends on the units of the parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Float

from .arrays import Array, mapped, namespace, symmetric_part
from .mixture import Mixture
from .quadrature import Rule


class ValueAndGrad(NamedTuple):
    """A function at some points, with as many derivatives as were asked for."""

    value: Float[Array, "*points"]
    gradient: Float[Array, "*points d"] | None = None
    hessian: Float[Array, "*points d d"] | None = None

    @property
    def order(self) -> int:
        return (self.gradient is not None) + (self.hessian is not None)


class NaturalGradient(NamedTuple):
    """E[V], g = E[grad V] and R = E[Hess V] under each component.

    The flow is d(log w)/dt = -E[V] + const, dm/dt = -L g and dL/dt = -L R / 2.
    """

    value: Float[Array, "*batch K"]
    slope: Float[Array, "*batch K d"]
    curvature: Float[Array, "*batch K d d"]

    def decrement(self) -> Float[Array, "*batch K"]:
        """Half the squared Fisher norm of the natural gradient.

        Like Newton's decrement, near the optimum it is the ELBO that is still to gain.
        """
        return (self.slope**2).sum(-1) / 2 + (self.curvature**2).sum((-2, -1)) / 4


# (points, order of derivatives) -> U at those points.
Potential = Callable[[Array, int], ValueAndGrad]


def stein(rule: Rule, residual: ValueAndGrad) -> NaturalGradient:
    """g = E[e (V - E V)] and R = E[(e e' - I)(V - E V)]. Needs a rule of degree 4 or more."""
    mean = residual.value @ rule.weights
    centred = (residual.value - mean[..., None]) * rule.weights  # so the term in I is zero
    return NaturalGradient(
        mean, centred @ rule.nodes, (rule.nodes.T * centred[..., None, :]) @ rule.nodes
    )


def gradient(rule: Rule, residual: ValueAndGrad) -> NaturalGradient:
    """g = E[grad V] and R = sym E[e (grad V)']."""
    curvature = symmetric_part((rule.nodes.T * rule.weights) @ residual.gradient)
    return NaturalGradient(
        residual.value @ rule.weights, rule.weights @ residual.gradient, curvature
    )


def hessian(rule: Rule, residual: ValueAndGrad) -> NaturalGradient:
    """g = E[grad V] and R = E[Hess V]."""
    curvature = namespace(residual).einsum("n,...nij->...ij", rule.weights, residual.hessian)
    return NaturalGradient(
        residual.value @ rule.weights, rule.weights @ residual.gradient, curvature
    )


ESTIMATORS = "stein", "gradient", "hessian"  # by the order of the derivatives that they use
ORDERS = {name: order for order, name in enumerate(ESTIMATORS)}


def estimate(rule: Rule, residual: ValueAndGrad) -> NaturalGradient:
    """The natural gradient, by the estimator that uses all the derivatives in `residual`."""
    return (stein, gradient, hessian)[residual.order](rule, residual)


def whitened_residual(mixture: Mixture, nodes: Array, potential: ValueAndGrad) -> ValueAndGrad:
    """V and its whitened derivatives, given U at `mixture.place(nodes)`."""
    xp = namespace(mixture, potential)
    log_q = _whitened_log_prob(mixture, nodes, potential.order)
    slope = curvature = None
    if potential.gradient is not None:
        slope = log_q.gradient + mixture.scale_factors.apply_transpose(potential.gradient)
    if potential.hessian is not None:
        curvature = log_q.hessian + _congruent(mixture, potential.hessian)
    return ValueAndGrad(xp.add(log_q.value, potential.value), slope, curvature)


def at_every_component(function: Callable[[Array], Array], points: Array) -> Array:
    """Apply a function of `(*batch, n, d)` points to `(*batch, K, n, d)` points."""
    *batch, count, size, dim = points.shape
    flat = function(points.reshape((*batch, count * size, dim)))
    return jax.tree.map(
        lambda y: y.reshape((*batch, count, size, *y.shape[len(batch) + 1 :])), flat
    )


def autodiff_potential(log_density: Callable[[Array], Array]) -> Potential:
    """The `Potential` of a JAX function of one point."""

    def potential(points: Array, order: int) -> ValueAndGrad:
        def at(x: Array) -> ValueAndGrad:
            if order == 0:
                return ValueAndGrad(log_density(x))
            second = jax.hessian(log_density)(x) if order == 2 else None
            return ValueAndGrad(*jax.value_and_grad(log_density)(x), second)

        flat = mapped(at)(points.reshape((-1, points.shape[-1])))
        return jax.tree.map(lambda y: -y.reshape(points.shape[:-1] + y.shape[1:]), flat)

    return potential


def _whitened_log_prob(mixture: Mixture, nodes: Array, order: int) -> ValueAndGrad:
    if mixture.num_components == 1:  # known in closed form, with no inverse of L
        identity = namespace(mixture).eye(mixture.dim) if order == 2 else 0.0
        return ValueAndGrad(mixture.log_terms(nodes), -nodes, -identity)
    value, score, curvature = at_every_component(
        lambda x: mixture.log_prob_and_derivatives(x, order), mixture.place(nodes)
    )
    return ValueAndGrad(
        value,
        None if score is None else mixture.scale_factors.apply_transpose(score),
        None if curvature is None else _congruent(mixture, curvature),
    )


def _congruent(mixture: Mixture, hessians: Array) -> Array:
    scale_factor = mixture.scale_factors.dense().matrix[..., None, :, :]
    return scale_factor.mT @ hessians @ scale_factor
