"""Particle flows in continuous time, on a bare log density. They run under `jit` and `vmap`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..compile.guards import with_bounded_loops, with_small_lapack_calls
from .approximation import Approximation, bijector_of
from .arrays import Array, take
from .estimators import ORDERS, Potential, autodiff_potential, estimate, whitened_residual
from .joint import joint_gradient
from .mixture import Mixture
from .ode import cholesky, require, shaped, solve
from .quadrature import Quadrature, Rule, check_degree, default_quadrature
from .scale_factors import DenseFactor
from .transforms import Bijector, as_layers


class Paths(NamedTuple):
    """A flow at each of `times`. The axis K is there only if the flow was given a mixture.

    With a transform, `particles` are the transformed ones and the parameters are the base's.
    """

    times: Float[Array, " T"]
    particles: Float[Array, "T *K n d"]
    weights: Float[Array, "T *K"]
    means: Float[Array, "T *K d"]
    covariances: Float[Array, "T *K d d"]
    densities: Approximation  # stacked over time; see `at`

    def at(self, index: int) -> Approximation:
        """The density at `times[index]`, with `log_prob` and `sample`."""
        return take(self.densities, index)


def daum_huang_flow(
    particles: Float[Array, "n d"],
    mean: Float[Array, " d"],
    covariance: Float[Array, "d d"],
    observation_matrix: Float[Array, "m d"],
    noise_covariance: Float[Array, "m m"],
    observation: Float[Array, " m"],
    *,
    times: Sequence[float] | Array = (0.0, 1.0),
    recover: bool = False,
    tolerance: float | None = None,
    max_steps: int = 4096,
) -> Paths:
    """The exact Daum-Huang flow from the prior N(mean, P), given z ~ N(H x, R).

    dx/dl = A x + b, with A = -P H' (R + l H P H')^-1 H / 2 and
    b = (I + 2 l A)(A mean + (I + l A) P H' R^-1 z). `times` are values of l, and l = 1 is the
    posterior. The other keywords are as in `fisher_rao_flow`.
    """
    mean = shaped("mean", mean, (None,))
    z = shaped("observation", observation, (None,))
    (d,), (m,) = mean.shape, z.shape
    particles, times = shaped("particles", particles, (None, d)), shaped("times", times, (None,))
    H = shaped("observation_matrix", observation_matrix, (m, d))
    scale_factor = cholesky("covariance", shaped("covariance", covariance, (d, d)))
    noise_factor = cholesky(
        "noise_covariance", shaped("noise_covariance", noise_covariance, (m, m))
    )
    P, R, identity = scale_factor @ scale_factor.T, noise_factor @ noise_factor.T, jnp.eye(d)
    pull = P @ H.T @ jnp.linalg.solve(R, z)

    def vector_field(t: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        A = -P @ H.T @ jnp.linalg.solve(R + t * H @ P @ H.T, H) / 2
        b = (identity + 2 * t * A) @ (A @ mean + (identity + t * A) @ pull)
        return state[0] @ A.T + b, A @ state[1]

    # The mean moves as one more particle.
    start = jnp.vstack([mean, particles[: 0 if recover else None]]), scale_factor
    points, scale_factors = solve(vector_field, start, times, tolerance, max_steps)
    densities = Mixture.even(points[:, :1], DenseFactor(scale_factors[:, None]))
    moved = points[:, 1:]
    if recover:
        moved = densities.place(DenseFactor(scale_factor).solve(particles - mean))[:, 0]
    return Paths(
        times,
        moved,
        jnp.ones_like(times),
        points[:, 0],
        scale_factors @ scale_factors.mT,
        Approximation(densities),
    )


def fisher_rao_flow(
    log_density: Callable[[Float[Array, " d"]], Float[Array, ""]],
    particles: Float[Array, "*K n d"],
    mean: Float[Array, "*K d"],
    covariance: Float[Array, "*K d d"],
    weights: Float[Array, " K"] | None = None,
    *,
    times: Sequence[float] | Array = (0.0, 15.0),
    estimator: str = "stein",
    quadrature: Quadrature | str = "auto",
    transform: Any = None,
    recover: bool = False,
    tolerance: float | None = None,
    max_steps: int = 4096,
) -> Paths:
    """The Fisher-Rao particle flow of a Gaussian, or of a mixture if `mean` has an axis K.

    Args:
        log_density: The unnormalised log posterior at one point.
        particles: The particles of each component at time zero.
        mean: The mean of each component at time zero.
        covariance: The covariance of each component at time zero.
        weights: The weights of a mixture. By default they are equal.
        times: When to record the flow. The distance to a Gaussian posterior falls as exp(-t).
        estimator: "stein", "gradient" or "hessian", as in `FRFlow`.
        quadrature: As in `FRFlow`.
        transform: As in `FRFlow`. It starts at the identity, and follows its gradient flow.
        recover: Place the particles from the parameters, instead of integrating each one.
        tolerance: Of the ODE solver. By default 1e-8 in float64 and 1e-4 in float32.
        max_steps: Of the ODE solver.
    """
    base, particles = _start(particles, mean, covariance, weights)
    times, layers, dim = shaped("times", times, (None,)), as_layers(transform), base.dim
    if estimator not in ORDERS or (layers and estimator == "hessian"):
        raise ValueError(
            'estimator must be "stein", "gradient" or, without a transform, "hessian"; '
            f"got {estimator!r}."
        )
    if (shape := jax.eval_shape(log_density, base.means[0]).shape) != ():
        raise ValueError(f"log_density must return a scalar for one point; got shape {shape}.")
    quadrature = (
        default_quadrature(estimator, dim, fine=True) if quadrature == "auto" else quadrature
    )
    check_degree(quadrature, estimator)
    rng = np.random.default_rng(0)
    rule, bijector = quadrature.rule(dim, rng), None  # type: ignore[union-attr]
    if layers:
        bijector = Bijector.unscaled(dim, tuple(layer.identity(dim, rng) for layer in layers))
    gammas, potential = [layer.gamma for layer in layers], autodiff_potential(log_density)

    def vector_field(t: Array, state: tuple[Approximation, Array]) -> tuple[Approximation, Array]:
        velocity = parameter_velocity(state[0], potential, rule, ORDERS[estimator], gammas)
        return velocity, particle_velocity(state[0].base, velocity.base, state[1])

    start = Approximation(base, bijector), particles[:, : 0 if recover else None]
    start = jax.tree.map(jnp.asarray, start)
    densities, moved = solve(
        with_small_lapack_calls(with_bounded_loops(vector_field)),
        start,
        times,
        tolerance,
        max_steps,
    )
    path = densities.base.normalised()
    if recover:
        moved = path.place(base.scale_factors.solve(particles - base.means[:, None]))
    moved = jax.vmap(Approximation.push)(densities, moved)
    found = moved, path.weights, path.means, path.covariances
    found = found if jnp.ndim(jnp.asarray(mean)) == 2 else take(found, (slice(None), 0))
    return Paths(times, *found, Approximation(path, densities.transform))


def parameter_velocity(
    density: Approximation,
    potential: Potential,
    rule: Rule,
    order: int,
    gammas: Sequence[float] = (),
) -> Approximation:
    """The time derivative of every parameter, in the shape of the density."""
    base, bijector = density.base.normalised(), bijector_of(density)
    if bijector is None:
        residual = whitened_residual(base, rule.nodes, potential(base.place(rule.nodes), order))
        natural_gradient = estimate(rule, residual)
    else:
        natural_gradient, gradients, _ = joint_gradient(base, bijector, potential, rule, order)
        maps = (
            jax.tree.map(lambda g, c=c: -c * g, gs) for gs, c in zip(gradients, gammas, strict=True)
        )
        bijector = jax.tree.map(jnp.zeros_like, bijector)._replace(maps=tuple(maps))
    scale_factor = base.scale_factors.dense().matrix
    of_means = -(scale_factor @ natural_gradient.slope[..., None])[..., 0]
    of_weights = base.weights @ natural_gradient.value - natural_gradient.value
    return Approximation(
        Mixture(of_weights, of_means, DenseFactor(-scale_factor @ natural_gradient.curvature / 2)),
        bijector,
    )


def particle_velocity(base: Mixture, velocity: Mixture, particles: Float[Array, "K n d"]) -> Array:
    """A x + b, written as dm/dt + dL/dt e with e = L^-1 (x - m)."""
    return velocity.place(base.scale_factors.solve(particles - base.means[:, None]))


def _start(
    particles: Array, mean: Array, covariance: Array, weights: Array | None
) -> tuple[Mixture, Array]:
    mean = jnp.asarray(mean, float)
    if mean.ndim not in (1, 2):
        raise ValueError(f"mean must have shape (d,) or (K, d); got {mean.shape}.")
    *lead, dim = shaped("mean", mean, mean.shape).shape
    count = lead[0] if lead else 1
    particles = shaped("particles", particles, (*lead, None, dim))
    scale_factor = cholesky("covariance", shaped("covariance", covariance, (*lead, dim, dim)))
    weights = shaped("weights", jnp.ones(count) if weights is None else weights, (count,))
    weights = require(weights, (weights > 0).all(), "weights must be positive.")
    base = Mixture(
        jnp.log(weights),
        mean.reshape(count, dim),
        DenseFactor(scale_factor.reshape(count, dim, dim)),
    )
    return base.normalised(), particles.reshape(count, particles.shape[-2], dim)
