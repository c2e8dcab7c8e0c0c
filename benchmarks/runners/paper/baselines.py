"""The methods that the paper compares with. Each returns a `Mixture`.

docs/paper.md says where their descriptions left a choice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_normal

from numpyro_frflow.flow import ode
from numpyro_frflow.flow.estimators import autodiff_energy, estimate, whitened_residual
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.flow.roots import DenseRoot

PARTICLES = 1000
_STEPS = 1.2 ** np.arange(29) / (1.2 ** np.arange(29)).sum()  # in pseudo-time


def wasserstein_flow(log_density, start, rule, times, tolerance=1e-5):
    """dm/dt = -E[grad V] and dL/dt = -E[Hess V] L, with the weights fixed. Stacked over `times`."""
    energy = autodiff_energy(log_density)

    def field(t, q):
        rates = estimate(rule, whitened_residual(q, rule.nodes, energy(q.place(rule.nodes), 1)))
        means = -q.roots.solve_transpose(rates.slope[:, None])[:, 0]
        return Mixture(
            0 * q.log_weights, means, DenseRoot(-q.roots.solve_transpose(rates.curvature).mT)
        )

    return ode.solve(
        field, jax.tree.map(jnp.asarray, start), jnp.asarray(times), tolerance, 100_000
    )


def particle_flow_filter(method, means, P, observe, R, z, rng):
    """A Daum-Huang flow from each N(mean, P). `observe(x)` returns h(x) and its Jacobian.

    "gaussian_sum" linearises at the particles' mean and fits a Gaussian to them. "pf_gmm"
    linearises at each particle, and takes the covariance from an extended Kalman update.
    "pfpf_gmm" gives those particles importance weights, and fits a Gaussian to that.
    """
    found = []
    for mean in means:
        start = rng.multivariate_normal(mean, P, PARTICLES)
        x, log_det = _migrate(start, mean, P, observe, R, z, local=method != "gaussian_sum")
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
    return Mixture(log_weights, means, DenseRoot(np.linalg.cholesky(covariances))).normalised()


def _migrate(x, mean, P, observe, R, z, local):
    identity, log_det = np.eye(len(mean)), np.zeros(len(x))
    for t, step in zip(np.cumsum(_STEPS), _STEPS, strict=True):
        anchors = x if local else x.mean(0, keepdims=True)
        h, H = observe(anchors)
        A = -P @ H.mT @ np.linalg.solve(t * H @ P @ H.mT + R, H) / 2
        pull = P @ H.mT @ np.linalg.solve(R, (z - h)[..., None] + H @ anchors[..., None])
        b = (identity + 2 * t * A) @ ((identity + t * A) @ pull + A @ mean[:, None])
        x = x + step * (A @ x[..., None] + b)[..., 0]
        log_det += np.linalg.slogdet(identity + step * A)[1]
    return x, log_det
