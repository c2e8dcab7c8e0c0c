"""The ArviZ result, its labels and its plots."""

import re
import warnings
from datetime import UTC, datetime
from importlib import metadata

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.infer import MCMC, Predictive
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

from benchmarks.models.hard import HARD
from benchmarks.models.problems import four_modes
from numpyro_frflow import FRFlow
from numpyro_frflow.arviz_routines import is_arviz_1
from numpyro_frflow.compile import traced
from numpyro_frflow.results.inference_data import without_ties

from ..support import (
    KEY,
    assert_moments,
    assert_regression,
    fit,
    regression,
    regression_data,
    regression_truth,
    unreliable,
)

pytestmark = pytest.mark.oldest_too

X, Y = regression_data()


@pytest.fixture(scope="module")
def flow():
    return fit(regression, X, Y, dims={"beta": ["term"]}, coords={"term": ["a", "b", "c"]})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def elpd(result):
    loo = az.loo(result)
    return loo.elpd if is_arviz_1() else loo.elpd_loo


def render_all():
    assert plt.get_fignums()
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()


def test_groups_dimensions_and_values(flow):
    result = flow.result
    assert result.posterior["beta"].dims == ("chain", "draw", "term")
    assert result.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert result.sample_stats["diverging"].shape == (4, 1000)
    np.testing.assert_array_equal(result.observed_data["y"], Y)
    expected = stats.norm(result.posterior["beta"].values @ X.T, 0.5).logpdf(Y)
    np.testing.assert_allclose(result.log_likelihood["y"], expected, atol=1e-4)
    assert list(az.summary(result).index) == ["beta[a]", "beta[b]", "beta[c]"]


def test_loo_matches_exact_leave_one_out_and_compare_ranks(flow):
    evidence = regression_truth(X, Y)[2]
    exact = sum(
        evidence - regression_truth(np.delete(X, i, 0), np.delete(Y, i))[2] for i in range(30)
    )
    assert elpd(flow.result) == pytest.approx(exact, abs=0.3)
    assert (
        az.compare({"worse": fit(regression, X[:, :1], Y).result, "right": flow.result}).index[0]
        == "right"
    )


def test_loo_works_with_masked_observations_and_factors():
    def model():
        mu = sample("mu", dist.Normal())
        numpyro.factor("prior", -(mu**2))
        with plate("row", 30), handlers.mask(mask=np.arange(30) > 0):
            sample("y", dist.Normal(mu, 2), obs=Y)

    def complete():
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 3**-0.5)), 2), obs=Y[1:])

    assert elpd(fit(model).result) == pytest.approx(elpd(fit(complete).result), abs=0.2)


def test_a_point_that_is_certain_stays_in_the_log_likelihood():
    def model():
        logits = sample("slope", dist.Normal(2, 0.1)) * np.array([1, -1, 90])
        with plate("row", 3):
            sample("y", dist.Bernoulli(logits=logits), obs=np.ones(3, int))

    result = fit(model).result
    found = result.log_likelihood["y"]
    assert found.dims[2:] == ("row",)
    np.testing.assert_allclose(found[..., 2], 0, atol=1e-11)
    assert elpd(result) == pytest.approx(np.log(special.expit([2, -2])).sum(), abs=0.02)


def test_dims_may_name_the_first_axes_only():
    def model():
        with plate("column", 3):
            sample("x", dist.Normal().expand([4, 2, 3]))

    dims = fit(model, dims={"x": ["row"]}).result.posterior["x"].dims
    assert dims[2:] == ("row", "x_dim_1", "column")


