"""A result with only some of the sites."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample

from numpyro_frflow import FRFlow

from ..support import FIXTURES, KEY, assert_law, fit, normal_mean_truth

pytestmark = pytest.mark.oldest_too

Y = np.array([1.0, 2.0, 3.0])


def model(grid, y=None):
    mu = sample("mu", dist.Normal(0, 2))
    deterministic("curve", mu * grid)
    deterministic("half", mu / 2)
    sample("y", dist.Normal(mu), obs=y)


@pytest.fixture
def grid(monkeypatch):
    """Its site would take 1.6 GB, on a machine that has 1."""
    monkeypatch.setattr("os.sysconf", lambda _: 1 << 15)
    return np.linspace(0, 1, 100_000)


def test_a_site_that_is_larger_than_the_memory_is_refused_before_the_fit(grid, monkeypatch):
    monkeypatch.setattr("numpyro_frflow.solving.route", lambda *_: pytest.fail("the fit began"))
    with pytest.raises(ValueError, match=r"'curve' has 100,000 numbers.*var_names"):
        fit(model, grid, Y)
    with pytest.raises(ValueError, match=r"'curve' has 5,000 numbers.*var_names"):
        FRFlow(model).run_many(KEY, grid.reshape(20, -1), np.tile(Y, (20, 1)))


@pytest.mark.thorough
def test_without_it_every_method_works_even_if_no_latent_is_named(grid, tmp_path):
    flow = fit(model, grid, Y, var_names=["half"])
    assert_law(2 * flow.get_samples()["half"], normal_mean_truth(Y))
    flow.save(tmp_path / "fit.npz")
    loaded = FRFlow.load(tmp_path / "fit.npz", model)
    loaded.attach_data(grid, Y)
    for own in flow, loaded:
        result = own.add_prior(KEY)
        assert [*result.posterior.data_vars, *result.prior.data_vars] == ["half", "half"]
        assert list(own.get_samples()) == ["half"]
        curve = own.add_predictions(KEY, np.array([0.5])).predictions["curve"]
        np.testing.assert_allclose(curve[..., 0], result.posterior["half"], atol=1e-6)
    assert np.isfinite(flow.reloo().se)
    many = FRFlow(model, var_names="half").run_many(KEY, grid.reshape(2, -1), np.tile(Y, (2, 1)))
    assert list(many.posterior.data_vars) == ["half"]


@pytest.mark.parametrize(
    ("names", "message"), [(["y"], r"\['y'\].*'mu', 'curve'"), ([], "list of"), (3, "list of")]
)
def test_a_bad_name_is_refused(names, message):
    with pytest.raises(ValueError, match=f"var_names.*{message}"):
        fit(model, Y, Y, var_names=names)


def test_a_file_with_var_names_still_opens():
    flow = FRFlow.load(FIXTURES / "version_2_var_names.npz", model)
    with pytest.raises(ValueError, match="'grid' holds other numbers"):
        flow.attach_data(3.0, Y)
    assert list(flow.attach_data(2.0, Y).posterior.data_vars) == ["half"]
