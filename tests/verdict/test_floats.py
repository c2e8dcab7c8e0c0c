"""What float32 cannot compute is computed in float64, and what that cannot is named."""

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
from numpyro_frflow.compile import precision
from numpyro_frflow.fit.cancellation import are_cancellation_errors
from numpyro_frflow.flow.estimators import ValueAndGrad
from numpyro_frflow.model import outputs

from ..support import (
    KEY,
    assert_law,
    fit,
    normal_mean,
    normal_mean_truth,
    unreliable,
)


@pytest.fixture(params=["vector", "xla", "accelerator"])
def anywhere(request, monkeypatch):
    """Options for each back end, and for one that starts in float32, as an accelerator does."""
    if request.param == "accelerator":
        monkeypatch.setattr(precision, "is_on_a_cpu", lambda: False)
    return {"backend": "vector" if request.param == "vector" else "xla"}


def test_a_posterior_below_the_resolution_of_float64_is_named():
    unreliable(lambda: sample("t", dist.Normal(1.7e9, 1e-7)), match="floating point.*'t'.*Centre")


def trials(n, k):
    sample("k", dist.Binomial(n, logits=logit(sample("p", dist.Uniform()))), obs=k)


def counts(k):
    sample("k", dist.Poisson(jnp.exp(sample("log_rate", dist.Normal(0, 10)))), obs=k)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [20_000, 5_000_000])
def test_many_trials_are_exact(anywhere, n):
    assert_law(fit(trials, n, 3800, **anywhere).get_samples()["p"], stats.beta(3801.0, n - 3799.0))


def test_a_large_count_is_exact(anywhere):
    draws = fit(counts, 30_000_000, **anywhere).get_samples()["log_rate"]
    assert_law(draws, stats.norm(np.log(3e7), 3e7**-0.5))


def test_true_jumps_in_the_density_are_not_taken_for_rounding():
    days = np.arange(40)
    y = np.random.default_rng(0).normal(days > 20)

    def model():
        sample("y", dist.Normal(1.0 * (days > sample("switch", dist.Normal(20, 4)))), obs=y)

    assert fit(model).diagnostics.reliable


@pytest.mark.parametrize(
    "prior",
    [dist.Gamma(0.001, 0.001), dist.InverseGamma(0.001, 0.001), dist.Beta(0.05, 0.05)],
    ids=lambda prior: type(prior).__name__,
)
def test_mass_beyond_the_last_float_is_named(prior):
    def model():
        sample("fine", dist.LogNormal(20, 1))
        sample("vague", prior)

    unreliable(model, match=r"floating point can reach \(worst: 'vague'\).*less vague")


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
        return ValueAndGrad(np.where(x < cliff, slope * x, -20.0)[..., 0])

    target.dim, target.precision, target.is_constrained = 1, 2.0**-23, np.array([is_scale])
    assert are_cancellation_errors(target, np.zeros(1), np.full((1, 1), 30.0)) == [is_error]


def with_sentinel(value):
    y = np.random.default_rng(0).normal(1, 1, 1000)
    return np.where(np.arange(1000) == 17, value, y)


@pytest.mark.thorough
@pytest.mark.parametrize(("value", "options"), [(99_999, {}), (3500, {"estimator": "stein"})])
def test_a_sentinel_that_float32_would_round_to_a_staircase_is_exact(anywhere, value, options):
    draws = fit(normal_mean, y := with_sentinel(value), **anywhere, **options).get_samples()["mu"]
    assert_law(draws, normal_mean_truth(y))


def test_a_sentinel_that_rounds_float64_to_a_staircase_is_named_in_its_own_data_set():
    flow = FRFlow(normal_mean, progress_bar=False, correction="importance")
    with pytest.warns(FRFlowWarning, match="1 of 2 fits.*Data set 1.*float64.*wild observation"):
        flow.run_many(KEY, np.stack([with_sentinel(1), with_sentinel(2e8)]))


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


def test_a_long_sum_in_float32_keeps_its_digits_in_blocks(monkeypatch):
    monkeypatch.setattr(precision, "is_on_a_cpu", lambda: False)
    terms = jnp.r_[1e9, jnp.full(99_999, 0.25)]
    assert np.sum(outputs._partial_sums([terms]), dtype=float) == pytest.approx(
        1e9 + 25_000, abs=500
    )
