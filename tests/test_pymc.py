"""The stand-in for `pm.sample`, with the real PyMC and Bambi, against closed forms."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.models.truth import of_law, on_grid
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlowWarning, inference

from .long_fits.models import after, ctrl_c_when
from .support import assert_law, assert_moments

# What PyMC itself computes here runs once, so compiling it does not pay.
os.environ.setdefault("PYTENSOR_FLAGS", "linker=py,cxx=")
pm = pytest.importorskip("pymc")
from numpyro_frflow.pymc import as_sampler, kfold, reloo, sample  # noqa: E402

QUIETLY = {"random_seed": 0, "progressbar": False}
Y = np.random.default_rng(0).poisson([2, 5, 9], (10, 3))


def draws_of(result, name):
    own = result.posterior[name].values
    return own.reshape(-1, *own.shape[2:])


@pytest.fixture(scope="module")
def shops():
    with pm.Model(coords={"shop": list("abc"), "day": range(10)}) as model:
        rate = pm.Gamma("rate", 2, 0.5, dims="shop")
        pm.Deterministic("total", rate.sum())
        hours = pm.Data("hours", np.full(10, 2.0), dims="day")
        pm.Poisson("y", rate * hours[:, None], observed=Y, dims=("day", "shop"))
    return model


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_the_result_is_exact_and_is_what_pymc_takes_back(shops):
    with shops:
        result = sample(1500, chains=3, tune=5, target_accept=0.99, cores=1, **QUIETLY)
        pm.compute_log_likelihood(result, progressbar=False)
        few = result.isel(draw=slice(20), missing_dims="ignore")
        replicas = pm.sample_posterior_predictive(few, progressbar=False).posterior_predictive
    assert list(result.posterior.data_vars) == ["rate", "total"]
    assert dict(result.posterior["rate"].sizes) == {"chain": 3, "draw": 1500, "shop": 3}
    assert result.posterior["shop"].values.tolist() == list("abc")
    assert_law(draws_of(result, "rate"), stats.gamma(2 + Y.sum(0), scale=1 / 20.5))
    np.testing.assert_allclose(draws_of(result, "total"), draws_of(result, "rate").sum(1))
    assert result.posterior["rate"].dtype == np.float64 and result.posterior.attrs["reliable"]
    assert result.constant_data["hours"].dims == ("day",)
    np.testing.assert_array_equal(result.observed_data["y"], Y)
    assert replicas["y"].shape == (3, 20, 10, 3) and not result.sample_stats["diverging"].any()
    assert az.loo(result, pointwise=True).pareto_k.size == 30


def test_the_seed_decides_the_draws_and_var_names_the_variables(shops):
    def total(seed):
        result = sample(50, model=shops, var_names=["total"], random_seed=seed, progressbar=False)
        assert list(result.posterior.data_vars) == ["total"]
        return draws_of(result, "total").tolist()

    assert total(1) == total(np.random.default_rng(1)) != total(2)


@pytest.mark.oldest_too
def test_each_kind_of_variable_has_its_law():
    with pm.Model():
        pm.Normal("y", pm.Flat("flat"), observed=[1.0, 3.0])
        pm.Uniform("below", 0, pm.Uniform("bound", 1, 2))
        pm.Dirichlet("shares", np.array([2.0, 3.0, 5.0]))
        pm.VonMises("angle", 3.0, 2.0)
        pm.Potential("pull", -(pm.Normal("pulled") ** 2) * 1.5)
        result = sample(**QUIETLY)
    assert_moments(draws_of(result, "flat"), 2, 0.5**0.5)
    assert_law(draws_of(result, "below") / draws_of(result, "bound"), stats.uniform())
    assert_law(draws_of(result, "shares"), stats.beta(np.array([2, 3, 5]), np.array([8, 7, 5])))
    assert np.cos(draws_of(result, "angle") - 3).mean() == pytest.approx(0.698, abs=0.03)
    assert_moments(draws_of(result, "pulled"), 0, 0.5)


def test_a_parameter_out_of_its_range_has_no_density():
    with pm.Model():
        value = pm.Normal("x", 0.5)
        checked = pm.distributions.dist_math.check_parameters(0 * value, value > 0)
        pm.Potential("checked", checked)
        result = sample(**QUIETLY)
    truth = of_law(stats.truncnorm(-0.5, np.inf, 0.5))
    assert errors({"x": draws_of(result, "x")}, {"x": truth}).quantile < 0.2


def test_a_warning_names_the_variable_and_not_its_transform():
    with pm.Model(), pytest.warns(FRFlowWarning, match="worst: 'sigma'") as caught:
        pm.Normal("fine")
        pm.HalfFlat("sigma")
        assert not sample(**QUIETLY).posterior.attrs["reliable"]
    assert caught[0].filename == __file__


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_bambi_uses_it_inside_the_block_alone():
    bambi, rng, original = pytest.importorskip("bambi"), np.random.default_rng(0), pm.sample
    group = np.arange(30).repeat(4)
    y = rng.normal(0, 0.6, 30)[group] + rng.normal(size=120)
    priors = {
        "1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1)),
        "sigma": 1.0,
    }
    data = pd.DataFrame({"y": y, "g": group.astype(str)})
    model = bambi.Model("y ~ 0 + (1|g)", data, priors=priors)
    with as_sampler():
        result = model.fit(**QUIETLY)
    assert pm.sample is original and result.posterior.attrs["inference_library"] == "numpyro-frflow"
    sd = np.linspace(1e-3, 3, 3000)
    means = stats.norm.logpdf(y.reshape(30, 4).mean(1)[:, None], 0, np.hypot(sd, 0.5))
    truth = on_grid(sd, means.sum(0) - sd**2 / 2)
    assert errors({"sd": draws_of(result, "1|g_sigma")}, {"sd": truth}).quantile < 0.2
    assert result.posterior["1|g"].dims == ("chain", "draw", "g__factor_dim")


def test_the_block_spares_other_threads_and_ends_at_an_error(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda: "PyMC's own")
    with pytest.raises(TypeError, match="No model"), as_sampler(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(pm.sample).result() == "PyMC's own"
        pm.sample()
    assert pm.sample() == "PyMC's own"


def discrete():
    pm.Normal("y", pm.Poisson("count", 3), observed=1.0)


def missing_count():
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=np.array([1, np.nan]))


def minibatched(**options):
    pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.ones(50), batch_size=5), **options)


def written_beyond_the_end():
    region = pm.Data("region", np.array([1, 1, 2, 3]))
    totals = pm.math.zeros(3)[region].inc(pm.Normal("parts", shape=4))
    pm.Normal("y", totals, observed=np.ones(3))


def shortened_to_one_row():
    pm.Normal("y", pm.Normal("b") * pm.Data("x", np.ones(5)), observed=pm.Data("own", np.ones(5)))
    pm.set_data({"x": [2.0]})


@pytest.mark.oldest_too
def test_a_models_own_assertion_gives_zero_density_where_it_fails():
    from pytensor.raise_op import Assert

    with pm.Model():
        rate = pm.Normal("rate", 0.5)
        pm.Normal("y", Assert("rate must be positive")(rate, rate > 0), observed=0.5)
        draws = sample(**QUIETLY).posterior["rate"].values.ravel()
    assert draws.min() > 0
    assert_law(draws, stats.truncnorm(-(0.5**0.5), np.inf, 0.5, 0.5**0.5))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (discrete, "'count' is discrete"),
        (missing_count, "'y_unobserved' is discrete"),
        (lambda: minibatched(total_size=50), "'y' is minibatched"),
        (minibatched, "is random, as with pm.Minibatch"),
        (written_beyond_the_end, "PyMC rejects.*index 3"),
        (shortened_to_one_row, "PyMC rejects.*broadcast"),
        (lambda: None, "no free variable"),
        (lambda: pm.HalfNormal("y", pm.HalfNormal("x"), observed=-1.0), r"logp\(y\)"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_named(build, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        build()
        sample(**QUIETLY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "any"}, "step= cannot be honoured"),
        ({"return_inferencedata": False}, "return_inferencedata= cannot"),
        ({"corection": None}, "corection= is no argument"),
        ({"var_names": ["rat"]}, "'rat'.*'rate'"),
        ({"draws": 0}, "draws must be"),
        ({"idata_kwargs": {"include_transformed": True}}, "include_transformed"),
    ],
)
def test_a_bad_argument_is_named(shops, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(model=shops, **options)


def test_a_call_under_jit_is_refused(shops):
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda: sample(model=shops))()


@pytest.mark.thorough
def test_the_core_imports_no_pymc_and_a_fit_changes_no_setting():
    script = """
