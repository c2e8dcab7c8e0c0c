"""A loaded fit that is given its data again."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import deterministic, handlers, plate, sample

from numpyro_frflow import FRFlow, FRFlowWarning

from ..hierarchies import centred, grouped_data
from ..results.test_files import VERSION_1, VERSION_2, X, Y
from ..results.test_log_likelihood import backwards, classes, gappy, masked, only_a_factor
from ..support import FIXTURES, KEY, fit, regression, regression_truth, unreliable

pytestmark = pytest.mark.oldest_too


def groups(result):
    own = result.children.items() if hasattr(result, "children") else result.items()
    return {name: getattr(group, "dataset", group) for name, group in own}


def reloaded(flow, path):
    flow.save(path / "fit.npz")
    return FRFlow.load(path / "fit.npz", flow.model)


def assert_same(found, expected):
    assert list(groups(found)) == list(groups(expected))
    for name, group in groups(expected).items():
        xarray.testing.assert_allclose(groups(found)[name], group, atol=1e-4)
    np.testing.assert_equal(dict(found.posterior.attrs), dict(expected.posterior.attrs))


@pytest.mark.thorough
@pytest.mark.parametrize("model", [masked, classes, backwards, gappy, only_a_factor])
def test_the_result_is_the_one_that_run_gave(model, tmp_path):
    flow = fit(model, num_samples=400)
    assert_same(reloaded(flow, tmp_path).attach_data(), flow.result)


@pytest.fixture(scope="module")
def flow():
    return fit(regression, X, Y, coords={"term": list("abc")}, dims={"beta": ["term"]})


@pytest.mark.thorough
def test_every_method_then_gives_what_it_gave_before_saving(flow, tmp_path):
    loaded = reloaded(reloaded(flow, tmp_path), tmp_path)
    with pytest.raises(RuntimeError, match="attach_data"):
        loaded.add_predictions(KEY, X)
    loaded.attach_data(X, Y)
    for own in (flow, loaded := pickle.loads(pickle.dumps(loaded))):
        own.add_prior(KEY), own.add_posterior_predictive(KEY), own.add_predictions(KEY, 2 * X[:3])
        own.add_log_prior(), own.add_log_likelihood()
    assert_same(loaded.add_log_prior(), flow.result)
    xarray.testing.assert_allclose(loaded.reloo().pareto_k, flow.reloo().pareto_k, atol=1e-3)
    np.testing.assert_equal(*(jax.device_get(own.nuts_warm_start()[1]) for own in (flow, loaded)))


def test_the_same_numbers_may_come_in_another_form_or_precision(flow, tmp_path):
    loaded = reloaded(flow, tmp_path)
    loaded.attach_data(y=pd.Series(Y), X=np.asfortranarray(X, np.float32))
    with jax.enable_x64():
        result = loaded.attach_data(X, Y.tolist())
    xarray.testing.assert_allclose(
        result.log_likelihood["y"], flow.result.log_likelihood["y"], atol=1e-4
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((X, Y + 1e-3 * (np.arange(30) == 7)), "'y' holds other numbers"),
        ((X[::-1], Y[::-1]), "'X' holds other numbers"),
        ((X[1:], Y[1:]), "'X' holds other numbers"),
        ((X[:, :2], Y), "shapes"),
        ((X,), "shapes"),
    ],
)
def test_other_data_are_refused_and_leave_the_fit_as_it_was(flow, tmp_path, data, cause):
    for own in (flow, loaded := reloaded(flow, tmp_path)):
        with pytest.raises(ValueError, match=f"not the data.*{cause}.*refit"):
            own.attach_data(*data)
    with pytest.raises(RuntimeError, match="attach_data"):
        loaded.add_log_prior()


def test_a_change_to_a_scalar_or_a_closure_is_refused(tmp_path):
    def of(y):
        def model(scale):
            mu = sample("mu", dist.Normal())
            with plate("row", len(y)), handlers.mask(mask=~np.isnan(y)):
                sample("y", dist.Normal(deterministic("mean", mu), scale), obs=y)

        return model

    y = np.r_[np.nan, Y]
    fit(of(y), 2.0).save(path := tmp_path / "fit.npz")
    assert FRFlow.load(path, of(y)).attach_data(2.0).observed_data["y"].size == len(Y)
    for model, scale, cause in (of(y), 2.001, "'scale' holds"), (of(y + 1), 2.0, "log density"):
        with pytest.raises(ValueError, match=cause):
            FRFlow.load(path, model).attach_data(scale)


def test_a_change_that_only_a_deterministic_site_shows_is_refused(tmp_path):
    def of(dose):
        def model(unit="mg", shift=0.0):
            slope = sample("slope", dist.Normal(3))
            deterministic("effect", slope * dose * {"mg": 1, "g": 1000}[unit] + shift)
            deterministic("is_large", slope > 3)
            deterministic("chaos", jax.numpy.sin(1e6 * slope))

        return model

    fit(of(2.0), data={"shift": 1.0}).save(path := tmp_path / "fit.npz")
    FRFlow.load(path, of(2.0)).attach_data("mg", np.float32(1))
    for model, arguments in (of(2.1), ("mg", 1.0)), (of(2.0), ("g", 1.0)), (of(2.0), ()):
        with pytest.raises(ValueError, match="site 'effect' has other values"):
            FRFlow.load(path, model).attach_data(*arguments)


def test_an_unreliable_fit_says_so_again(tmp_path):
    flow = unreliable(regression, X, Y, match="max_steps", max_steps=2, correction=None)
    with pytest.warns(FRFlowWarning, match="max_steps"):
        assert reloaded(flow, tmp_path).attach_data(X, Y).posterior.attrs["reliable"] == 0


def test_older_files_attach_and_are_checked_by_shapes():
    flow, (mean, _, _) = FRFlow.load(VERSION_1, regression), regression_truth(X, Y)
    with pytest.raises(ValueError, match=r"shapes.*refit"):
        flow.attach_data(X[1:], Y[1:])
    result = flow.attach_data(X, y=Y)
    assert result.log_likelihood["y"].shape == (4, 10, 30) and "sample_stats" not in groups(result)
    predicted = flow.add_predictions(KEY, np.tile(X[:1], (100, 1))).predictions["y"]
    assert predicted.mean() == pytest.approx(X[0] @ mean, abs=0.1)
    nested = FRFlow.load(VERSION_2, centred).attach_data(*grouped_data())
    assert nested.posterior["effect"].shape == (4, 10, 60)


def test_a_file_with_a_digest_still_opens():
    flow = FRFlow.load(FIXTURES / "version_2_digest.npz", regression)
    with pytest.raises(ValueError, match="'y' holds other numbers"):
        flow.attach_data(X, Y + 1e-3)
    result = flow.attach_data(X, Y)
    assert result.posterior.attrs["created_at"].startswith("2026-12-25")
    assert set(result.sample_stats.data_vars) == {"diverging", "log_weight", "lp"}
    assert flow.diagnostics.stages[0].name == "compile"
