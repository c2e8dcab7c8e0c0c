"""The paper's test problems as NumPyro models and as bare log densities, and KL on a grid."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

# The paper gives no observations, so each is the noiseless image of its true state.
CORNERS = np.array([[5.0, 5.0], [-5.0, 5.0], [-5.0, -5.0], [5.0, -5.0]])
MODES_P = 5 * np.eye(2)
MODES_H = np.array([[2.0, -0.2], [0.3, 2.5]])
MODES_R = np.array([[170.0, 64.0], [64.0, 230.0]])
MODES_Z = MODES_H @ [2.67, 1.67]

RANGE_MEAN = np.ones(2)
RANGE_P = np.array([[5.5, -1.5], [-1.5, 5.5]])
RANGE_R = 2.0
RANGE_Z = float(np.hypot(4.7, -3.1))

LINEAR = {
    "mean": np.zeros(2),
    "covariance": np.array([[1.5, 0.5], [0.5, 5.5]]),
    "observation_matrix": np.array([[1.0, 1.5], [0.2, 2.0]]),
    "noise_covariance": np.array([[0.2, 0.1], [0.1, 0.2]]),
    "observation": np.array([[1.0, 1.5], [0.2, 2.0]]) @ [-1.18, 4.12],
}

_AXIS = np.linspace(-15, 15, 400)
GRID = np.stack(np.meshgrid(_AXIS, _AXIS), -1)
CELL = (_AXIS[1] - _AXIS[0]) ** 2


def four_modes():
    corners = dist.MultivariateNormal(CORNERS, MODES_P)
    x = sample("x", dist.MixtureSameFamily(dist.Categorical(jnp.full(4, 0.25)), corners))
    sample("z", dist.MultivariateNormal(MODES_H @ x, MODES_R), obs=MODES_Z)


def ring():
    x = sample("x", dist.MultivariateNormal(RANGE_MEAN, RANGE_P))
    sample("z", dist.Normal(jnp.linalg.norm(x), RANGE_R**0.5), obs=RANGE_Z)


def funnel(dim=30):
    v = sample("v", dist.Normal(0, 3))
    sample("x", dist.Normal(0, jnp.exp(v / 2)).expand([dim - 1]))


def four_modes_density(x, normal=multivariate_normal, log_sum=logsumexp):
    """By SciPy unless given JAX's twins, so that the truth owes nothing to NumPyro."""
    prior = log_sum(normal.logpdf(x[..., None, :] - CORNERS, np.zeros(2), MODES_P), -1) - np.log(4)
    return prior + normal.logpdf(x @ MODES_H.T, MODES_Z, MODES_R)


def ring_density(x, normal=multivariate_normal, log_sum=None):
    misfit = (x**2).sum(-1) ** 0.5 - RANGE_Z
    likelihood = -(misfit**2 / RANGE_R + np.log(2 * np.pi * RANGE_R)) / 2
    return normal.logpdf(x, RANGE_MEAN, RANGE_P) + likelihood


def funnel_density(x):
    return norm.logpdf(x[:, 0], 0, 3) + norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1] / 2)).sum(1)


PLANE = {"four_modes": (four_modes, four_modes_density), "range": (ring, ring_density)}


def grid_log_evidence(density):
    return logsumexp(density(GRID)) + np.log(CELL)


def grid_kl(log_prob, density):
    """KL(q || p), weighted by q as the paper's formula is not."""
    log_q = np.asarray(log_prob(GRID), float)
    log_p = density(GRID) - grid_log_evidence(density)
    return float(np.sum(np.exp(log_q) * CELL * (log_q - log_p)))