@pytest.mark.parametrize("hold", [np.array, np.float32, np.ndarray.tolist, pd.DataFrame])
def test_replicas_are_of_the_data_as_they_were_fitted(hold):
    design = hold(X.copy())  # before pandas 3 a frame shares its array
    flow = fit(regression, design, Y)
    for row in range(30):
        getattr(design, "iloc", design)[row] = [0.0] * 3
    means = flow.add_posterior_predictive(KEY).posterior_predictive["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, X @ regression_truth(X, Y)[0], atol=0.05)


def test_replicas_are_refused_if_a_closure_has_changed():
    design = X.copy()
    flow = fit(lambda: regression(design, Y))
    design *= 10
    with pytest.raises(RuntimeError, match="reads other numbers"):
        flow.add_posterior_predictive(KEY)


def test_repeated_draws_lower_the_effective_size():
    with pytest.warns(UserWarning, match="weights are poor"):
        poor = fit(HARD["skewed_60d"]()[0], num_components=1, correction="importance")
    assert float(az.ess(poor.result)["x"].mean()) < 1000


NAMES = ["a/b", "a.b", "with space $x^$", "$cost", "größe", "school", "chain"]


@pytest.mark.thorough
def test_awkward_names_survive_arviz_files_and_plots(tmp_path):
    def model():
        with plate("row", 2):
            values = [sample(name, dist.Normal(10 * index)) for index, name in enumerate(NAMES[:5])]
        values += [sample(name, dist.Normal(10 * index)) for index, name in enumerate(NAMES[5:], 5)]
        with plate("in/out", 3):
            deterministic("wide", values[-1] * jnp.ones((3, 2)))

    flow = fit(model, dims={"größe": ["school"]})
    assert list(flow.get_samples()) == [*NAMES, "wide"]
    flow.result.to_netcdf(tmp_path / "fit.nc")
    posterior = az.from_netcdf(tmp_path / "fit.nc").posterior
    means = {v.attrs.get("site", name): float(v.mean()) for name, v in posterior.data_vars.items()}
    assert [round(means[name] / 10) for name in NAMES] == list(range(7))
    assert posterior["wide"].dims[2:] == ("in.out", "wide_dim_1")
    assert (posterior.attrs["reliable"], posterior.attrs["correction"]) == (1, "importance")
    assert len(az.summary(flow.result)) == 18
    az.plot_trace(flow.result)
    assert flow.plot_density("$cost[0]", "a/b[1]").get_xlabel() == "$cost[0]"
    render_all()


def test_the_guide_and_the_replicas_give_the_predictive_distribution(flow):
    mean, covariance, _ = regression_truth(X, Y)
    sd = np.sqrt((X @ covariance @ X.T).diagonal() + 0.25)
    new = Predictive(regression, guide=flow.guide, num_samples=4000)(KEY, X[:5])
    assert_moments(new["y"], X[:5] @ mean, sd[:5])
    result = flow.add_posterior_predictive(KEY)
    assert result.posterior_predictive["y"].dims == ("chain", "draw", "row")
    assert_moments(result.posterior_predictive["y"].values.reshape(-1, 30), X @ mean, sd)
    if is_arviz_1():
        az.plot_ppc_dist(result, num_samples=5)
    else:
        az.plot_ppc(result, num_pp_samples=5)
    render_all()


@pytest.mark.thorough
def test_the_warm_start_gives_nuts_the_right_metric():
    def model():
        numpyro.sample("a", dist.Normal(100 * jnp.log(numpyro.sample("z", dist.LogNormal())), 1))

    kernel, points = fit(model).nuts_warm_start()
    mcmc = MCMC(kernel, num_warmup=100, num_samples=4000, progress_bar=False)
    mcmc.run(KEY, init_params=points, extra_fields=["num_steps"])
    assert mcmc.get_extra_fields()["num_steps"].mean() < 6
    assert_moments(mcmc.get_samples()["a"], 0, 100)


def test_a_refit_takes_fewer_steps_than_a_cold_fit():
    def model(y):
        sample(
            "y",
            dist.Normal(sample("mu", dist.Normal(0, 1e3)), sample("sd", dist.HalfNormal(1e2))),
            obs=y,
        )

    warm, cold = fit(model, 500 + 50 * Y), fit(model, 510 + 50 * Y)
    warm.refit(KEY, 510 + 50 * Y)
    assert warm.diagnostics.num_steps < cold.diagnostics.num_steps / 2
    assert warm.diagnostics.log_evidence == pytest.approx(cold.diagnostics.log_evidence, abs=0.03)


def test_a_refit_of_other_sites_is_refused_and_loses_nothing(flow):
    with pytest.raises(ValueError, match=r"'beta': 3.*'beta': 2"):
        flow.refit(KEY, X[:, :2], Y)
    assert_regression(flow.get_samples()["beta"], X, Y)


def test_the_plots_show_the_components():
    flow = fit(four_modes, num_components=4)
    assert len(flow.plot_diagnostics().axes[1].patches) == 4
    axes = flow.plot_density("x[0]", "x[1]", flow.get_samples())
    centres = [line.get_xydata().mean(0) for line in axes.lines[:4]]
    np.testing.assert_allclose(centres, flow.approximation.means, atol=0.1)
    shading, contours = axes.collections
    assert shading.zorder < axes.lines[4].zorder < contours.zorder and not contours.filled
    render_all()
    with pytest.raises(ValueError, match=r"as in 'x\[0\]'"):
        flow.plot_density("x", "x[1]")


def test_changing_what_a_fit_returns_leaves_its_own_draws_and_data_alone():
    flow = fit(regression, X, Y)
    before = flow.get_samples()["beta"].copy()
    replicas = flow.add_posterior_predictive(KEY).posterior_predictive["y"].values.copy()
    flow.result.posterior["beta"].values[...] *= 100
    flow.result.constant_data["X"].values[...] = flow.result.observed_data["y"].values[...] = 0
    flow.get_samples()["beta"][...] = flow.get_samples(group_by_chain=True)["beta"][...] = 0
    np.testing.assert_array_equal(flow.get_samples()["beta"], before)
    again = flow.add_posterior_predictive(KEY).posterior_predictive["y"]
    np.testing.assert_array_equal(again, replicas)


def masked_rows(x, y, mask):
    beta = sample("beta", dist.Normal(0, 5).expand([3]))
    with handlers.mask(mask=mask):
        sample("y", dist.Normal(x @ beta).to_event(y.ndim - np.ndim(mask)), obs=y)


@pytest.mark.thorough
@pytest.mark.parametrize(("shape", "batch"), [((30,), (30,)), ((10, 3), (10, 3)), ((15, 2), (15,))])
@pytest.mark.parametrize("is_late", [False, True])
def test_every_group_leaves_out_the_same_masked_points(
    shape, batch, is_late, monkeypatch, tmp_path
):
    is_kept, y = (np.arange(np.prod(batch)) % 4 > 0).reshape(batch), Y.reshape(shape)
    if is_late:
        monkeypatch.setattr(traced, "MAX_LOG_LIKELIHOOD_VALUES", 100)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "log_likelihood is left out")
        flow = fit(masked_rows, X.reshape(*shape, 3), y, is_kept)
    result = flow.add_posterior_predictive(KEY)
    if is_late:
        flow.add_log_likelihood(4000)
    flow.add_prior(KEY).to_netcdf(tmp_path / "fit.nc")
    means = (flow.get_samples()["beta"] @ X.T).reshape(4, 1000, *shape)[:, :, is_kept]
    np.testing.assert_allclose(result.observed_data["y"], y[is_kept], rtol=1e-6)
    assert (result.posterior_predictive["y"].values - means).std() == pytest.approx(1, abs=0.02)
    scores = stats.norm(means).logpdf(y[is_kept]).reshape(4, 1000, is_kept.sum(), -1).sum(-1)
    np.testing.assert_allclose(result.log_likelihood["y"], scores, atol=1e-4)
    for group in result.posterior_predictive, result.prior_predictive, result.log_likelihood:
        assert group["y"].dims[2] == result.observed_data["y"].dims[0] == "y_unmasked"
        np.testing.assert_array_equal(group["y_unmasked"], np.flatnonzero(is_kept))


