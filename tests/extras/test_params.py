"""`param` sites: fixed at given values, or learnt by the bound on the evidence."""

import functools
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from flax import linen
from numpyro import deterministic, param, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import eqx_module, flax_module, nnx_module, random_flax_module
from numpyro.distributions import constraints
from numpyro.infer import MCMC, Predictive
from scipy import optimize, stats

from numpyro_frflow import FRFlow, FRFlowWarning

from ..support import FIXTURES, KEY, assert_law, assert_moments, fit, regression_data

FIXTURE = FIXTURES / "version_2_params.npz"


def groups(y=None, size=None):
    centre, spread = param("centre", 0), param("spread", 1.0, constraint=constraints.positive)
    with plate("group", size or len(y)):
        effect = sample("effect", dist.Normal(centre, spread))
        deterministic("score", (effect - centre) / spread)
        sample("y", dist.Normal(effect), obs=y)


def observed(size=20, spread=2.0):
    """With just the mean and the variance that make 5 and `spread` the best params."""
    return 5 + np.hypot(1, spread) * stats.zscore(np.random.default_rng(0).normal(size=size))


def effects(y, centre, spread):
    share = spread**2 / (1 + spread**2)
    return stats.norm(centre + share * (y - centre), share**0.5)


@pytest.fixture(scope="module")
def learnt():
    return fit(groups, observed(), params="fit")


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "spread"), [(3, 30.0), (20, 0.4), (400, 1.0)])
def test_empirical_bayes_matches_its_closed_form(size, spread):
    flow = fit(groups, y := observed(size, spread), params="fit")
    assert flow.params == pytest.approx({"centre": 5, "spread": spread}, rel=0.02)
    assert_law(flow.get_samples()["effect"], effects(y, 5, spread))
    exact = stats.norm(5, np.hypot(1, spread)).logpdf(y).sum()
    assert flow.diagnostics.log_evidence == pytest.approx(exact, abs=0.05)


@pytest.mark.thorough
def test_a_kernel_maximises_the_marginal_likelihood():
    x = np.linspace(0, 5, 25)
    y, squares = np.random.default_rng(0).normal(np.sin(2 * x), 0.2), (x[:, None] - x) ** 2 / 2

    def kernel(xp, length, height):
        return height**2 * xp.exp(-squares / length**2) + 0.001 * np.eye(25)

    def model():
        found = param("kernel", np.ones(2), constraint=constraints.interval(0.1, 10))
        f = sample("f", dist.MultivariateNormal(np.zeros(25), kernel(jnp, *found)))
        sample("y", dist.Normal(f, 0.2), obs=y)

    def loss(found):
        return -stats.multivariate_normal(cov=kernel(np, *found) + 0.04 * np.eye(25)).logpdf(y)

    best = optimize.minimize(loss, np.ones(2), bounds=[(0.1, 10)] * 2).x
    np.testing.assert_allclose(fit(model, params="fit").params["kernel"], best, rtol=0.02)


@pytest.mark.slow
def test_a_long_series_is_not_biased_towards_weak_correlations():
    def model(y):
        step, noise = param("scales", np.ones(2), constraint=constraints.positive)
        sample("y", dist.Normal(sample("walk", dist.GaussianRandomWalk(step, 400)), noise), obs=y)

    rng, times = np.random.default_rng(0), np.arange(1, 401)
    y = rng.normal(rng.normal(0, 0.3, 400).cumsum())
    variances, axes = np.linalg.eigh(np.minimum.outer(times, times))

    def loss(scales):
        return (
            -stats.norm(0, np.hypot(scales[0] * variances**0.5, scales[1])).logpdf(y @ axes).sum()
        )

    best = optimize.minimize(loss, np.ones(2), bounds=[(0.01, 10)] * 2).x
    np.testing.assert_allclose(fit(model, y, params="fit").params["scales"], best, rtol=0.02)


def test_the_weights_of_a_module_that_have_no_prior_are_learnt_and_saved(tmp_path):
    def model(X, y):
        layer = random_flax_module(
            "net", linen.Dense(1), {"kernel": dist.Normal()}, input_shape=(3,)
        )
        sample("y", dist.Normal(layer(X)[:, 0]), obs=y)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 3))
    y = rng.normal(X.sum(1) + 4)
    weights = np.linalg.solve(X @ X.T + np.eye(30), np.ones(30))
    fit(model, X, y, params="fit").save(tmp_path / "fit.npz")
    flow = FRFlow.load(tmp_path / "fit.npz", model)
    assert flow.params["net$params"]["bias"] == pytest.approx(weights @ y / weights.sum(), abs=0.01)
    assert Predictive(model, flow.get_samples(), params=flow.params)(KEY, X, None)["y"].mean() > 3


