"""A model's arguments mean what they mean in Python, also where JAX cannot take them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.traced import trace_model

from ..support import (
    KEY,
    assert_law,
    assert_regression,
    fit,
    normal_mean,
    normal_mean_truth,
    regression,
    regression_data,
)

X, Y = regression_data(columns=2)
DATES = 2460000.0 + np.array([0.01, 0.02, 0.06])
YEARS = pd.Series([10.0, 20, 40], [2021, 2022, 2023])
SHUFFLED = pd.Series([10.0, 20, 40], [2, 0, 1])
FRAME = pd.DataFrame({"age": [30.0, 40, 80], "pay": [1.0, 5, 6], "town": list("aab")}, [7, 3, 5])
NUMBERS = FRAME[["age", "pay"]]


def computed(expression, value, needs_adapters):
    """What a model makes of `expression(value)`."""

    def model(value, other):
        numpyro.deterministic("found", sample("one", dist.Normal()) * other[0] * expression(value))
        if needs_adapters:
            jnp.exp(other)  # no list may do this

    traced = trace_model(model, (value, [1.0]), {}, np.random.default_rng(0))
    assert traced.binding.adapted or not needs_adapters
    outputs = traced.outputs(traced.outputs.operands, np.ones(1), np.zeros(2, np.uint32))
    return outputs.sites.posterior["found"]


PYTHON = {
    "dates": (lambda t: t - t.mean(), DATES),
    "dates in a series": (lambda t: t - t.iloc[0], pd.Series(DATES)),
    "a date": (lambda t: t - 2460000.0, 2460000.01),
    "a timestamp": (lambda t: t.day_of_year, pd.Timestamp("2020-02-01")),
    "large integers": (lambda t: (t - t[0]) / 1e9, np.array([17, 18, 20]) * 10**17),
    "a label": (lambda s: s[2021], YEARS),
    "a label that is a position too": (lambda s: s[0], SHUFFLED),
    "labels": (lambda s: s[np.array([1, 2])], SHUFFLED),
    "alignment": (lambda s: s - s.sort_index() / 2, SHUFFLED),
    "in a series": (lambda s: 2021 in s, YEARS),
    "in a list": (lambda lags: 2 in lags, [1, 2]),
    "joined lists": (lambda lags: [0] + lags + lags, [1, 2]),  # noqa: RUF005
    "a repeated list": (lambda lags: lags * 2, [1, 2]),
    "a list's truth": (lambda lags: 3 if lags else 4, [0, 0]),
    "a list's items": (lambda lags: np.array([len(range(lag)) for lag in lags]), [1, 2]),
    "isinstance of a list": (lambda v: 1 + isinstance(v, list), [1.0]),
    "isinstance of a frame": (lambda v: 1 + isinstance(v, pd.DataFrame), FRAME),
    "isinstance of an array": (lambda v: 1 + isinstance(v, np.ndarray), DATES),
    "standardised columns": (lambda d: (d - d.mean()) / d.std(), NUMBERS),
    "pandas' sd": (lambda d: d.age / d["age"].std(), FRAME),
    "NumPy's sd": (lambda d: np.log(d.age) / np.std(d.age), FRAME),
    "a mean that skips gaps": (lambda s: s.mean(), pd.Series([1, np.nan, 3])),
    "a filter": (lambda d: d[d.town == "a"].pay, FRAME),
    "groups": (lambda d: d.groupby("town").pay.transform("mean").to_numpy(), FRAME),
    "pandas' functions": (lambda d: pd.concat([d.age, d.pay], axis=1).to_numpy(), FRAME),
    "polars' sd": (lambda d: d["a"] / d["a"].std(), pl.DataFrame({"a": [1.0, 2, 6]})),
    "xarray": (lambda a: a - a.sel(t=5), xr.DataArray([1.0, 4], {"t": [3, 5]})),
    "a masked array": (lambda a: a.mean(), np.ma.masked_greater([1.0, 3, 99], 50)),
    "text": (lambda v: np.unique(v, return_inverse=True)[1], np.array(["b", "a"])),
}


@pytest.mark.parametrize("needs_adapters", [False, True])
@pytest.mark.parametrize("name", PYTHON)
def test_an_expression_means_what_it_means_in_python(name, needs_adapters):
    expression, value = PYTHON[name]
    expected = np.asarray(expression(value), float)
    np.testing.assert_allclose(computed(expression, value, needs_adapters), expected, rtol=1e-6)


def at_step(values):
    return scan(lambda _, t: (None, values[t]), None, jnp.arange(3))[1]


ARRAYS = {
    "a list's mean": (lambda v: v - v.mean(), [1.0, 3], [-1, 1]),
    "a list's powers": (lambda v: 0.5 * v**2 - 1, [2, 4], [1, 7]),
    "a list compared": (lambda v: jnp.where(v == 1, 5, 6), [1, 2], [5, 6]),
    "a list doubled": (lambda v: (2 * v + v) * jnp.ones(2), [1, 2], [3, 6]),
    "a list as an index": (lambda v: jnp.array([5, 6])[v], [1, 0], [6, 5]),
    "a series as an index": (lambda v: jnp.array([5, 6])[v], pd.Series([1, 0], [8, 9]), [6, 5]),
    "a new axis": (lambda s: s[:, None], SHUFFLED, [[10], [20], [40]]),
    "a position that is no label": (lambda s: s[1], YEARS, 20),
    "a column by position": (lambda d: d[:, 1], NUMBERS, [1, 5, 6]),
    "a matrix": (lambda d: d @ jnp.array([1, 10]), FRAME, [40, 90, 140]),
    "at": (lambda a: (a - a[0]).at[0].set(1), DATES, [1, 0.01, 0.05]),
    "at of a series": (lambda s: s.at[jnp.array(0)].set(1), YEARS, [1, 20, 40]),
    "a traced index": (lambda a: at_step(a - a[0]), DATES, [0, 0.01, 0.05]),
    "a traced index of a series": (at_step, pd.Series([4.0, 5, 6]), [4, 5, 6]),
    "a float's axes": (lambda x: x[..., None], 2.0, [2]),
    "two lists in a formula": (lambda v: dist.Beta(v, v).variance, [1.0, 2], [1 / 12, 1 / 20]),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_what_only_an_array_can_do_is_done_as_an_array(name):
    expression, value, expected = ARRAYS[name]
    np.testing.assert_allclose(computed(expression, value, True), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("expression", "value", "error", "message"),
    [
        (at_step, SHUFFLED, ValueError, "labels or a position.*to_numpy"),
        (lambda s: s[2020], YEARS, KeyError, "2020"),
        (lambda s: s[0], SHUFFLED.drop(0), KeyError, "0"),
        (lambda d: d.mean(), FRAME, TypeError, "string dtype|to numeric"),
        (lambda d: d["typo"], FRAME, KeyError, "typo"),
        (lambda d: d.copy().insert(0, "one", 1.0), NUMBERS, ValueError, "changes a DataFrame"),
    ],
)
def test_what_could_mean_two_things_is_refused(expression, value, error, message):
    with pytest.raises(error, match=message):
        computed(expression, value, True)


def test_the_model_gets_the_very_objects():
    given = X, {"y": pd.Series(Y)}, [1, 2], 0.5, jax.random.key(1)

    def model(*args):
        assert all(own is other for own, other in zip(args, given, strict=True))
        regression(args[0] + 0 * jax.random.normal(args[4]), args[1]["y"])

    assert_regression(fit(model, *given).get_samples()["beta"], X, Y)


def test_a_model_that_writes_to_its_arguments_does_so_once_and_to_a_copy():
    def model(data):
        y = data.pop("y")
        y /= 2
        normal_mean(y)

    y = Y.copy()
    data = {"y": y}
    assert_law(fit(model, data).get_samples()["mu"], normal_mean_truth(Y / 2))
    assert data["y"] is y
    np.testing.assert_array_equal(y, Y)


def dated(t, y):
    regression((t - t[0])[:, None], y)


def nights(starts):
    hours = np.linspace(0, 0.4, 30)
    return np.add.outer(starts, hours), np.tile(Y, (len(starts), 1)), hours[:, None]


def test_update_keeps_the_digits_of_dates():
    (t,), (y,), hours = nights([2460000.0])
    flow = FRFlow(dated)
    state = flow.init(KEY, t, y)
    for _ in range(10):
        state, _ = flow.update(state, t, y)
    assert_regression(state.approximation.sample(KEY, 4000), hours, y)


@pytest.mark.parametrize(
    "model",
    [
        dated,
        lambda t, y: dated(np.sort(t), y),
        lambda t, y: dated(t * (2 - isinstance(t, np.ndarray)), y),
    ],
)
@pytest.mark.parametrize("start", [3.0, 2460000.0])
def test_run_many_means_what_run_does(model, start):
    t, y, hours = nights([0.0, start, 1.0])
    draws = FRFlow(model, progress_bar=False).run_many(KEY, t, y).posterior["beta"].values
    for index in range(3):
        assert_regression(draws[:, :, index].reshape(-1, 1), hours, y[index])


def test_run_many_shares_a_frame_and_imputes_each_data_set_on_its_own():
    def model(frame, y):
        beta = sample("beta", dist.Normal(0, 2).expand([2]))
        centred = frame - frame.mean()
        sample("y", dist.Normal(centred @ beta, 0.5), obs=y, obs_mask=~np.isnan(y))

    y = np.stack([Y, Y])
    y[0, :3] = y[1, -5:] = np.nan
    result = FRFlow(model, progress_bar=False).run_many(KEY, pd.DataFrame(X), y)
    for index, seen in enumerate(~np.isnan(y)):
        draws = result.posterior["beta"].values[:, :, index].reshape(-1, 2)
        assert_regression(draws, (X - X.mean(0))[seen], Y[seen])


def test_run_many_refuses_data_sets_that_take_different_branches():
    def model(y):
        if y.sum() > 0:
            normal_mean(y)
        else:
            sample("y", dist.Cauchy(sample("mu", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match=r"another for data set 1.*call run"):
        FRFlow(model, progress_bar=False).run_many(KEY, np.array([[1.0], [-1.0]]))


@pytest.mark.slow
def test_a_simulator_reads_the_data_through_its_closure():
    def model(x, y):
        beta = sample("beta", dist.Normal(0, 2).expand([1]))
        shape = jax.ShapeDtypeStruct(x.shape, np.float32)
        mean = jax.pure_callback(lambda b: np.float32(b * np.sqrt(x)), shape, beta)
        sample("y", dist.Normal(mean, 0.5), obs=y)

    for x in np.abs(X.T):
        assert_regression(fit(model, x, Y).get_samples()["beta"], np.sqrt(x)[:, None], Y)


def tilted(weights):
    return dist.Categorical(weights * jnp.array([1, 1, sample("tilt", dist.LogNormal())]))


@pytest.mark.thorough
@pytest.mark.oldest_too
@pytest.mark.parametrize(
    ("law", "message"),
    [
        (tilted, "site 'y'.*invalid probs"),
        (lambda w: dist.Bernoulli(1 + w[0] + sample("p", dist.Beta(1, 1))), "'y'.*invalid probs"),
        (lambda w: dist.Normal(sample("mu", dist.Normal()), w - 0.25), "invalid scale"),
        (
            lambda w: dist.MultivariateNormal(0, sample("s", dist.LogNormal()) * jnp.tri(3)),
            "'y'.*invalid covariance_matrix",
        ),
    ],
)
def test_numpyros_checks_of_parameters_hold(law, message):
    with pytest.raises(ValueError, match=message):
        fit(lambda w: sample("y", law(w), obs=np.array([0, 1, 1])), np.array([0.2, 0.3, 0.5]))


def test_a_parameter_that_is_not_checked_there_is_not_checked_here():
    def model():
        probs = sample("p", dist.Beta(1, 1)) * jnp.array([1.0, 0.5])
        with plate("row", 3):
            sample("y", dist.Categorical(probs, validate_args=False), obs=np.array([0, 1, 1]))

    assert fit(model).get_samples()["p"].mean() == pytest.approx(4 / 5, abs=0.02)
