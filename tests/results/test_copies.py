"""A fit that was saved, pickled or copied behaves as the original does."""

import copy
import pickle

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import plate, sample
from numpyro.infer import Predictive

from numpyro_frflow import FRFlow, FRFlowWarning, GaussHermite

from ..support import (
    FIXTURES,
    KEY,
    assert_moments,
    assert_regression,
    fit,
    regression,
    regression_data,
)

X, Y = regression_data()


@pytest.fixture
def reload(tmp_path):
    def reload(flow, model=None):
        flow.save(tmp_path / "fit.npz")
        return FRFlow.load(tmp_path / "fit.npz", model or flow.model)

    return reload


def predicted(flow, *args):
    return Predictive(flow.model, guide=flow.guide, num_samples=4000)(KEY, *args)["y"]


def switch(y=None):
    level = sample("level", dist.LogNormal(1.6, 0.02))
    sample("y", dist.Normal(level * sample("on", dist.Bernoulli(0.5))), obs=y)


def bounded_by(highest):
    def model(x, y=None):
        sample("y", dist.Normal(sample("mu", dist.Uniform(0, highest(x))), 0.2), obs=y)

    return model


def gappy(y=None):
    mu = sample("mu", dist.Normal(0, 10))
    with plate("row", 2):
        sample("y", dist.Normal(mu, 0.5), obs=y, obs_mask=None if y is None else ~np.isnan(y))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "fitted", "new"),
    [
        (switch, [5.0], []),
        (bounded_by(np.max), [np.array([1.0, 10]), 5.0], [np.array([1.0, 7])]),
        (bounded_by(jnp.max), [np.array([1.0, 10]), 5.0], [np.array([1.0, 7])]),
        (bounded_by(len), [pd.DataFrame(X), 5.0], [X[:7]]),
        (gappy, [np.array([5.0, np.nan])], []),
    ],
)
def test_a_loaded_guide_remembers_what_the_data_settled(reload, model, fitted, new):
    flow = fit(model, *fitted)
    before = predicted(flow, *new)
    assert_moments(predicted(reload(reload(flow)), *new), before.mean(0), before.std(0))
    assert before.mean() == pytest.approx(5, abs=0.1)


def test_a_loaded_guide_is_the_same_where_the_data_do_not_matter(reload):
    flow = fit(bounded_by(np.max), np.array([10.0]), 5.0, num_samples=4)
    np.testing.assert_array_equal(*(predicted(f, np.array([10.0])) for f in (flow, reload(flow))))


def test_a_guide_with_neither_data_nor_draws_asks_for_a_refit(reload):
    flow = fit(switch, 5.0)
    flow._last = flow._last._replace(samples=None)
    with pytest.raises(RuntimeError, match="Call refit"):
        predicted(reload(flow))


@pytest.mark.parametrize("name", ["version_1_discrete.npz", "version_1_signature.npz"])
def test_a_stored_fit_with_a_discrete_latent_predicts(name):
    assert predicted(FRFlow.load(FIXTURES / name, switch)).mean() == pytest.approx(4.95, abs=0.1)


def with_prior(prior):
    return lambda y=None: sample("y", dist.Normal(sample("mu", prior), 0.1), obs=y)


@pytest.mark.parametrize("other", [dist.Uniform(0, 20), dist.Normal(), dist.HalfNormal(10)])
def test_a_model_with_another_support_is_refused(reload, other):
    flow = fit(with_prior(dist.Uniform(0, 10)), 5.0)
    with pytest.raises(ValueError, match="Site 'mu' has another support"):
        reload(flow, with_prior(other))


def test_a_file_that_names_no_supports_is_not_read_through_another():
    def positive(X, y=None):
        beta = sample("beta", dist.HalfNormal().expand([3]).to_event(1))
        numpyro.deterministic("y", beta)

    flow = FRFlow.load(FIXTURES / "version_1.npz", positive)
    assert np.isin(predicted(flow, X), flow.get_samples()["beta"].astype("f4")).all()


@pytest.mark.oldest_too
@pytest.mark.parametrize(
    "labels",
    [["a", "b", "c"], [3, 1, 2], pd.date_range("2020", periods=3), pd.Index(["a", "ü", "c"])],
)
def test_labels_come_back(reload, labels, capsys):
    flow = fit(regression, X, Y, coords={"term": labels}, dims={"beta": "term"})
    again = reload(flow).refit(KEY, X, Y).posterior["beta"]
    assert again.dims[2:] == ("term",)
    np.testing.assert_array_equal(again["term"], flow.result.posterior["term"])
    assert not capsys.readouterr().err


def test_draws_of_any_type_come_back(reload, capsys):
    def model():
        x = sample("x", dist.Normal().expand([2]).to_event(1))
        sample("coin", dist.Bernoulli(0.5))
        numpyro.deterministic("spectrum", jnp.fft.rfft(x))
        numpyro.deterministic("short", x.astype(jnp.bfloat16))
        numpyro.deterministic("positive", x > 0)
        numpyro.deterministic("note", "no number")

    flow = fit(model)
    loaded = reload(flow)
    np.testing.assert_equal(
        loaded.get_samples(), jax.tree.map(lambda a: a + 0j, flow.get_samples())
    )
    loaded.print_summary()
    assert "coin" in capsys.readouterr().out


def test_a_model_that_needs_its_datas_values_loads(reload):
    def model(group, y):
        effects = sample("effect", dist.Normal().expand([len(np.unique(group))]))
        sample("y", dist.Normal(effects[group]), obs=y)

    assert reload(fit(model, np.arange(30) % 4, Y)).get_samples()["effect"].shape == (4000, 4)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Mine(GaussHermite):
        pass

    with pytest.raises(ValueError, match=r"Cannot save.*class of your own"):
        fit(regression, X, Y, quadrature=Mine(3)).save(tmp_path / "fit.npz")
    assert not list(tmp_path.iterdir())


def test_a_failed_fit_comes_back_with_its_verdict(reload):
    with pytest.warns(FRFlowWarning, match="improper"):
        flow = fit(lambda: sample("x", dist.ImproperUniform(dist.constraints.real, (), ())))
    assert reload(flow).diagnostics.message == flow.diagnostics.message


@pytest.mark.thorough
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
def test_a_copy_can_do_all_that_the_original_can(duplicate):
    flow = fit(regression, pd.DataFrame(X), Y, devices=jax.devices())
    other = duplicate(flow)
    np.testing.assert_equal(other.get_samples(), flow.get_samples())
    np.testing.assert_array_equal(
        *(f.add_posterior_predictive(KEY).posterior_predictive["y"] for f in (flow, other))
    )
    np.testing.assert_array_equal(
        *(Predictive(g, num_samples=3)(KEY)["beta"] for g in (flow.guide, duplicate(flow.guide)))
    )
    assert other.refit(KEY, X, Y).posterior.attrs["reliable"]


@pytest.mark.thorough
def test_a_worker_returns_a_fit():
    task = joblib.delayed(fit)(lambda y: regression(X, y), Y)
    (flow,) = joblib.Parallel(2)([task])
    assert_regression(flow.get_samples()["beta"], X, Y)
    assert flow.add_posterior_predictive(KEY).posterior_predictive["y"].shape == (4, 1000, 30)