@pytest.mark.parametrize("is_double", [False, True])
def test_loo_takes_points_on_which_the_latents_bear_little_or_not_at_all(is_double):
    x, y = np.r_[0, 0, 1e-7, 3e-6, np.linspace(0.5, 1, 20)], np.r_[0.5, 40, np.ones(22)]

    def model():
        sample("y", dist.Normal(sample("slope", dist.Normal()) * x), obs=y)

    with jax.enable_x64(is_double):
        loo = az.loo(fit(model).result, pointwise=True)
    points = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    np.testing.assert_allclose(points[:4], stats.norm.logpdf(y[:4]), rtol=1e-5)
    assert (loo.pareto_k < 0.7).all()


@pytest.mark.parametrize("below", [0, 1, 3, 40])
def test_ties_are_broken_even_if_a_few_draws_lie_a_step_below_them(below):
    values = np.full((4, 1000, 2), -1.5, np.float32)
    values[..., 1] = np.random.default_rng(0).normal(size=(4, 1000))
    values[0, :below, 0] = np.nextafter(values[0, 0, 0], np.float32(-2))
    found = without_ties(xarray.DataArray(values)).data
    assert len(np.unique(found[..., 0])) > 3990
    np.testing.assert_allclose(found[..., 0], -1.5, rtol=1e-6)
    np.testing.assert_array_equal(found[..., 1], values[..., 1])


