import functools
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import stats

from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.compile.batched import scatters_much
from numpyro_frflow.compile.compiled import CompiledModel, values_of
from numpyro_frflow.compile.devices import Placement
from numpyro_frflow.compile.traced import trace_model

from . import spread
from .support import (
    KEY,
    assert_law,
    assert_moments,
    assert_regression,
    fit,
    normal_mean,
    normal_mean_truth,
    regression,
    regression_data,
)


def test_many_groups_get_a_low_rank_fit_and_the_right_global_mean():
    y = 3 + np.sqrt(2) * np.random.default_rng(0).normal(size=2000)

    def model(y):
        mu = sample("mu", dist.Normal(0, 5))
        with plate("group", len(y)):
            sample("y", dist.Normal(sample("effect", dist.Normal(mu))), obs=y)

    flow, precision = fit(model, y), 1 / 25 + len(y) / 2
    assert_law(flow.get_samples()["mu"], stats.norm(y.sum() / 2 / precision, precision**-0.5))
    assert max(leaf.size for leaf in flow.approximation.base.scale_factors) <= 16 * 2001


def test_a_diagonal_fit_that_weights_cannot_check_is_not_called_reliable():
    def model():
        sample("x", dist.Normal(sample("mu", dist.Normal(0, 5)), 0.1).expand([300]))

    with pytest.warns(FRFlowWarning, match="'mu'"):
        fit(model, covariance="diagonal", correction=None)


def test_rounding_in_a_long_sum_does_not_blur_the_weights():
    y = np.random.default_rng(0).normal(3, 1, 300_000).astype(np.float32)
    with pytest.warns(UserWarning, match="log_likelihood is left out"):
        flow = fit(normal_mean, y)
    assert_law(flow.get_samples()["mu"], normal_mean_truth(y.astype(float)))
    assert flow.diagnostics.log_evidence - flow.diagnostics.elbo < 0.01


@pytest.mark.oldest_too
def test_a_stack_of_data_sets_is_fitted_each_to_its_own_posterior():
    X, y = map(np.stack, zip(*(regression_data(seed=seed) for seed in range(5)), strict=True))
    flow = FRFlow(regression, progress_bar=False, coords={"dataset": list("abcde")})
    result = flow.run_many(KEY, X, y=y)
    assert result.diagnostics["reliable"].values.tolist() == [1] * 5
    np.testing.assert_allclose(result.observed_data["y"], y, rtol=1e-6)
    for index, name in enumerate("abcde"):
        draws = result.posterior["beta"].sel(dataset=name).values.reshape(-1, 3)
        assert_regression(draws, X[index], y[index])
    expected = stats.norm(draws @ X[4].T, 0.5).logpdf(y[4])
    np.testing.assert_allclose(
        result.log_likelihood["y"].values[:, :, 4].reshape(-1, 30), expected, atol=1e-3
    )


def test_each_data_set_has_its_own_verdict():
    def model(x, y):
        slope = sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        sample("y", dist.Bernoulli(logits=slope * x), obs=y)

    x = np.tile([-1.0, 1.0], 20)
    y = np.stack([np.arange(40) < 20, x > 0])
    with pytest.warns(FRFlowWarning, match="1 of 2 fits.*Data set 1.*'slope'"):
        result = FRFlow(functools.partial(model, x), progress_bar=False).run_many(KEY, y)
    assert result.diagnostics["reliable"].values.tolist() == [1, 0]
    assert_moments(
        result.posterior["slope"].values[..., 0].ravel(), 0, 0.3202
    )  # logit of Beta(20, 20)


def test_a_bad_stack_is_explained():
    flow = FRFlow(normal_mean, progress_bar=False)
    with pytest.raises(ValueError, match=r"Data set 1: .*site 'y' hold 1 NaN"):
        flow.run_many(KEY, np.array([[1.0, 2.0], [np.nan, 1.0]]))
    with pytest.raises(ValueError, match=r"lengths \[2, 3\]"):
        flow.run_many(KEY, np.ones((2, 4)), np.ones((3, 4)))


def run_processes(module, tmp_path, processes, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", module, tmp_path, port, *arguments]
    children = [
        subprocess.Popen(list(map(str, [*command, rank])), cwd=Path(__file__).parent.parent)
        for rank in range(processes)
    ]
    try:
        assert [child.wait(200) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    return [np.load(tmp_path / f"{rank}.npz") for rank in range(processes)]


@pytest.mark.parametrize(
    ("processes", "devices"), [(1, 4), pytest.param(2, 1, marks=pytest.mark.slow)]
)
def test_sharding_changes_nothing_but_rounding(tmp_path, processes, devices):
    for draws in run_processes("tests.sharded", tmp_path, processes, processes, devices):
        for name in ("nodes 32", "rows 32", "rows 31"):
            np.testing.assert_allclose(draws[name], draws[f"single {name[-2:]}"], atol=1e-8)


@pytest.mark.filterwarnings("ignore:log_likelihood is left out")
def test_rows_spread_over_two_processes_are_never_gathered_and_give_the_same(tmp_path, x64):
    whole = map(np.concatenate, zip(spread.rows_of(0), spread.rows_of(1), strict=True))
    expected = fit(spread.model, *whole).get_samples()
    for draws in run_processes("tests.spread", tmp_path, 2):
        for name in expected:
            np.testing.assert_allclose(draws[name], expected[name], atol=1e-7)


@pytest.mark.parametrize(("rows", "in_turn"), [(2000, False), (20_000, True)])
def test_a_gradient_that_scatters_much_is_taken_in_turn_and_is_the_same(rows, in_turn):
    def model(group, y):
        effect = sample("effect", dist.Normal().expand([7]))
        sample("y", dist.Normal(effect[group]), obs=y)

    rng = np.random.default_rng(0)
    group, y, x = rng.integers(7, size=rows), rng.normal(size=rows), rng.normal(size=(21, 7))
    traced = trace_model(model, (group, y), {}, rng, None)
    assert scatters_much(values_of(traced.outputs).cost) == in_turn
    slopes = CompiledModel(traced, Placement(), "auto").target()(x, 1).gradient
    exact = (1 + np.bincount(group)) * x - np.bincount(group, y)
    np.testing.assert_allclose(slopes, exact, rtol=1e-3, atol=0.02)


def test_a_stack_whose_gradients_are_taken_in_turn_is_exact():
    def model(group, y):
        effect = sample("effect", dist.Normal().expand([3]))
        sample("y", dist.Normal(effect[group]), obs=y)

    rng = np.random.default_rng(0)
    groups = rng.integers(3, size=(2, 20_000))
    ys = rng.normal(groups * np.array([[1], [-1]]))
    draws = FRFlow(model, progress_bar=False).run_many(KEY, groups, ys).posterior["effect"]
    for index, (group, y) in enumerate(zip(groups, ys, strict=True)):
        precision = 1 + np.bincount(group)
        own = draws.values[:, :, index].reshape(-1, 3)
        assert_moments(own, np.bincount(group, y) / precision, precision**-0.5)
