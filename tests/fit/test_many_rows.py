"""Newton's way to a Gaussian, and the bound that spares its draws their weights."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import special, stats

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.traced import trace_model

from ..support import (
    KEY,
    assert_law,
    assert_moments,
    fit,
    normal_mean,
    normal_mean_truth,
)

pytestmark = pytest.mark.filterwarnings("ignore:log_likelihood is left out")

ROWS = 60_000
LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def passes(flow):
    return flow.diagnostics.num_gradient_evals + flow.diagnostics.num_density_evals


def logistic(X, y):
    beta = sample("beta", dist.Normal(0, 5).expand([X.shape[1]]))
    sample("y", dist.Bernoulli(logits=X @ beta), obs=y)


def large_sample_moments(X, y):
    beta = np.zeros(X.shape[1])
    for _ in range(10):
        p = special.expit(X @ beta)
        covariance = np.linalg.inv(X.T * p * (1 - p) @ X + np.eye(len(beta)) / 25)
        beta += covariance @ (X.T @ (y - p) - beta / 25)
    return beta, covariance.diagonal() ** 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("spread", [0, 2])
def test_twenty_columns_take_few_passes_whatever_their_scales(spread):
    rng, scales = np.random.default_rng(0), np.logspace(-spread, spread, 20)
    X = (rng.normal(size=(100_000, 20)) + spread / 2) * scales
    y = rng.random(len(X)) < special.expit(X @ (rng.normal(0, 0.3, 20) / scales))
    flow = fit(logistic, X, y)
    assert_moments(flow.get_samples()["beta"], *large_sample_moments(X, y))
    assert passes(flow) < 1000
    assert flow.diagnostics.correction == "none"
    assert 0 < flow.result.posterior.attrs["error_bound"] == flow.diagnostics.error_bound <= 0.1


FEWEST = 50_000  # rows that count as many, so that the fits which end in weights are quick


def rare(y):
    sample("y", dist.Poisson(sample("rate", dist.Gamma(1, 1))), obs=y)


@pytest.mark.parametrize("events", [3, 30, 300, 3000])
def test_the_bound_holds_where_it_is_given_and_skew_is_corrected_elsewhere(events):
    flow, law = (
        fit(rare, np.arange(FEWEST) < events),
        stats.gamma(1 + events, scale=1 / (1 + FEWEST)),
    )
    found, sd = flow.diagnostics, special.polygamma(1, 1 + events) ** 0.5
    exact, gaussian = np.log(law.ppf(LEVELS)), flow.approximation
    fitted = stats.norm(gaussian.means.item(), gaussian.covariances.item() ** 0.5).ppf(LEVELS)
    if events > 100:
        assert np.abs(fitted - exact).max() / sd <= found.error_bound <= 0.1
    else:
        assert np.isnan(found.error_bound) and found.correction == "importance"
    drawn = np.quantile(np.log(flow.get_samples()["rate"]), LEVELS)
    assert np.abs(drawn - exact).max() / sd < 0.1


@pytest.mark.thorough
def test_a_rare_category_among_the_columns_is_corrected():
    is_rare = np.arange(FEWEST) < 12
    y = np.where(is_rare, np.arange(FEWEST) == 0, np.arange(FEWEST) % 3 == 0)
    flow, grid = fit(logistic, np.stack([is_rare, ~is_rare], 1) * 1.0, y), np.linspace(-15, 5, 4001)
    density = np.exp(grid - 12 * np.logaddexp(0, grid) - grid**2 / 50)
    exact = np.interp(LEVELS, density.cumsum() / density.sum(), grid)
    shares = (flow.get_samples()["beta"][:, :1] < exact).mean(0)
    np.testing.assert_allclose(special.ndtri(shares), special.ndtri(LEVELS), atol=0.1)


@pytest.mark.parametrize("middle", [0.0, 0.5])
def test_a_second_mode_is_not_missed(middle):
    def model(y):
        sample("y", dist.Normal((sample("x", dist.Normal(middle, 2)) - middle) ** 2), obs=y)

    x = fit(model, np.random.default_rng(0).normal(0.5, 1, FEWEST)).get_samples()["x"]
    assert (x > middle).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(("edge", "drop"), [(2.3, jnp.inf), (0.5, 1.0)])
def test_a_step_that_no_gradient_shows_gets_no_bound(edge, drop):
    y = np.random.default_rng(0).normal(size=FEWEST)
    law, grid = normal_mean_truth(y), np.linspace(-6, 6, 4001)

    def model(y):
        mu = sample("mu", dist.Normal(0, 2))
        factor("step", jnp.where(mu > law.mean() + edge * law.std(), -drop, 0.0))
        sample("y", dist.Normal(mu), obs=y)

    flow, density = fit(model, y), np.exp(-(grid**2) / 2 - np.where(grid > edge, drop, 0))
    exact = np.interp(LEVELS, density.cumsum() / density.sum(), grid)
    drawn = (np.quantile(flow.get_samples()["mu"], LEVELS) - law.mean()) / law.std()
    assert np.isnan(flow.diagnostics.error_bound)
    np.testing.assert_allclose(drawn, exact, atol=0.1)


def test_a_refit_takes_fewer_passes_still_and_the_evidence_is_within_its_error():
    rng = np.random.default_rng(0)
    flow, y = fit(normal_mean, rng.normal(3, 1, ROWS)), rng.normal(3.1, 1, ROWS).astype(np.float32)
    first = passes(flow)
    flow.refit(KEY, y)
    law, found = normal_mean_truth(y := y.astype(float)), flow.diagnostics
    assert_law(flow.get_samples()["mu"], law)
    assert passes(flow) < first
    exact = stats.norm(3).logpdf(y).sum() + stats.norm(0, 2).logpdf(3) - law.logpdf(3)
    assert abs(found.log_evidence - exact) < 3 * found.log_evidence_se < 0.1


def test_a_parameter_out_of_range_is_refused_without_the_log_likelihood():
    def model(y):
        scale = sample("scale", dist.Normal(-1, 0.1))
        sample("y", dist.Gamma(2.0, scale**2), obs=y)
        sample("z", dist.Bernoulli(probs=1 + scale**2), obs=1)

    with pytest.raises(ValueError, match="'z'"):
        fit(model, np.random.default_rng(0).gamma(2, size=ROWS))


def test_the_bound_is_saved(tmp_path):
    flow = fit(normal_mean, np.random.default_rng(0).normal(size=ROWS))
    flow.save(tmp_path / "fit.npz")
    loaded = FRFlow.load(tmp_path / "fit.npz", normal_mean)
    assert loaded.diagnostics.error_bound == flow.diagnostics.error_bound < 0.1


def process(x):
    kernel = jnp.exp(-((x[:, None] - x) ** 2) / sample("length", dist.LogNormal()))
    sample("y", dist.MultivariateNormal(0, kernel + jnp.eye(len(x))), obs=x)


def summed(x):
    factor("y", dist.Normal(sample("mu", dist.Normal())).log_prob(x).sum())


def kernel_in_a_factor(x):
    factor("y", -jnp.exp(-((x[:, None] - x) ** 2) / sample("length", dist.LogNormal())).mean())


def in_pairs(x):
    sample(
        "y", dist.Normal(sample("mu", dist.Normal())).expand([2]).to_event(1), obs=x.reshape(-1, 2)
    )


@pytest.mark.parametrize("model", [process, normal_mean, summed, kernel_in_a_factor, in_pairs])
def test_rows_are_observations_however_large_the_arrays_between(model):
    traced = trace_model(model, (np.linspace(0, 1, 230),), {}, np.random.default_rng(0))
    assert traced.num_rows == 230


def test_rounding_in_a_long_sum_does_not_blur_the_weights():
    y = np.random.default_rng(0).normal(3, 1, 300_000).astype(np.float32)
    with pytest.warns(UserWarning, match="log_likelihood is left out"):
        flow = fit(normal_mean, y)
    assert_law(flow.get_samples()["mu"], normal_mean_truth(y.astype(float)))
    assert flow.diagnostics.log_evidence - flow.diagnostics.elbo < 0.01