@pytest.mark.thorough
def test_draws_predictions_and_nuts_use_the_learnt_values(learnt):
    draws, law = learnt.get_samples(), effects(observed(), 5, 2)
    np.testing.assert_allclose(draws["score"], (draws["effect"] - 5) / 2, atol=0.02)
    new = Predictive(groups, params=learnt.params, num_samples=4000)(KEY, size=2)
    assert_moments(new["y"], 5, 5**0.5)
    kernel, start = learnt.nuts_warm_start()
    mcmc = MCMC(kernel, num_warmup=100, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, observed(), init_params=start)
    assert_law(mcmc.get_samples()["effect"], law)


@pytest.mark.oldest_too
def test_a_copy_keeps_the_values_and_learns_again(learnt, tmp_path):
    learnt.save(tmp_path / "fit.npz")
    for flow in (FRFlow.load(tmp_path / "fit.npz", groups), pickle.loads(pickle.dumps(learnt))):
        assert flow.params == learnt.params
        flow.refit(KEY, observed(spread=3.0) + 1)
        assert flow.params == pytest.approx({"centre": 6, "spread": 3}, rel=0.02)


def test_a_file_with_params_still_opens():
    assert FRFlow.load(FIXTURE, groups).params == pytest.approx(
        {"centre": 5, "spread": 2}, rel=0.02
    )


def test_given_values_serve_every_way_to_fit(tmp_path):
    y, given = observed(2), {"centre": -3, "spread": 0.5, "auto_loc": [1.0, 2.0]}
    law = effects(y, -3, 0.5)
    fit(groups, y, params=given).save(tmp_path / "fit.npz")
    flow = FRFlow.load(tmp_path / "fit.npz", groups)
    assert_law(flow.get_samples()["effect"], law)
    assert_law(flow.run_many(KEY, y[None]).posterior["effect"].values.reshape(-1, 2), law)
    state, update = flow.init(KEY, y), jax.jit(flow.update)
    for _ in range(20):
        state, _ = update(state, y)
    np.testing.assert_allclose(state.approximation.means[0], law.mean(), atol=0.01)


def test_a_site_with_no_value_is_named_along_with_the_option():
    with pytest.warns(FRFlowWarning, match="site 'spread' stays fixed.*params=\"fit\""):
        assert fit(groups, observed(2), params={"centre": 1.0}).params == {"centre": 1}


def test_a_search_that_is_cut_short_warns():
    with pytest.warns(FRFlowWarning, match="params have not settled.*max_steps"):
        fit(groups, 100 + observed(), params="fit", max_steps=15)


def test_a_bound_with_no_maximum_warns():
    def model():
        sample("x", dist.Normal(param("centre", 0.0)))
        sample("y", dist.Normal(1, param("noise", 1.0, constraint=constraints.positive)), obs=1.0)

    with pytest.warns(FRFlowWarning, match="no best value: the bound rises with 'noise'") as caught:
        fit(model, params="fit")
    assert caught.pop(FRFlowWarning).filename.endswith("support.py")


def with_no_slope():
    distances = jnp.sqrt((np.arange(3) / param("length", 1.0)) ** 2)
    sample("x", dist.Normal(param("centre", 0.0) + distances))


def with_a_state():
    net = flax_module("net", linen.BatchNorm(False), input_shape=(2, 1), mutable=["batch_stats"])
    sample("x", dist.Normal(net(jnp.ones((2, 1)))))


def large_and_dense():
    x = sample("x", dist.Normal(param("centre", 0.0)).expand([1100]))
    sample("y", dist.Normal(x.cumsum()), obs=np.zeros(1100))


def in_a_scan():
    def step(last, _):
        return sample("x", dist.Normal(param("slope", 0.5) * last)), None

    scan(step, 0.0, None, length=3)


