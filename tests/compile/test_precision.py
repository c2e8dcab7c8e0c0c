"""Under JAX's default precision a fit sees all the digits of its data, and leaves JAX as it was."""

import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, sample
from numpyro.infer import MCMC, NUTS
from scipy import stats

from numpyro_frflow import FRFlow
from numpyro_frflow.compile import crosscheck
from numpyro_frflow.compile.precision import harmed_array, type_for_draws

from ..support import FIXTURES, KEY, assert_law, assert_moments, fit

pytestmark = pytest.mark.oldest_too
RNG = np.random.default_rng(0)
STEPS = np.arange(300)
Y = RNG.normal(0.01 * STEPS, 0.05)
SLOPE = stats.norm(STEPS @ Y / (STEPS @ STEPS), 0.05 / np.sqrt(STEPS @ STEPS))


def trend(steps, y):
    sample("y", dist.Normal(deterministic("mean", sample("b", dist.Normal()) * steps), 0.05), obs=y)


def in_seconds(t, y=None):
    trend(t - jnp.asarray(1.7e9), y)


class Holder:
    """Data that no scan of the arguments finds."""

    def __init__(self):
        self.t = 1.7e9 + STEPS

    def __call__(self):
        trend(self.t - jnp.min(self.t), Y)


MILLISECONDS = STEPS * 86_400_000
DATES = pd.DataFrame({"day": pd.to_datetime(MILLISECONDS, unit="ms").as_unit("ms")})
HIDDEN = {"clock": SimpleNamespace(read=MILLISECONDS.copy)}
HARMED = {
    "seconds": (in_seconds, 1.7e9 + STEPS, Y),
    "milliseconds": (lambda ms: trend(jnp.asarray(ms) / 86_400_000, Y), MILLISECONDS),
    "a global": (lambda: trend(jnp.asarray(MILLISECONDS) / 86_400_000, Y),),
    "integers that the model makes": (
        lambda: trend(jnp.asarray(DATES.day.to_numpy().astype(np.int64)) / 86_400_000, Y),
    ),
    "integers in a jitted function": (
        lambda: trend(jax.jit(lambda day: HIDDEN["clock"].read() / day)(86_400_000), Y),
    ),
    "a frame": (
        lambda table: in_seconds(table.t, table.y),
        pd.DataFrame({"t": 1.7e9 + STEPS, "y": Y}),
    ),
    "an object": (Holder(),),
    "a scalar": (lambda end: trend((jnp.asarray(end) - 1.7e9) / 299 * STEPS, Y), 1.7e9 + 299),
    "a floor": (lambda x: trend(jnp.floor(jnp.asarray(x) * 8 / 0.8 + 1e-9), Y), STEPS / 10),
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", HARMED.values(), ids=HARMED)
def test_data_that_32_bits_would_harm_give_the_exact_posterior(case):
    draws = fit(*case).get_samples()["b"]
    assert_law(draws, SLOPE)
    assert draws.dtype == np.float32 and not jax.config.jax_enable_x64


def test_many_such_data_sets():
    times = 1.7e9 + np.stack([STEPS, STEPS / 2])
    result = FRFlow(in_seconds, progress_bar=False).run_many(KEY, times, np.stack([Y, Y]))
    assert_law(result.posterior["b"].values.reshape(-1, 2) * [1, 0.5], SLOPE)


def test_what_follows_such_a_fit_keeps_the_digits_too_and_after_loading(tmp_path):
    holder = Holder()
    fit(holder).save(tmp_path / "fit.npz")
    flow = FRFlow.load(tmp_path / "fit.npz", holder)
    flow.attach_data()
    replicas = flow.add_posterior_predictive(KEY).posterior_predictive["y"]
    np.testing.assert_allclose(replicas.mean(("chain", "draw")), SLOPE.mean() * STEPS, atol=0.005)


def test_a_released_file_still_says_that_its_data_need_float64_and_what_ran():
    flow = FRFlow.load(FIXTURES / "version_2_widened.npz", Holder())
    assert flow.diagnostics.backend.startswith("vector")
    flow.attach_data()
    means = flow.add_predictions(KEY).predictions["mean"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, SLOPE.mean() * STEPS, atol=0.005)


def test_new_data_may_need_more_digits_than_the_fitted_ones():
    flow = fit(lambda t, y=None: trend(t - jnp.min(t), y), 1.0 * STEPS, Y)
    means = flow.add_predictions(KEY, 1.7e9 + np.arange(3.0)).predictions["mean"]
    np.testing.assert_allclose(means.mean(("chain", "draw")), SLOPE.mean() * np.arange(3), 0.01)


def test_a_model_that_fixes_float32_is_refused_only_if_its_data_need_more():
    start = jnp.zeros(())

    def model(t):
        gaps = jnp.diff(t, prepend=t[0])
        trend(jax.lax.scan(lambda total, gap: (total + gap,) * 2, start, gaps)[1], Y)

    assert_law(fit(model, 1.0 * STEPS).get_samples()["b"], SLOPE)
    with pytest.raises(ValueError, match=r"the array 't' needs more than 32 bits.*Centre"):
        fit(model, 1.7e9 + STEPS)


def test_large_counts_among_the_arguments_need_no_trace_in_float64():
    start = jnp.zeros(())

    def model(people):
        shares = jnp.asarray(people[::-1]) / 10**6 - 100
        trend(jax.lax.scan(lambda total, share: (total, share), start, shares)[1][::-1], Y)

    assert not fit(model, (100 + STEPS) * 10**6)._last.is_widened


@pytest.mark.thorough
def test_the_users_own_compiled_function_and_later_nuts_run_stay_in_float32():
    elapsed = jitted_clock()
    before = elapsed(1.0)

    def model():
        trend(elapsed(1.0), Y)

    assert_law(fit(model).get_samples()["b"], SLOPE)
    mcmc = MCMC(NUTS(model), num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(KEY)
    assert mcmc.get_samples()["b"].dtype == elapsed(1.0).dtype == np.float32
    np.testing.assert_array_equal(elapsed(1.0), before)


def jitted_clock():
    times = 1.7e9 + STEPS
    return jax.jit(lambda unit: unit * (times - jnp.min(times)))


@pytest.mark.thorough
def test_a_compilation_that_outlasts_the_first_attempt_costs_the_data_no_digits(monkeypatch):
    compile_now, elapsed = crosscheck._compile, jitted_clock()
    monkeypatch.setattr(crosscheck, "_compile", lambda *job: time.sleep(2) or compile_now(*job))
    assert_law(fit(lambda: trend(elapsed(1.0), Y)).get_samples()["b"], SLOPE)


@pytest.mark.thorough
def test_data_that_a_trace_of_the_users_keeps_rounded_are_refused_and_no_others():
    elapsed, y = jitted_clock(), Y.astype(np.float32)
    traces = [jax.make_jaxpr(elapsed)(1.0), jax.make_jaxpr(lambda: y)()]
    with pytest.raises(ValueError, match=r"array of shape \(300,\).*rounded copy"):
        fit(lambda: trend(elapsed(1.0), y))
    assert_law(fit(in_seconds, 1.7e9 + STEPS, y).get_samples()["b"], SLOPE)
    del traces[0]
    assert_law(fit(lambda: trend(elapsed(1.0), y)).get_samples()["b"], SLOPE)


def test_a_copy_of_a_jaxprs_constant_does_not_stop_a_fit_in_float64():
    copy = jax.make_jaxpr(lambda: Y)().consts[0].copy()  # of JAX's own class, and a view of nothing
    assert copy.base is None
    assert_law(fit(in_seconds, 1.7e9 + STEPS, Y).get_samples()["b"], SLOPE)


def assert_quantiles(draws, law):
    levels = np.array([0.025, 0.5, 0.975])
    found = stats.norm.ppf(law.cdf(np.quantile(draws.astype(float), levels)))
    np.testing.assert_allclose(found, stats.norm.ppf(levels), atol=0.2)


@pytest.mark.parametrize("backend", ["vector", "xla"])
def test_mass_closer_to_a_bound_than_float32_reaches(backend):
    def model():
        sample("k", dist.Binomial(1000, sample("p", dist.Beta(0.5, 0.5))), obs=1000)
        sample("shares", dist.Dirichlet(jnp.full(3, 0.3)))
        sample("plain", dist.Normal())

    draws = fit(model, backend=backend).get_samples()
    assert_quantiles(1 - draws["p"], stats.beta(0.5, 1000.5))
    assert_quantiles(draws["shares"][:, 2], stats.beta(0.3, 0.6))
    assert draws["p"].max() < 1 and draws["plain"].dtype == np.float32


@pytest.mark.thorough
@pytest.mark.parametrize("size", [1, 2500])
def test_draws_that_float32_cannot_resolve_come_as_float64(size):
    def model():
        deterministic("offset", sample("t", dist.Normal(2.0**31, 10.0).expand([size]))[0] - 2.0**31)

    draws = fit(model).get_samples()
    assert (draws["t"].dtype, draws["offset"].dtype) == (np.float64, np.float32)
    assert_moments(draws["t"][:, 0], 2.0**31, 10)


@pytest.mark.parametrize(
    ("array", "is_harmed"),
    [
        (RNG.normal(size=(50, 3)), False),
        (np.c_[np.full(50, 0.1), 2000 + RNG.normal(size=50)], False),
        (np.r_[np.nan, np.inf, 0.3, 1e-60], False),
        (np.array([2**31 - 1, -(2**31)]), False),
        (np.c_[RNG.normal(size=50), 2.46e6 + RNG.random(50)], True),
        (np.array([0, 2**31]), True),
        (np.array([1e39]), True),
    ],
)
def test_which_arrays_are_harmed(array, is_harmed):
    assert harmed_array({"x": array}) == ("x" if is_harmed else None)


@pytest.mark.parametrize(
    ("draws", "dtype"),
    [
        (RNG.normal(3e6, 400, 500), np.float32),
        (1 + 1e-16 * RNG.integers(-3, 3, 500), np.float32),
        (RNG.normal(3e6, 1, 500), np.float64),
        (np.r_[RNG.random(499), 1 - 1e-9], np.float64),
        (np.r_[RNG.random(499), 1e-50], np.float64),
    ],
)
def test_which_draws_keep_float32(draws, dtype):
    assert type_for_draws(draws, np.float32, 0) == dtype
