"""Models with an operation that `vmap` cannot batch."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental import sparse
from jax.experimental.sparse.linalg import spsolve
from numpyro import param, sample

from numpyro_frflow import FRFlow

from .support import KEY, assert_regression, fit, regression_data

pytestmark = pytest.mark.oldest_too
X, Y = regression_data()


def by_csr(beta):
    return sparse.CSR.fromdense(jnp.asarray(X), nse=X.size) @ beta


def by_spsolve(beta):
    return 2 * X @ spsolve(jnp.full(3, 2.0), jnp.arange(3), jnp.arange(4), beta)


def by_ragged_dot(beta):
    return jax.lax.ragged_dot(beta * X, jnp.ones((2, 3, 1)), jnp.array([10, 20]))[:, 0]


def regression(product):
    def model(y, has_param=False):
        beta = sample("beta", dist.Normal(0, 2).expand([3]))
        sample("y", dist.Normal(product(beta), 0.5), obs=y)
        if has_param:
            sample("z", dist.Normal(param("centre", 0.0)), obs=3.0)

    return model


@pytest.mark.parametrize("product", [by_csr, by_spsolve, by_ragged_dot])
def test_the_fit_and_its_replicas_are_those_of_the_dense_model(product):
    with pytest.raises(NotImplementedError):
        jax.vmap(product)(jnp.ones((2, 3)))
    flow = fit(regression(product), Y)
    assert_regression(beta := flow.get_samples()["beta"], X, Y)
    replicas = flow.add_posterior_predictive(KEY).posterior_predictive["y"].values
    assert (replicas.reshape(-1, len(Y)) - beta @ X.T).std() == pytest.approx(0.5, abs=0.01)


def test_stacks_params_and_plots_take_the_loop_too():
    model = regression(by_csr)
    stack = FRFlow(model, progress_bar=False).run_many(KEY, np.stack([Y, -Y]))
    assert_regression(stack.posterior["beta"].values[:, :, 1].reshape(-1, 3), X, -Y)
    flow = fit(model, Y, True, params="fit")
    assert flow.params["centre"] == pytest.approx(3, abs=0.01)
    low, high = flow.plot_density("beta[0]", "beta[1]").get_xlim()
    assert low < flow.get_samples()["beta"][:, 0].mean() < high
