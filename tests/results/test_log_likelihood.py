"""A log likelihood that was too large to keep, added afterwards at fewer draws."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from numpyro_frflow.compile import traced

from ..support import KEY, fit, regression, regression_data, regression_truth

X, Y = regression_data(60)


@pytest.fixture
def left_out(monkeypatch):
    monkeypatch.setattr(traced, "MAX_LOG_LIKELIHOOD_VALUES", 400 * len(Y))
    with pytest.warns(UserWarning, match=r"left out.*add_log_likelihood\(num_draws"):
        flow = fit(regression, X, Y)
    assert not hasattr(flow.result, "log_likelihood")
    return flow


@pytest.mark.oldest_too
@pytest.mark.parametrize(("asked", "length"), [(None, 100), (203, 50), (4000, 1000)])
def test_it_is_added_at_even_draws_and_loo_is_exact(left_out, asked, length):
    left_out.add_posterior_predictive(KEY)
    result, whole = left_out.add_log_likelihood(asked), left_out.result
    assert result.posterior.sizes["draw"] == result.posterior_predictive.sizes["draw"] == length
    assert result.posterior.attrs["reliable"] == 1 and whole.posterior.sizes["draw"] == 1000
    draws = whole.posterior["beta"].sel(draw=whole.log_likelihood["draw"]).values
    np.testing.assert_array_equal(result.posterior["beta"], draws)
    expected = stats.norm(draws @ X.T, 0.5).logpdf(Y)
    np.testing.assert_allclose(result.log_likelihood["y"], expected, atol=1e-4)

    rests = (regression_truth(np.delete(X, i, 0), np.delete(Y, i))[2] for i in range(len(Y)))
    exact, loo = sum(regression_truth(X, Y)[2] - rest for rest in rests), az.loo(result)
    noise = (len(X.T) / (4 * length)) ** 0.5  # about the sd of a total log likelihood's mean
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 4 * noise


def masked():
    mu = sample("mu", dist.Normal())
    with plate("row", 5), handlers.mask(mask=np.arange(5) != 2):
        sample("y", dist.Normal(mu), obs=Y[:5])


def classes():
    shift = sample("shift", dist.Bernoulli(0.5))
    sd = sample("sd", dist.LogNormal())
    with plate("row", 5):
        sample("y", dist.Normal(shift + sample("z", dist.Bernoulli(0.3)), sd), obs=Y[:5])


def backwards():
    def step(level, y):
        level = sample("level", dist.Normal(level))
        return level, sample("y", dist.Normal(level), obs=y)

    scan(step, 0.0, jnp.asarray(Y[:4]), reverse=True)


def gappy():
    y, mu = np.array([1.0, np.nan, 2.0]), sample("mu", dist.Normal())
    with plate("row", 3):
        sample("y", dist.Normal(mu), obs=y, obs_mask=~np.isnan(y))


def only_a_factor():
    numpyro.factor("pull", -(sample("mu", dist.Normal()) ** 2))


@pytest.mark.parametrize("model", [masked, classes, backwards, gappy, only_a_factor])
def test_it_is_the_one_that_run_gives(model):
    flow = fit(model, num_samples=400)
    before = dict(flow.result.log_likelihood.data_vars)
    result = flow.add_log_likelihood()
    assert result is flow.result and set(result.log_likelihood.data_vars) == set(before)
    for name, old in before.items():
        new = result.log_likelihood[name]
        assert (new.dims, new.attrs) == (old.dims, old.attrs)
        np.testing.assert_allclose(new, old, atol=1e-4)


def test_too_many_values_and_bad_counts_are_refused(left_out, monkeypatch):
    for bad in (0, 3, 4001, 200.0, "all"):
        with pytest.raises(ValueError, match="num_draws must be an integer from 4 to 4000"):
            left_out.add_log_likelihood(bad)
    monkeypatch.setattr(traced, "MAX_LOG_LIKELIHOOD_VALUES", 1000)
    with pytest.raises(ValueError, match=r"60 observations.*Pass num_draws"):
        left_out.add_log_likelihood()
    monkeypatch.setattr("os.sysconf", lambda _: 100)
    with pytest.raises(ValueError, match=r"400 draws needs.*Lower num_draws"):
        left_out.add_log_likelihood(400)


def test_adding_again_compiles_nothing(left_out, compilations):
    for _ in range(2):
        compilations.clear()
        left_out.add_log_likelihood()
        left_out.add_posterior_predictive(KEY)
    assert not compilations
