"""Data as people hold them give the draws that the clean arrays give."""

from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from ..support import (
    assert_law,
    assert_regression,
    fit,
    normal_mean,
    normal_mean_truth,
    regression,
    regression_data,
)

X = np.array([1.0, 0, 2, 4, 3, 5])
Y = np.array([2.0, 1, 4, 9, 7, 10])
LATE = range(100, 106)


def line(x, y):
    sample(
        "y", dist.Normal(sample("a", dist.Normal(0, 5)) + sample("b", dist.Normal(0, 5)) * x), obs=y
    )


@pytest.fixture(scope="module")
def clean():
    return fit(line, X, Y).get_samples()["b"]


@pytest.mark.parametrize(
    "hold",
    [
        jnp.asarray,
        list,
        lambda a: a.astype(int).tolist(),
        np.ma.masked_invalid,
        lambda a: pd.Series(a, LATE),
        lambda a: pd.Series(a, LATE, "Float64"),
        lambda a: pd.Series(a, LATE, "Int64"),
        lambda a: pd.Series(a, LATE, object),
        pl.Series,
    ],
)
def test_columns(clean, hold):
    np.testing.assert_allclose(fit(line, hold(X), hold(Y)).get_samples()["b"], clean, rtol=1e-5)


COLUMNS = {"label": list("abcdef"), "x": X, "y": Y}
NULLABLE = pd.DataFrame(COLUMNS, LATE).convert_dtypes()


@pytest.mark.parametrize(
    ("model", "args"),
    [
        (lambda d: line(d["x"], d["y"]), [NULLABLE]),
        (lambda d: line(d.x.values, d["y"].to_numpy()), [NULLABLE]),
        (lambda d: line(*d[["x", "y"]].values.T), [NULLABLE]),
        (lambda d: line(d.loc[:, "x"].values, d.iloc[:, 2].values), [pd.DataFrame(COLUMNS, LATE)]),
        (lambda d, name: line(d["x"], d[name]), [pl.DataFrame(COLUMNS), "y"]),
        (lambda d: line(d["in"]["x"], d["out"]), [{"out": Y, "in": {"x": pd.Series(X)}}]),
        (lambda d: line(d.x, d.y), [namedtuple("Data", "x y")(pd.Series(X), Y)]),
        (lambda x, y, n: line(x.reshape(n), y), [X, Y, 6]),
        (lambda x, y: line(np.abs(x), y), [X, Y]),
        (lambda x, y: line(x[: int(jnp.max(x)) + 1], y), [jnp.asarray(X), Y]),
        (lambda: line(X, Y), []),
    ],
)
def test_containers(clean, model, args):
    np.testing.assert_allclose(fit(model, *args).get_samples()["b"], clean, rtol=1e-5)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, np.ndarray.tolist])
def test_a_frame_as_a_matrix(frame):
    design, y = regression_data()
    assert_regression(fit(regression, frame(design), y).get_samples()["beta"], design, y)


def test_a_closure_is_read_afresh_and_not_compiled_in(compilations):
    box = [Y]

    def model():
        normal_mean(box[0])

    fit(model)
    compilations.clear()
    box[0] = -Y
    assert_law(fit(model).get_samples()["mu"], normal_mean_truth(-Y))
    assert not compilations


def test_a_changed_constant_is_not_served_from_the_cache():
    for loc in (0, 50):

        def model(loc=loc):
            sample("x", dist.Normal(loc + 0.5))

        assert_law(fit(model).get_samples()["x"], stats.norm(loc + 0.5))


GAPPY = np.array([2.0, np.nan, 4, 3, np.nan, 1])
SEEN = ~np.isnan(GAPPY)


@pytest.mark.parametrize(
    "gappy", [GAPPY, pd.Series(GAPPY, dtype="Float64"), pl.Series(GAPPY).fill_nan(None)]
)
def test_bare_nan_names_the_site_and_the_remedy(gappy):
    with pytest.raises(ValueError, match=r"site 'y' hold 2 NaN.*obs_mask=~np.isnan"):
        fit(normal_mean, gappy)


def test_mask_skips_missing_observations():
    def model(y):
        mu = sample("mu", dist.Normal(0, 2))
        with plate("row", 6), handlers.mask(mask=~jnp.isnan(y)):
            sample("y", dist.Normal(mu), obs=y)

    assert_law(fit(model, GAPPY).get_samples()["mu"], normal_mean_truth(GAPPY[SEEN]))


@pytest.mark.parametrize("family", [dist.Normal, dist.LogNormal])
def test_obs_mask_imputes_them(family):
    warp = np.exp if family is dist.LogNormal else np.asarray

    def model(y):
        mu = sample("mu", dist.Normal(0, 2))
        with plate("row", 6):
            sample("y", family(mu, 0.4), obs=y, obs_mask=~jnp.isnan(y))

    flow, precision = fit(model, warp(GAPPY)), 1 / 4 + 4 / 0.16
    imputed = flow.get_samples()["y"]
    imputed = np.log(imputed) if family is dist.LogNormal else imputed
    assert_law(imputed[:, ~SEEN], stats.norm(10 / 0.16 / precision, np.sqrt(0.16 + 1 / precision)))
    np.testing.assert_allclose(imputed[0, SEEN], GAPPY[SEEN], rtol=1e-5)
    assert flow.approximation.means.shape == (1, 3)
    evidence = stats.multivariate_normal(cov=4 + 0.16 * np.eye(4)).logpdf(GAPPY[SEEN])
    assert flow.diagnostics.log_evidence == pytest.approx(
        evidence - 10 * (family is dist.LogNormal), abs=0.02
    )


@pytest.mark.oldest_too
def test_obs_mask_inside_scan():
    def model(y):
        mu = sample("mu", dist.Normal(0, 2))
        scan(
            lambda _, y: (None, sample("y", dist.Normal(mu), obs=y, obs_mask=~jnp.isnan(y))),
            None,
            y,
        )

    assert_law(fit(model, GAPPY).get_samples()["mu"], normal_mean_truth(GAPPY[SEEN]))


@pytest.mark.parametrize("names", [("x_unobserved", "all"), ("x_unobserved", "x_observed")])
def test_a_site_is_not_judged_by_its_name(names):
    def model():
        mu = sample("mu", dist.Normal(0, 2))
        fill = sample(names[0], dist.Normal(mu).expand([2]).mask(False))
        x = jnp.asarray(GAPPY).at[np.flatnonzero(~SEEN)].set(fill)
        sample(names[1], dist.Normal(mu), obs=x)
        numpyro.deterministic("x", x)
        sample("phase_unwrapped", dist.Normal(0, 10))

    draws = fit(model).get_samples()
    assert_law(draws["mu"], normal_mean_truth(GAPPY[SEEN]))
    assert_law(draws["phase_unwrapped"], stats.norm(0, 10))
    assert draws["x_unobserved"].shape == (4000, 2)


@pytest.mark.parametrize("pick", [lambda y, rows: y[rows], lambda y, rows: numpyro.subsample(y, 0)])
def test_a_subsampled_plate_gives_the_full_posterior(pick):
    def model(y):
        mu = sample("mu", dist.Normal(0, 2))
        with plate("row", len(y), subsample_size=2) as rows:
            sample("y", dist.Normal(mu), obs=pick(y, rows))

    assert_law(fit(model, Y).get_samples()["mu"], normal_mean_truth(Y))