def test_the_stages_account_for_every_evaluation_and_are_printed(capsys):
    found = (flow := fit(regression, X, Y)).diagnostics
    stages = {stage.name: stage for stage in found.stages}
    assert list(stages) == ["compile", "starts", "flow", "importance", "checks", "sites"]
    assert sum(stage.gradients for stage in found.stages) == found.num_gradient_evals
    assert sum(stage.values for stage in found.stages) == found.num_density_evals
    probes = 2 * (2 * 2 * 3 + 1)  # twice: two lines to each side of three coordinates, and the mean
    assert stages["importance"][2:] == (0, found.num_proposals + probes)
    assert stages["compile"].gradients == 0 < stages["starts"].gradients
    flow.print_summary()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["starts", f"{stages['starts'].seconds:.2f}", f"{stages['starts'].gradients:,}"] in [
        row[:3] for row in rows
    ]


def skewed(y):
    sample("y", dist.Normal(sample("mu", dist.Normal()), sample("sd", dist.LogNormal())), obs=y)


def skewed_log_density(posterior, y):
    mu, sd = posterior["mu"].values, posterior["sd"].values
    prior = stats.norm.logpdf(mu) + stats.norm.logpdf(np.log(sd))
    return prior + stats.norm(mu[..., None], sd[..., None]).logpdf(y).sum(-1)


def test_the_verdict_and_its_origin_are_in_the_netcdf_file(tmp_path):
    before = datetime.now(UTC).replace(microsecond=0)
    flow = unreliable(skewed, Y[:1], match="uncorrected", correction=None, num_components=1)
    flow.result.to_netcdf(tmp_path / "fit.nc")
    sent = az.from_netcdf(tmp_path / "fit.nc")
    attrs = sent.posterior.attrs
    assert (attrs["reliable"], attrs["message"]) == (0, flow.diagnostics.message)
    assert attrs["inference_library_version"] == metadata.version("numpyro-frflow")
    assert before <= datetime.fromisoformat(attrs["created_at"]) <= datetime.now(UTC)
    assert attrs["sampling_time"] == sum(stage.seconds for stage in flow.diagnostics.stages)
    expected = skewed_log_density(sent.posterior, Y[:1])
    np.testing.assert_allclose(sent.sample_stats["lp"], expected, rtol=1e-5, atol=1e-4)


def test_resampled_draws_have_their_log_density_also_on_a_circle():
    result = fit(skewed, Y).result
    expected = skewed_log_density(result.posterior, Y)
    np.testing.assert_allclose(result.sample_stats["lp"], expected, rtol=1e-5)
    result = fit(lambda: sample("angle", dist.VonMises(3.0, 0.5))).result
    expected = stats.vonmises(0.5, 3.0).logpdf(result.posterior["angle"])
    np.testing.assert_allclose(result.sample_stats["lp"], expected, atol=1e-4)


def test_a_batch_has_its_log_density_too():
    result = FRFlow(skewed, progress_bar=False).run_many(KEY, y := np.stack([Y, 2 * Y]))
    expected = skewed_log_density(result.posterior, y)
    np.testing.assert_allclose(result.sample_stats["lp"], expected, rtol=1e-5)
    assert result.posterior.attrs["message"] == "" and "created_at" in result.posterior.attrs


def herd(y):
    mean, scale = sample("mean", dist.Normal(0, 5)), sample("scale", dist.HalfNormal(2))
    with plate("animal", len(y)):
        sample("y", dist.Normal(sample("growth", dist.Normal(mean, scale)), 0.5), obs=y)


@pytest.fixture(scope="module")
def labelled():
    names = [f"cow {number}" for number in range(100, 140)]
    return fit(herd, np.random.default_rng(0).normal(size=40), coords={"animal": names})


def test_the_summary_and_the_plots_use_the_labels(labelled, capsys):
    labelled.print_summary()
    row = re.search(r"growth\[cow 103\] +(\S+)", capsys.readouterr().out)
    assert float(row[1]) == pytest.approx(labelled.get_samples()["growth"][:, 3].mean(), abs=0.006)
    assert labelled.plot_density("scale", "growth[3]").get_ylabel() == "growth[cow 103]"