import arviz  # which leaves a lazy NumPyro that `import numpyro.distributions` would break
import os, sys, jax, numpyro_frflow
assert not {"pymc", "pytensor"} & set(sys.modules)
flags = os.environ.get("XLA_FLAGS")
import pymc as pm, numpyro_frflow.pymc
with pm.Model():
    pm.Normal("x")
    numpyro_frflow.pymc.sample(progressbar=False)
assert (jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS")) == (False, flags)
import pytensor
value = pytensor.tensor.dscalar()
assert float(pytensor.function([value], value + 1, mode="JAX")(1e9)) == 1e9 + 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.thorough
@pytest.mark.parametrize("count", [1, 12])
def test_vague_inverse_gamma_priors_whose_draws_overflow(count):
    y = np.random.default_rng(0).normal(0, 2, 100)
    with pm.Model():
        for place in range(count):
            pm.Normal(f"y{place}", 0, pm.InverseGamma(f"v{place}", 1e-3, 1e-3) ** 0.5, observed=y)
        result = sample(**QUIETLY)
    assert_law(draws_of(result, "v0"), stats.invgamma(50.001, scale=y @ y / 2 + 1e-3))


@pytest.mark.oldest_too
def test_it_gives_both_densities_of_variables_that_are_not_kept(shops):
    wanted = {"log_prior": True, "log_likelihood": True, "save_warmup": True}
    options = {"model": shops, "step_scale": 0.1, "early_max_treedepth": 5, **QUIETLY}
    result = sample(10, var_names=["total"], idata_kwargs=wanted, **options)
    rate = sample(10, **options).posterior["rate"].values
    assert list(result.posterior.data_vars) == ["total"] and result.posterior.attrs["reliable"]
    np.testing.assert_allclose(result.log_prior["rate"], stats.gamma(2, scale=2).logpdf(rate))
    expected = stats.poisson(2 * rate[:, :, None]).logpmf(Y)
    np.testing.assert_allclose(result.log_likelihood["y"], expected)


def exact_held_out(y, covariance, groups):
    """The log density of each group's points given all others, under a joint Gaussian."""

    def evidence(is_in):
        return stats.multivariate_normal(cov=covariance[is_in][:, is_in]).logpdf(y[is_in])

    return np.array([evidence(groups >= 0) - evidence(groups != own) for own in np.unique(groups)])


@pytest.mark.parametrize("method", ["kfold", "reloo"])
@pytest.mark.oldest_too
def test_leaving_each_point_out_is_exact_even_for_an_outlier(method):
    y = np.array([0.3, -0.5, 0.1, 0.9, 12.0])
    with pm.Model(coords={"year": range(2020, 2025)}) as model:
        mu = pm.math.log(pm.LogNormal("scale", 0, 5))
        pm.Normal("y", mu, observed=y, dims="year")
        pm.Normal("other", observed=1.0)
    with pytest.raises(ValueError, match=r"var_name.*'y', 'other'"):
        kfold(model)
    found = {"kfold": kfold, "reloo": reloo}[method](model, var_name="y", **QUIETLY)
    exact = exact_held_out(y, 25 + np.eye(5), np.arange(5))
    np.testing.assert_allclose(found.elpd_i, exact, atol=0.15)
    assert found.elpd_i["year"].values.tolist() == list(range(2020, 2025)) and not found.warning


@pytest.mark.thorough
@pytest.mark.parametrize("noncentered", [True, False])
def test_a_bambi_models_groups_are_left_out_with_their_effects(noncentered, monkeypatch):
    bambi, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    group = np.arange(12).repeat(8)
    y = rng.normal(0, 2, 12)[group] + rng.normal(0, 0.3, 96)
    scale = bambi.Prior("LogNormal", mu=np.log(2), sigma=1e-3)
    priors = {"1|g": bambi.Prior("Normal", mu=0, sigma=scale), "sigma": 0.3}
    data = pd.DataFrame({"y": y, "g": group.astype(str)})
    model = bambi.Model("y ~ 0 + (1|g)", data, priors=priors, noncentered=noncentered)
    refits, solve = [], inference.solve_quietly
    monkeypatch.setattr(inference, "solve_quietly", lambda *a: refits.append(1) or solve(*a))
    found = kfold(model, 3, group, **QUIETLY)
    exact = exact_held_out(y, 4 * (group == group[:, None]) + 0.09 * np.eye(96), group)
    np.testing.assert_allclose(found.elpd_i, exact, atol=0.1)
    assert len(refits) == 3


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_ctrl_c_returns_the_draws_so_far_and_a_checkpoint_goes_on(tmp_path):
    options = {"chains": 3, "checkpoint": tmp_path / "fit.npz", "progressbar": False}
    with pm.Model():
        pm.Gumbel("x", 0, 1, shape=60)
        with ctrl_c_when(after(100)), pytest.warns(FRFlowWarning, match="interrupted"):
            stopped = sample(2000, **options)
        whole = sample(2000, **options, max_seconds=1e3)
    assert stopped.posterior["x"].shape == (3, 533, 60) and not stopped.posterior.attrs["reliable"]
    assert whole.posterior["x"].shape == (3, 2000, 60) and whole.posterior.attrs["reliable"]
    assert np.isin(draws_of(stopped, "x")[:, 0], draws_of(whole, "x")).mean() > 0.2
    assert_law(draws_of(whole, "x").ravel(), stats.gumbel_r())
