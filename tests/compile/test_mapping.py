"""Models whose points are taken in turn, since `vmap` cannot batch them or would be slow."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental import sparse
from jax.experimental.sparse.linalg import spsolve
from numpyro import param, sample

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.backend import Backend
from numpyro_frflow.compile.batched import scatters_much
from numpyro_frflow.compile.compiled import CompiledModel
from numpyro_frflow.compile.derivatives import values_of
from numpyro_frflow.compile.devices import Placement
from numpyro_frflow.compile.traced import trace_model

from ..support import (
    KEY,
    assert_moments,
    assert_regression,
    fit,
    regression_data,
)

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


@pytest.mark.thorough
@pytest.mark.parametrize("product", [by_csr, by_spsolve, by_ragged_dot])
def test_the_fit_and_its_replicas_are_those_of_the_dense_model(product):
    with pytest.raises(NotImplementedError):
        jax.vmap(product)(jnp.ones((2, 3)))
    flow = fit(regression(product), Y)
    assert_regression(beta := flow.get_samples()["beta"], X, Y)
    replicas = flow.add_posterior_predictive(KEY).posterior_predictive["y"].values
    assert (replicas.reshape(-1, len(Y)) - beta @ X.T).std() == pytest.approx(0.5, abs=0.01)


@pytest.mark.thorough
def test_batches_params_and_plots_take_the_loop_too():
    model = regression(by_csr)
    stack = FRFlow(model, progress_bar=False).run_many(KEY, np.stack([Y, -Y]))
    assert_regression(stack.posterior["beta"].values[:, :, 1].reshape(-1, 3), X, -Y)
    flow = fit(model, Y, True, params="fit")
    assert flow.params["centre"] == pytest.approx(3, abs=0.01)
    low, high = flow.plot_density("beta[0]", "beta[1]").get_xlim()
    assert low < flow.get_samples()["beta"][:, 0].mean() < high


@pytest.mark.parametrize(("rows", "in_turn"), [(2000, False), (20_000, True)])
def test_a_gradient_that_scatters_much_is_taken_in_turn_and_is_the_same(rows, in_turn):
    def model(group, y):
        effect = sample("effect", dist.Normal().expand([7]))
        sample("y", dist.Normal(effect[group]), obs=y)

    rng = np.random.default_rng(0)
    group, y, x = rng.integers(7, size=rows), rng.normal(size=rows), rng.normal(size=(21, 7))
    traced = trace_model(model, (group, y), {}, rng, None)
    assert scatters_much(values_of(traced.outputs).cost) == in_turn
    slopes = CompiledModel(traced, Placement(), "auto", Backend("xla")).target()(x, 1).gradient
    exact = (1 + np.bincount(group)) * x - np.bincount(group, y)
    np.testing.assert_allclose(slopes, exact, rtol=1e-3, atol=0.02)


def test_a_batch_whose_gradients_are_taken_in_turn_is_exact():
    def model(group, y):
        effect = sample("effect", dist.Normal().expand([3]))
        sample("y", dist.Normal(effect[group]), obs=y)

    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=(2, 20_000))
    ys = rng.normal(groups * np.array([[1], [-1]]))
    draws = FRFlow(model, progress_bar=False).run_many(KEY, groups, ys).posterior["effect"]
    for index, (group, y) in enumerate(zip(groups, ys, strict=True)):
        precision = 1 + np.bincount(group)
        own = draws.values[:, :, index].reshape(-1, 3)
        assert_moments(own, np.bincount(group, y) / precision, precision**-0.5)
