"""Models on simulated data of any size."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, handlers, plate, sample
from scipy import signal, stats
from scipy.special import expit, logsumexp

from .posteriors import flat

LOGISTIC_PRIOR_SD = 5.0


def regression(X, y):
    beta = sample("beta", dist.Normal(0, 10).expand([X.shape[1]]))
    sample("y", dist.Normal(X @ beta, sample("sigma", dist.HalfNormal(5))), obs=y)


def hierarchy(y):
    mu, tau = sample("mu", dist.Normal(0, 10)), sample("tau", dist.HalfNormal(2))
    with plate("group", len(y)):
        sample("y", dist.Normal(sample("effect", dist.Normal(mu, tau)), 0.7), obs=y)


def regression_data(*shape):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape, np.float32)
    return X, X @ rng.standard_normal(shape[-1], np.float32) + rng.standard_normal(
        shape[:-1], np.float32
    )


def logistic(X, y, scale=1.0):
    beta = sample("beta", dist.Normal(0, LOGISTIC_PRIOR_SD).expand([X.shape[1]]))
    with handlers.scale(scale=scale):
        sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def logistic_data(rows, columns):
    rng = np.random.default_rng(0)
    beta, X = rng.normal(0, 0.3, columns), rng.standard_normal((rows, columns), np.float32)
    return X, (rng.random(rows) < expit(X @ beta.astype(np.float32))).astype(np.float32)


def logistic_truth(X, y):
    """The mode and the sds there, by Newton's method in float64, a part of the rows at a time."""
    beta, parts = np.zeros(X.shape[1]), max(1, len(y) // 50_000)
    for _ in range(7):
        slope, curvature = -beta / LOGISTIC_PRIOR_SD**2, np.eye(len(beta)) / LOGISTIC_PRIOR_SD**2
        for own, seen in zip(np.array_split(X, parts), np.array_split(y, parts), strict=True):
            p = expit(own @ beta)
            slope, curvature = slope + (seen - p) @ own, curvature + own.T * p * (1 - p) @ own
        beta += np.linalg.solve(curvature, slope)
    return beta, np.linalg.inv(curvature).diagonal() ** 0.5


def small_hierarchy(y):
    mu, tau = sample("mu", dist.Normal(0, 2)), sample("tau", dist.HalfNormal())
    sigma = sample("sigma", dist.LogNormal(0, 0.3))
    with plate("group", y.shape[1]):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), sigma), obs=y)


def small_hierarchy_data(rng, groups, size):
    """Parameters drawn from the prior of `small_hierarchy`, and data drawn from them."""
    truth = {"mu": rng.normal(0, 2), "tau": abs(rng.normal()), "sigma": rng.lognormal(0, 0.3)}
    theta = rng.normal(truth["mu"], truth["tau"], groups)
    return truth | {"theta[0]": theta[0]}, rng.normal(theta, truth["sigma"], (size, groups))


def separable_logistic(dim, rng, rows=500, separation=5):
    """Lambert et al.'s data. They are separable, so the prior has to be proper."""
    u = rng.random(dim)
    u /= np.linalg.norm(u)
    centres = np.resize([1, -1], rows)[:, None] * separation * u / (2 * np.sqrt(dim))
    X = centres + rng.standard_normal((rows, dim)) / dim**0.25
    signed = np.sign(X @ u)[:, None] * X
    return lambda x: (
        jax.nn.log_sigmoid(signed @ x).sum()
        + jax.scipy.stats.norm.logpdf(x, 0, LOGISTIC_PRIOR_SD).sum()
    )


def counts(y):
    mu, tau = sample("mu", dist.Normal(0, 2)), sample("tau", dist.HalfNormal(1))
    with plate("group", len(y), dim=-2):
        effect = sample("effect", dist.Normal(mu, tau))
    sample("y", dist.Poisson(jnp.exp(effect)), obs=y)


def counts_data(groups):
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(0.5 + 0.6 * rng.normal(size=(groups, 1))), (groups, 5))


def counts_truth(y):
    """The mean and sd of both hyperparameters. Each group is integrated out on a grid."""
    totals, repeats = np.unique(y.sum(1), return_counts=True)
    effect, offsets = np.linspace(-5, 6, 400), np.linspace(-6, 6, 41) / np.sqrt(len(y))
    mu, tau = np.meshgrid(0.5 + offsets, 0.6 + offsets[offsets > -0.55])
    likelihood = stats.poisson.pmf(totals, y.shape[1] * np.exp(effect)[:, None])
    each = stats.norm.pdf(effect, mu[..., None], tau[..., None]) @ likelihood
    log_density = np.log(each) @ repeats - mu**2 / 8 - tau**2 / 2
    weights = np.exp(log_density - logsumexp(log_density))
    raw = {name: (weights * [x, x**2]).sum((1, 2)) for name, x in {"mu": mu, "tau": tau}.items()}
    return {name: (mean, np.sqrt(square - mean**2)) for name, (mean, square) in raw.items()}


def _volatility_parameters():
    mu, phi = sample("mu", dist.Normal(0, 5)), sample("phi", dist.Uniform(-1, 1))
    return mu, phi, sample("sigma", dist.HalfNormal(1))


def volatility(y):
    (mu, phi, sigma), h = _volatility_parameters(), flat("h", y.shape)
    factor("first", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
    factor("steps", dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum())
    sample("y", dist.Normal(0, jnp.exp(h / 2)), obs=y)


def non_centred_volatility(y):
    mu, phi, sigma = _volatility_parameters()
    shocks = sigma * sample("z", dist.Normal().expand(y.shape)).at[0].divide(jnp.sqrt(1 - phi**2))
    _, path = jax.lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)
    sample("y", dist.Normal(0, jnp.exp(deterministic("h", mu + path) / 2)), obs=y)


def returns(days):
    rng = np.random.default_rng(0)
    h = -1 + signal.lfilter([0.2], [1, -0.97], rng.standard_normal(days))
    return np.exp(h / 2) * rng.standard_normal(days)
