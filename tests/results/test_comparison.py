"""`compare`, and the references and names that it shares with `plot_density`."""

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, plate, sample
from numpyro.infer import MCMC, NUTS
from scipy import signal, stats

from numpyro_frflow import FRFlow
from numpyro_frflow.results.comparison import compare
from numpyro_frflow.results.labels import Labels

from ..support import KEY, fit

pytestmark = pytest.mark.oldest_too

CENTRES = np.arange(6.0).reshape(3, 2)
COORDS = {
    "town": ["Ayr, north", "Bath", "Cork"],
    "year": [1, 2],
    "day": pd.date_range("2020", periods=2),
}


def model():
    sample("scale", dist.LogNormal(0, 0.3))
    with plate("town", 3, dim=-2), plate("year", 2):
        level = sample("level", dist.Normal(CENTRES, 0.5))
    with plate("day", 2):
        deterministic("shown", jnp.array([level[0, 0], 1.0]))


@pytest.fixture(scope="module")
def flow():
    return fit(model, coords=COORDS)


@pytest.fixture(scope="module")
def mcmc():
    mcmc = MCMC(
        NUTS(model),
        num_warmup=200,
        num_samples=500,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(KEY)
    return mcmc


def test_the_gaps_are_those_of_the_closed_form(flow):
    level = np.random.default_rng(0).normal(CENTRES, 0.5, (100_000, 3, 2))
    level[:, 2, 0] = 4.25 + 1.25 * (level[:, 2, 0] - 4)
    table = flow.compare({"level": level, "other": np.zeros(5)})
    reach = stats.norm.ppf(0.975) * 0.125
    expected = np.array([-0.25, -0.125, reach - 0.25, -reach - 0.25]) / 0.625
    assert list(table.index) == ["level"]
    row = table.loc["level"]
    np.testing.assert_allclose(
        row[["mean", "sd", "97.5%"]].astype(float), expected[[0, 1, 3]], atol=0.05
    )
    assert abs(row["2.5%"]) < 0.1
    assert (row["worst"], row["within_mcse"]) == ("level[Cork, 1]", False)


@pytest.mark.thorough
def test_every_form_of_reference_gives_the_same_table(flow, mcmc):
    table = flow.compare(mcmc)
    result = az.from_numpyro(
        mcmc, coords=COORDS, dims={"level": ["town", "year"]}, log_likelihood=False
    )
    assert list(table.index) == ["scale", "level", "shown"] and table["within_mcse"].all()
    shuffled = (
        result.posterior["level"].isel(town=[2, 0, 1]).transpose("year", "draw", "town", "chain")
    )
    for reference in (result, result.posterior, mcmc.get_samples(group_by_chain=True)):
        pd.testing.assert_frame_equal(flow.compare(reference), table)
    pd.testing.assert_frame_equal(flow.compare({"level": shuffled}), table.loc[["level"]])
    gaps = ["mean", "sd", "2.5%", "97.5%"]
    for reference in (mcmc.get_samples(), az.extract(result)):
        pd.testing.assert_frame_equal(flow.compare(reference)[gaps], table[gaps])
    assert not flow.compare(flow.result)[gaps].any(axis=None)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_errors_are_calibrated_and_chance_is_seldom_called_a_gap(correlation):
    rng, sites = np.random.default_rng(0), [f"x{i}" for i in range(200)]
    noise = rng.normal(size=(200, 2, 1100)) * np.sqrt(1 - correlation**2)
    theirs = signal.lfilter([1], [1, -correlation], noise)[..., 100:]
    labels = Labels.of(dict.fromkeys(sites, ()), dict.fromkeys(sites, ()), {}, {})
    ours = dict(zip(sites, rng.normal(size=(200, 4, 1000)), strict=True))
    table = compare(ours, dict(zip(sites, theirs, strict=True)), labels)
    for name in ("mean", "sd", "2.5%", "97.5%"):
        assert (table[name] / table[f"{name}_mcse"]).std() == pytest.approx(1, abs=0.2)
    assert table["within_mcse"].mean() > 0.97


def test_a_loaded_fit_compares_without_its_data(flow, mcmc, tmp_path):
    flow.save(tmp_path / "fit.npz")
    table = FRFlow.load(tmp_path / "fit.npz", model).compare(mcmc)
    pd.testing.assert_frame_equal(
        *(own.drop(columns="worst") for own in (table, flow.compare(mcmc)))
    )


@pytest.mark.parametrize(
    ("reference", "error", "cause"),
    [
        ([1.0], TypeError, "MCMC, a dict"),
        (MCMC(NUTS(model), num_warmup=1, num_samples=1), ValueError, "run method"),
        ({"other": np.ones(9)}, ValueError, "none of the sites"),
        ({"level": np.ones((9, 2, 3))}, ValueError, r"site 'level', whose shape is \(3, 2\)"),
        ({"scale": np.ones(2)}, ValueError, "'scale' needs finite draws"),
        ({"scale": np.full(9, np.nan)}, ValueError, "'scale' needs finite draws"),
    ],
)
def test_a_bad_reference_is_refused(flow, reference, error, cause):
    with pytest.raises(error, match=cause):
        flow.compare(reference)


def test_a_plot_takes_those_references_and_the_names_that_arviz_prints(flow, mcmc):
    summary = az.summary(flow.result, kind="stats")
    names = [name for name in summary.index if name.startswith(("level", "shown"))]
    level = np.asarray(mcmc.get_samples()["level"])[::2]
    for x, y, reference, expected in [
        (names[0], names[5], mcmc, level[:, [0, 2], [0, 1]]),
        (names[6], "level[1, 0]", az.from_numpyro(mcmc, log_likelihood=False), level[:, [0, 1], 0]),
    ]:
        axes = flow.plot_density(x, y, reference)
        (shown,) = (line for line in axes.lines if line.get_label() == "reference draws")
        np.testing.assert_array_equal(shown.get_xydata(), expected)
    with pytest.raises(ValueError, match=r"as in 'level\[Ayr, north, 1\]'"):
        flow.plot_density("level[Derry, 1]", "scale")
    plt.close("all")
