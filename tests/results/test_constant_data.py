"""The group `constant_data`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import handlers, sample

from numpyro_frflow import FRFlow, FRFlowWarning

from ..support import KEY, fit, regression, regression_data

pytestmark = pytest.mark.oldest_too

X, Y = regression_data()


def with_extras(X, y, *more, **extras):
    regression(X, y)


def test_it_holds_a_copy_of_the_covariates_along_the_observed_rows():
    given, coords = X.copy(), {"row": np.arange(100, 130), "term": list("abc")}
    found = fit(regression, given, Y, coords=coords, dims={"X": ["row", "term"]}).result
    given[:] = 0
    assert list(found.constant_data.data_vars) == ["X"]
    np.testing.assert_array_equal(found.constant_data["X"].sel(row=103, term="b"), X[3, 1])
    wrapped = handlers.reparam(regression, {})
    assert fit(wrapped, X, Y).result.constant_data["X"].dims == ("row", "X_dim_1")


def test_parts_are_named_and_what_is_large_or_no_array_is_left_out(tmp_path):
    extras = {
        "table": pd.DataFrame({"age": Y + 1, "town": ["a"] * 30, "y": Y}),
        "nested": {"knots": [1, 2, 3], "pair": (jnp.ones(2), "text")},
        "row": np.arange(30) % 2 == 0,
        "beta": np.ones((2, 2)),
        "half": np.ones(2, np.float16),
        "groups": [np.ones(size) for size in range(1000)],
        "odd": (np.ones(2, complex), [[[1], [2]], [[1, 2], [3, 4]]]),
        "large": np.zeros(1_000_001),
        "others": [2.5, None, np.float64(1), jax.random.key(0), np.array(["a"]), [], print],
    }
    result = fit(with_extras, X, Y, np.ones(4), data=extras, dims={"beta": ["term"]}).result
    names = ["X", "arg_2", "table.age", "table.town", "nested.knots", "nested.pair.0"]
    assert list(result.constant_data.data_vars) == [*names, "row", "beta", "half"]
    assert result.constant_data["beta"].dims == ("beta_dim_0", "beta_dim_1")
    result.to_netcdf(tmp_path / "fit.nc")
    with xarray.open_dataset(tmp_path / "fit.nc", group="constant_data") as saved:
        np.testing.assert_array_equal(saved["table.age"], Y + 1)


def test_an_argument_is_not_taken_for_the_site_of_its_name():
    def model(y):
        sample("y", dist.Normal(sample("mean", dist.Normal())), obs=y[1:])

    result = fit(model, Y, coords={"y_dim_0": np.arange(1, 30)}).result
    assert result.constant_data["y"].sizes == {"y_axis_0": 30}


def test_a_batch_has_it_for_each_data_set():
    flow = FRFlow(regression, num_samples=400, progress_bar=False, on_error="flag")
    with pytest.warns(FRFlowWarning, match="1 of 2"):
        found = flow.run_many(KEY, np.stack([X, X * np.nan]), np.stack([Y, Y])).constant_data
    assert list(found.data_vars) == ["X"] and found["X"].dims == ("dataset", "row", "X_dim_1")
    np.testing.assert_array_equal(found["X"][0], X)


def test_a_categorical_column_is_kept_as_its_labels(tmp_path):
    breed = pd.Categorical(["tabby", None, "manx"] * 10)
    table = pd.DataFrame({"breed": breed, "litter": pd.Categorical([7, 3] * 15)})
    fit(with_extras, X, Y, table).result.to_netcdf(tmp_path / "fit.nc")
    with xarray.open_dataset(tmp_path / "fit.nc", group="constant_data") as saved:
        assert saved["arg_2.breed"].dims == ("row",)
        assert list(saved["arg_2.breed"].values[:3]) == ["tabby", "", "manx"]
        assert list(saved["arg_2.litter"].values[:2]) == [7, 3]
