"""The methods that the paper compares with. Each returns a `Mixture`.

docs/paper.md says where their descriptions left a choice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_normal

from numpyro_frflow.flow import ode
from numpyro_frflow.flow.estimators import autodiff_potential, whitened_residual
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.flow.quadrature import Rule
from numpyro_frflow.flow.scale_factors import DenseFactor

PARTICLES = 1000
_STEPS = 1.2 ** np.arange(29) / (1.2 ** np.arange(29)).sum()  # in pseudo-time


def cubature(dim):
    """The 2 d points of degree 3 that Lambert et al. use."""
    return Rule(np.sqrt(dim) * np.vstack([np.eye(dim), -np.eye(dim)]), np.full(2 * dim, 0.5 / dim))


def wasserstein_flow(log_density, start, rule, times, tolerance=1e-5):
    """dm/dt = -E[grad V] and dP/dt = -2 sym E[(x - m) grad V'], with the weights fixed.

    P is held by its Cholesky factor, on whose columns the nodes lie. Stacked over `times`.
    """
    potential, halves = autodiff_potential(log_density), np.tri(start.dim) - np.eye(start.dim) / 2

    def field(t, q):
        whitened = whitened_residual(q, rule.nodes, potential(q.place(rule.nodes), 1)).gradient
        gradients = q.scale_factors.solve_transpose(whitened)
        spread = (rule.weights * rule.nodes.T) @ q.scale_factors.solve(
            gradients
        )  # L^-1 E[...] L^-T
        scale_factor = -q.scale_factors.matrix @ (halves * (spread + spread.mT))
        return Mixture(0 * q.log_weights, -rule.weights @ gradients, DenseFactor(scale_factor))

    return ode.solve(
        field, jax.tree.map(jnp.asarray, start), jnp.asarray(times), tolerance, 100_000
    )


def particle_flow_filter(method, means, P, observe, R, z, rng):
    """A Daum-Huang flow from each N(mean, P). `observe(x)` returns h(x) and its Jacobian.

    "gaussian_sum" linearises at the particles' mean and fits a Gaussian to them. "pf_gmm"
    linearises at each particle, and takes the covariance from an extended Kalman update.
    "pfpf_gmm" linearises along the noise-free path from the mean, which makes the flow an affine
    map with a known Jacobian. It weighs the particles, and fits a Gaussian to that.
    """
    found = []
    for mean in means:
        start = rng.multivariate_normal(mean, P, PARTICLES)
        x, log_det = _migrate(start, mean, P, observe, R, z, method)
        (h,), (H,) = observe(mean[None])
        innovation = H @ P @ H.T + R
        weights = np.full(PARTICLES, 1 / PARTICLES)
        if method == "pfpf_gmm":
            prior, noise = multivariate_normal(mean, P), multivariate_normal(z, R)
            weights = softmax(
                prior.logpdf(x) + noise.logpdf(observe(x)[0]) + log_det - prior.logpdf(start)
            )
        covariance = np.cov(x.T, aweights=weights)
        if method == "pf_gmm":
            covariance = P - P @ H.T @ np.linalg.solve(innovation, H @ P)
        found.append((multivariate_normal(h, innovation).logpdf(z), weights @ x, covariance))
    log_weights, means, covariances = map(np.array, zip(*found, strict=True))
    return Mixture(log_weights, means, DenseFactor(np.linalg.cholesky(covariances))).normalised()


def _migrate(x, mean, P, observe, R, z, method):
    """The moved particles, and the log determinant of the flow if its anchors are not random."""
    identity, log_det = np.eye(len(mean)), 0.0
    x = np.vstack([mean, x])  # the first follows the noise-free path
    for t, step in zip(np.cumsum(_STEPS), _STEPS, strict=True):
        centre = x[1:].mean(0, keepdims=True)
        anchors = {"gaussian_sum": centre, "pf_gmm": x, "pfpf_gmm": x[:1]}[method]
        h, H = observe(anchors)
        A = -P @ H.mT @ np.linalg.solve(t * H @ P @ H.mT + R, H) / 2
        pull = P @ H.mT @ np.linalg.solve(R, (z - h)[..., None] + H @ anchors[..., None])
        b = (identity + 2 * t * A) @ ((identity + t * A) @ pull + A @ mean[:, None])
        x = x + step * (A @ x[..., None] + b)[..., 0]
        log_det += np.linalg.slogdet(identity + step * A[0])[1]
    return x[1:], log_det
