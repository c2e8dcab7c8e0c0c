"""Models with `param` sites, as they are written for SVI. Each comes with its data."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import param, plate, sample
from numpyro.contrib.module import flax_module
from numpyro.distributions.constraints import positive


def gaussian_process(points=60):
    """Counts, whose log rate has a kernel to be learnt."""

    def model(x, y):
        length, height = (param(name, 1.0, constraint=positive) for name in ("length", "height"))
        kernel = jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2) + 1e-3 * jnp.eye(len(x))
        z = sample("z", dist.Normal().expand([len(x)]).to_event(1))
        log_rate = param("level", 0.0) + height * jnp.linalg.cholesky(kernel) @ z
        sample("y", dist.Poisson(jnp.exp(log_rate)).to_event(1), obs=y)

    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-3, 3, points))
    return model, (x, rng.poisson(np.exp(2 + np.sin(3 * x))))


def network(rows=500, hidden=16, features=4):
    """A linear regression on the features that a small network makes of two columns."""
    from flax import linen

    def model(X, y):
        layers = [linen.Dense(hidden), linen.tanh, linen.Dense(features), linen.tanh]
        net = flax_module("net", linen.Sequential(layers), input_shape=X.shape)
        w = sample("w", dist.Normal().expand([features]).to_event(1))
        noise = sample("noise", dist.HalfNormal())
        with plate("row", len(X)):
            sample("y", dist.Normal(net(X) @ w, noise), obs=y)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 2))
    return model, (X, rng.normal(np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 1] / 2, 0.3))


LEARNT = {"gaussian_process": gaussian_process, "network": network}
