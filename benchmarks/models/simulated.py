"""Models on simulated data of any size."""

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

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