def at_its_bound():
    sample("x", dist.Normal(param("centre", 0.0, constraint=constraints.positive)))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (groups, "learn", 'params must be "fit" or a dict'),
        (groups, {"centre": np.nan}, r"params\['centre'\] must hold finite numbers"),
        (groups, {"centre": "high"}, r"params\['centre'\] must hold finite numbers"),
        (groups, {"center": 1, "spread": 1}, "'center', which is no param site.*out 'centre'"),
        (groups, {"spread": -1}, r"params\['spread'\] lies outside"),
        (groups, {"spread": np.ones(3)}, r"params\['spread'\] has shape \(3,\)"),
        (lambda _: in_a_scan(), "fit", "'slope' lies inside scan"),
        (lambda _: with_no_slope(), "fit", "param site 'length' is not finite"),
        (lambda _: with_a_state(), "fit", "'net' has a mutable state"),
        (lambda _: large_and_dense(), "fit", "needs a sparse posterior precision"),
        (lambda _: at_its_bound(), "fit", "'centre' must start at finite values"),
    ],
)
def test_bad_params_are_explained(model, params, message):
    with pytest.raises(ValueError, match=message):
        fit(model, observed(3), params=params)


@pytest.mark.parametrize("method", ["run_many", "init"])
def test_only_a_whole_single_fit_learns(method):
    with pytest.raises(ValueError, match="is for run and refit"):
        getattr(FRFlow(groups, params="fit"), method)(KEY, np.ones((2, 3)))


class Line(NamedTuple):
    bias: jax.Array
    weights: jax.Array


def by_equinox(X, size=1):
    return jax.vmap(eqx_module("net", eqx.nn.MLP(3, size, 0, 0, key=KEY)))(X)[:, 0]


def by_nnx(X):
    return nnx_module("net", nnx_layer())(X)[:, 0]


def by_linen(X):
    return flax_module("net", linen.Dense(1), input_shape=(3,))(X)[:, 0]


def by_a_named_tuple(X):
    line = param("net$params", Line(np.zeros(()), np.zeros(3)))
    return X @ line.weights + line.bias


@functools.cache
def nnx_layer():
    """Flax's NNX leans on JAX's internals, and may not import beside the newest JAX."""
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    return nnx.Linear(3, 1, rngs=nnx.Rngs(0))


def around(net):
    def model(X, y=None):
        sample(
            "y",
            dist.Normal(net(jnp.asarray(getattr(X, "values", X))), sample("sd", dist.LogNormal())),
            obs=y,
        )

    return model


@pytest.mark.thorough
@pytest.mark.oldest_too
@pytest.mark.parametrize("net", [by_equinox, by_nnx, by_linen, by_a_named_tuple])
def test_learnt_modules_are_saved_and_predict_as_before(net, tmp_path):
    if net is by_nnx:
        nnx_layer()  # made outside any trace
    model, (X, y) = around(net), regression_data()
    flow = fit(model, X, y, params="fit", num_samples=400)
    flow.save(path := tmp_path / "fit.npz")
    FRFlow.load(path, model).save(path)
    loaded = FRFlow.load(path, model)
    assert jax.tree.structure(loaded.params) == jax.tree.structure(flow.params)
    np.testing.assert_equal(
        *(jax.device_get(jax.tree.leaves(own.params)) for own in (loaded, flow))
    )
    loaded.attach_data(X, y)
    found = loaded.add_predictions(KEY, X[:4]).predictions["y"].mean(["chain", "draw"])
    design = np.c_[X, np.ones(len(X))]
    np.testing.assert_allclose(found, design[:4] @ np.linalg.lstsq(design, y)[0], atol=0.1)


def test_a_saved_module_needs_its_own_structure(tmp_path):
    X, y = regression_data()
    given = {"net$params": eqx.filter(eqx.nn.MLP(3, 1, 0, 0, key=KEY), eqx.is_inexact_array)}
    fit(around(by_equinox), pd.DataFrame(X), y, params=given).save(path := tmp_path / "fit.npz")
    with pytest.raises(ValueError, match=r"'net\$params' has arrays of the shapes"):
        FRFlow.load(path, around(lambda X: by_equinox(X, size=2))).attach_data(X, y)
    loaded = FRFlow.load(path, around(by_equinox))
    with pytest.raises(RuntimeError, match="attach_data"):
        _ = loaded.params
    loaded.refit(KEY, X, y)
    assert eqx.tree_equal(loaded.params, given)


def test_a_file_with_a_module_still_opens():
    flow = FRFlow.load(FIXTURE.with_name("version_2_module.npz"), around(by_equinox))
    X, y = regression_data()
    best = np.linalg.lstsq(np.c_[X, np.ones(len(X))], y)[0]
    np.testing.assert_allclose(flow.params["net$params"].layers[0].weight[0], best[:3], atol=0.01)