def test_a_good_nested_fit_is_drawn_to_end_near_its_floor(labelled):
    assert labelled.diagnostics.hubs
    *_, knots, density = labelled.plot_diagnostics().axes[0].lines
    assert knots.get_label() == "knots" and knots.get_ydata()[-1] == 0
    assert density.get_ydata()[0] < 0.3
    render_all()


def test_no_title_is_clipped_and_no_legend_hides_a_contour(labelled):
    figure, axes = labelled.plot_diagnostics(), labelled.plot_density("scale", "mean")
    for own in (figure, axes.figure):
        own.draw_without_rendering()
    legend = axes.get_legend().get_window_extent()
    assert legend.y0 >= axes.bbox.y1 and axes.figure.bbox.contains(*legend.max)
    for title in (own.title.get_window_extent() for own in figure.axes):
        assert figure.bbox.contains(*title.min) and figure.bbox.contains(*title.max)
    render_all()


def test_a_warning_names_an_entry_by_its_label():
    def model():
        with plate("animal", 3):
            growth = sample("growth", dist.Normal(0, 5))
        factor("twins", dist.Normal(16, 1).log_prob(growth[1] ** 2))

    options = {"num_components": 1, "correction": None, "coords": {"animal": ["ann", "bea", "cy"]}}
    unreliable(model, match=r"growth\[bea\]", **options)


def censored(y, limits):
    mu = sample("mu", dist.Normal(0, 2))
    sample("y", dist.Normal(mu), obs=y)
    factor("below", jax.scipy.stats.norm.logcdf(limits, mu))


@pytest.mark.oldest_too
@pytest.mark.parametrize("count", [0, 1, 5])
def test_censored_points_in_a_factor_are_in_the_likelihood_and_not_in_the_prior(count):
    flow = fit(censored, Y[:4], limits := np.linspace(-1, 0, count))
    found, mu = flow.result.log_likelihood, flow.result.posterior["mu"].values[..., None]
    assert found["y"].shape == (4, 1000, 4)
    np.testing.assert_allclose(found["below"], stats.norm.logcdf(limits, mu), atol=1e-4)
    assert list(flow.add_log_prior().log_prior.data_vars) == ["mu"]
    with pytest.raises(ValueError, match=r"var_name must be one of.*'below'"):
        flow.kfold(KEY)


def test_a_summed_factor_is_likelihood_only_if_it_reads_data():
    def model():
        angle = sample("angle", dist.VonMises(np.zeros(2), 2.0)).sum()
        factor("penalty", jax.numpy.cos(angle))
        factor("below", jax.scipy.stats.norm.logcdf(Y[:3], jax.numpy.sin(angle)).sum())
        sample("y", dist.Normal(jax.numpy.sin(angle)), obs=Y[:4] / 10)

    flow = fit(handlers.reparam(model, {"angle": CircularReparam()}))
    assert set(flow.result.log_likelihood.data_vars) == {"y", "below"}
    with pytest.raises(ValueError, match=r"var_name must be one of.*'below'"):
        flow.reloo()
    assert flow.reloo("y").n_data_points == 4


@pytest.mark.thorough
@pytest.mark.oldest_too
@pytest.mark.parametrize("other", [None, "whole", "masked"])
def test_points_that_are_not_masked_keep_their_labels(other, tmp_path):
    y, hours = Y[:12].reshape(3, 4), np.array([1, 2, 4, 8], "m8[h]").astype("m8[ns]")
    is_kept = np.arange(12).reshape(3, 4) != 6

    def model():
        mu = sample("mu", dist.Normal(0, 5))
        with plate("subject", 3, dim=-2), plate("hour", 4):
            sample("y", dist.Normal(mu, 3).mask(is_kept), obs=y)
            if other:
                sample(
                    "z", dist.Normal(mu, 3).mask(is_kept[::-1, ::-1] | (other == "whole")), obs=y
                )

    flow = fit(model, coords={"subject": list("abc"), "hour": hours})
    result, prefix = flow.add_posterior_predictive(KEY), "y_" if other else ""
    for group in result.observed_data, result.log_likelihood, result.posterior_predictive:
        assert "".join(group["y"][f"{prefix}subject"].values) == "aaaabbbcccc"
        np.testing.assert_array_equal(group["y"][f"{prefix}hour"], np.tile(hours, (3, 1))[is_kept])
    assert "".join(flow.reloo("y").pareto_k[f"{prefix}subject"].values) == "aaaabbbcccc"
    result.to_netcdf(tmp_path / "fit.nc")
