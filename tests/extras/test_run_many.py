"""`run_many`: each data set gets its own posterior and verdict, or is refused."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from scipy import stats

from numpyro_frflow import FRFlow, FRFlowWarning

from ..support import (
    KEY,
    assert_law,
    assert_moments,
    assert_regression,
    normal_mean,
    regression,
    regression_data,
)


def flagging(model):
    return FRFlow(model, on_error="flag", progress_bar=False)


def rate(exposure, counts):
    level = sample("level", dist.Gamma(2, 1))
    with plate("row", len(counts)):
        sample("counts", dist.Poisson(level * exposure), obs=counts)


def rate_by_numpy(exposure, counts):
    rate(np.asarray(exposure), counts)


def rate_with_a_check(exposure, counts):
    if not (np.isfinite(exposure).all() and (exposure > 0).all() and (counts >= 0).all()):
        raise ValueError("These are no counts.")
    rate(exposure, counts)


def spoilt():
    rng = np.random.default_rng(0)
    exposure, counts = rng.uniform(1, 2, (7, 10)), rng.poisson(3, (7, 10)).astype(float)
    counts[0], counts[1, 3], exposure[3, 0], exposure[6, 1] = np.nan, -1, -2, np.inf
    return exposure, counts


BY_SITE = ["'counts' hold 10 NaN", "1 of its values lie outside", "'counts'", "'counts'"]


@pytest.mark.parametrize(
    ("model", "causes"),
    [(rate, BY_SITE), (rate_by_numpy, BY_SITE), (rate_with_a_check, ["These are no counts."] * 4)],
)
def test_bad_data_sets_are_flagged_and_the_others_fitted(model, causes):
    exposure, counts = spoilt()
    with pytest.warns(FRFlowWarning, match=r"4 of 7 fits.*Data set 0"):
        result = flagging(model).run_many(KEY, exposure, counts)
    verdicts, draws = result.diagnostics, result.posterior["level"].values.reshape(-1, 7)
    assert verdicts["reliable"].values.tolist() == [0, 0, 1, 0, 1, 1, 0]
    for index, cause in zip([0, 1, 3, 6], causes, strict=True):
        assert cause in verdicts["message"].values[index]
        assert verdicts["correction"].values[index] == "refused"
        assert np.isnan(draws[:, index]).all()
    for index in (2, 4, 5):
        truth = stats.gamma(2 + counts[index].sum(), scale=1 / (1 + exposure[index].sum()))
        assert_law(draws[:, index], truth)
        np.testing.assert_array_equal(result.observed_data["counts"][index], counts[index])


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_a_data_set_that_numpyro_refuses_is_named_or_flagged():
    def model(noise):
        sample("y", dist.Normal(sample("on", dist.Bernoulli(0.5)), noise), obs=1.0)

    with pytest.raises(ValueError, match=r"Data set 1: .*invalid scale"):
        FRFlow(model, progress_bar=False).run_many(KEY, np.array([1.0, -1.0]))
    with pytest.warns(FRFlowWarning, match=r"Data set 0: .*invalid scale"):
        states = flagging(model).run_many(KEY, np.array([-1.0, 1.0])).posterior["on"].values
    assert (states[..., 0] == -1).all()
    assert states[..., 1].mean() == pytest.approx(1 / (1 + np.exp(-0.5)), abs=0.03)


def test_a_batch_with_nothing_to_fit_raises_in_any_case():
    with pytest.raises(ValueError, match="site 'y' hold 2 NaN"):
        flagging(normal_mean).run_many(KEY, np.full((3, 2), np.nan))
    with pytest.raises(ValueError, match='on_error must be "raise" or "flag"'):
        FRFlow(normal_mean, on_error="ignore")


def test_more_bad_data_sets_compile_nothing_more(compilations):
    y = np.random.default_rng(0).normal(size=(6, 11))
    for count in (1, 4):
        compilations.clear()
        with pytest.warns(FRFlowWarning, match=f"{count} of 6"):
            flagging(normal_mean).run_many(KEY, np.where(np.arange(6)[:, None] < count, np.nan, y))
    assert not compilations


def test_masked_padding_does_not_have_each_data_set_traced():
    def model(y):
        traces.append(None)
        mu = sample("mu", dist.Normal(0, 2))
        with handlers.mask(mask=~jnp.isnan(y)):
            sample("y", dist.Normal(mu), obs=y)

    traces, lengths = [], np.arange(1, 41)
    y = np.where(np.arange(41) < lengths[:, None], 1.0, np.nan)
    draws = flagging(model).run_many(KEY, y).posterior["mu"].values.reshape(-1, 40)
    assert_law(draws, stats.norm(lengths / (lengths + 1 / 4), (lengths + 1 / 4) ** -0.5))
    assert len(traces) < 20


@pytest.mark.oldest_too
def test_a_batch_of_data_sets_is_fitted_each_to_its_own_posterior():
    X, y = map(np.stack, zip(*(regression_data(seed=seed) for seed in range(5)), strict=True))
    flow = FRFlow(regression, progress_bar=False, coords={"dataset": list("abcde")})
    result = flow.run_many(KEY, X, y=y)
    assert result.diagnostics["reliable"].values.tolist() == [1] * 5
    np.testing.assert_allclose(result.observed_data["y"], y, rtol=1e-6)
    for index, name in enumerate("abcde"):
        draws = result.posterior["beta"].sel(dataset=name).values.reshape(-1, 3)
        assert_regression(draws, X[index], y[index])
    expected = stats.norm(draws @ X[4].T, 0.5).logpdf(y[4])
    np.testing.assert_allclose(
        result.log_likelihood["y"].values[:, :, 4].reshape(-1, 30), expected, atol=1e-3
    )


@pytest.mark.thorough
def test_each_data_set_has_its_own_verdict():
    def model(x, y):
        slope = sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        sample("y", dist.Bernoulli(logits=slope * x), obs=y)

    x = np.tile([-1.0, 1.0], 20)
    y = np.stack([np.arange(40) < 20, x > 0])
    with pytest.warns(FRFlowWarning, match="1 of 2 fits.*Data set 1.*'slope'"):
        result = FRFlow(functools.partial(model, x), progress_bar=False).run_many(KEY, y)
    assert result.diagnostics["reliable"].values.tolist() == [1, 0]
    slopes = result.posterior["slope"].values[..., 0].ravel()
    assert_moments(slopes, 0, 0.3202)  # the logit of Beta(20, 20)


def test_a_bad_batch_is_explained():
    flow = FRFlow(normal_mean, progress_bar=False)
    with pytest.raises(ValueError, match=r"Data set 1: .*site 'y' hold 1 NaN"):
        flow.run_many(KEY, np.array([[1.0, 2.0], [np.nan, 1.0]]))
    with pytest.raises(ValueError, match=r"lengths \[2, 3\]"):
        flow.run_many(KEY, np.ones((2, 4)), np.ones((3, 4)))
