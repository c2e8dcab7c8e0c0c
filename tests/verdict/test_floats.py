"""What float32 cannot compute is named, and what it can is left alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import logit
from numpyro import sample
from scipy import stats

from benchmarks.models.exact import FAMILIES
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.fit.cancellation import are_cancellation_errors
from numpyro_frflow.flow.estimators import ValueAndGrad
from numpyro_frflow.model import outputs

from ..support import (
    KEY,
    assert_law,
    fit,
    normal_mean,
    normal_mean_truth,
    regression,
    regression_data,
    set_defaults,
    unreliable,
)


def test_a_posterior_below_the_resolution_of_float32_is_named():
    unreliable(
        lambda: sample("t", dist.Normal(1.7e9, 10.0)), match="floating point.*'t'.*enable_x64"
    )


def trials(n, k):
    sample("k", dist.Binomial(n, logits=logit(sample("p", dist.Uniform()))), obs=k)


def counts(k):
    sample("k", dist.Poisson(jnp.exp(sample("log_rate", dist.Normal(0, 10)))), obs=k)


@pytest.mark.parametrize(("model", "data"), [(trials, (5_000_000, 3800)), (counts, (30_000_000,))])
def test_a_density_that_rounding_spoils_is_named(model, data):
    for seed in range(3):
        unreliable(model, *data, match="rounding in float32.*enable_x64", seed=seed)


@pytest.mark.parametrize(("n", "is_double"), [(20_000, False), (5_000_000, True)])
def test_slight_rounding_is_harmless(n, is_double):
    with jax.enable_x64(is_double):
        draws = fit(trials, n, 3800).get_samples()["p"]
    assert_law(draws, stats.beta(3801.0, n - 3799.0))


def test_true_jumps_in_the_density_are_not_taken_for_rounding():
    days = np.arange(40)
    y = np.random.default_rng(0).normal(days > 20)

    def model():
        sample("y", dist.Normal(1.0 * (days > sample("switch", dist.Normal(20, 4)))), obs=y)

    assert fit(model).diagnostics.reliable


@pytest.mark.parametrize(
    "prior",
    [dist.Gamma(0.01, 0.01), dist.InverseGamma(0.01, 0.01), dist.Beta(0.1, 0.1)],
    ids=lambda prior: type(prior).__name__,
)
def test_mass_beyond_the_last_float_is_named(prior):
    def model():
        sample("fine", dist.LogNormal(20, 1))
        sample("vague", prior)

    unreliable(model, match=r"floating point can reach \(worst: 'vague'\).*enable_x64")


def test_a_long_tail_within_the_floats_is_harmless():
    draws = fit(lambda: sample("x", dist.Gamma(0.15))).get_samples()["x"]
    assert (draws < stats.gamma(0.15).ppf(0.025)).mean() == pytest.approx(0.025, abs=0.01)


def test_mass_that_rounding_invents_in_a_far_tail_is_left_out():
    """A negative binomial whose concentration has a half-Cauchy prior."""
    model, reference = FAMILIES["overdispersion"](np.random.default_rng(21))
    assert errors(fit(model).get_samples(), reference).quantile < 0.2


@pytest.mark.parametrize(
    ("slope", "cliff", "is_scale", "is_error"),
    [(1, 15, True, True), (0, 15, True, False), (2, 5, True, False), (1, 15, False, False)],
    ids=["cancellation", "level tail", "real jump", "no scale"],
)
def test_only_a_cliff_far_down_the_tail_of_a_scale_is_put_down_to_rounding(
    slope, cliff, is_scale, is_error
):
    def target(x, order):
        return ValueAndGrad(np.where(x < cliff, slope * x, -20.0)[:, 0])

    target.dim, target.precision, target.is_constrained = 1, 2.0**-23, np.array([is_scale])
    assert are_cancellation_errors(target, np.zeros(1), np.full((1, 1), 30.0)) == [is_error]


def with_sentinel(value):
    y = np.random.default_rng(0).normal(1, 1, 1000)
    return np.where(np.arange(1000) == 17, value, y)


@pytest.mark.parametrize(
    ("value", "options"), [(6000, {}), (9999, {}), (99_999, {}), (3500, {"estimator": "stein"})]
)
def test_a_sentinel_that_rounds_the_density_to_a_staircase_is_named(value, options):
    match = "rounding in float32.*wild observation.*enable_x64"
    unreliable(normal_mean, with_sentinel(value), match=match, correction="importance", **options)


@pytest.mark.parametrize(("value", "is_double"), [(999, False), (99_999, True)])
def test_a_sentinel_within_the_floats_gives_the_exact_posterior(value, is_double):
    with jax.enable_x64(is_double):
        draws = fit(normal_mean, y := with_sentinel(value)).get_samples()["mu"]
    assert_law(draws, normal_mean_truth(y))


def test_a_sentinel_is_named_in_its_own_data_set():
    flow = FRFlow(normal_mean, progress_bar=False, correction="importance")
    with pytest.warns(FRFlowWarning, match="1 of 2 fits.*Data set 1.*rounding in float32"):
        flow.run_many(KEY, np.stack([with_sentinel(1), with_sentinel(9999)]))


def with_slope(factor):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], factor * dx[0]))
    return identity


@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize(
    "through",
    [with_slope(-1), with_slope(4), jax.lax.stop_gradient, lambda x: jnp.round(2000 * x) / 2000],
    ids=["wrong sign", "too steep", "stopped", "fine staircase"],
)
def test_a_wrong_gradient_is_named_as_that_with_its_site(through, is_double):
    def model(y):
        sample("sound", dist.Normal().expand([2]))
        sample("y", dist.Normal(through(sample("mu", dist.Normal(0, 2)))), obs=y)

    with jax.enable_x64(is_double):
        match = r"gradient disagrees with the density \(worst: 'mu'\)"
        flow = unreliable(model, np.ones(20), match=match, correction="importance")
    assert "rounding" not in flow.diagnostics.message


def test_a_sentinel_in_one_block_of_a_long_sum_is_no_wrong_gradient(monkeypatch):
    set_defaults(monkeypatch, outputs._partial_sums, long=100)
    X, y = regression_data(2000, 6)
    y[3] = 99_999
    unreliable(regression, X, y, match="wild observation", correction=None)
