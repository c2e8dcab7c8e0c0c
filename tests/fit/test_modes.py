"""The search for modes: flows, peaks and neighbours, on every route."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.infer import init_to_value
from scipy import optimize, special, stats

from benchmarks.models.fields import FIELDS
from numpyro_frflow import FRFlow, bfgs
from numpyro_frflow.compile.backend import Backend
from numpyro_frflow.compile.compiled import CompiledModel
from numpyro_frflow.compile.devices import Placement
from numpyro_frflow.compile.traced import trace_model
from numpyro_frflow.fit.modes import search
from numpyro_frflow.fit.modes.basins import leaders_of
from numpyro_frflow.fit.modes.peaks import find_peaks
from numpyro_frflow.flow.estimators import ValueAndGrad
from numpyro_frflow.tuning import Tuning

from ..support import (
    KEY,
    fit,
    regression,
    regression_data,
    regression_truth,
    target_of,
    unreliable,
)


@pytest.mark.thorough
@pytest.mark.parametrize("is_misled", [False, True])
def test_a_factor_model_does_not_end_in_its_mirror_image(is_misled):
    rng = np.random.default_rng(0)
    trait, loadings = rng.normal(size=(60, 1)), np.array([1.2, -0.7, 0.9, 0.6, -1.0])
    y = rng.normal(trait * loadings, 0.5)

    def model():
        first = sample("first", dist.HalfNormal(2))
        loadings = jnp.r_[first, sample("others", dist.Normal(0, 2).expand([4]))]
        trait = sample("trait", dist.Normal().expand([len(y), 1]))
        sample("y", dist.Normal(trait * loadings, sample("noise", dist.HalfNormal())), obs=y)

    image = {"first": 0.05, "others": -loadings[1:], "trait": -trait, "noise": 0.7}
    start = init_to_value(values=image) if is_misled else None
    assert fit(model, init_strategy=start).get_samples()["first"].mean() > 0.8


def test_a_small_basin_is_found_in_many_dimensions():
    def model():
        x = sample("x", dist.Normal(0, 10))
        sample("rest", dist.Normal().expand([300]))
        factor("wells", jnp.logaddexp(-((x + 2) ** 2) / 2, 20 - (x - 20) ** 2 / 2))

    for seed in range(3):
        assert fit(model, seed=seed).get_samples()["x"].min() > 10


@pytest.mark.thorough
def test_starts_that_stall_along_one_valley_are_not_modes():
    covariance = 0.999 + 0.001 * np.eye(200)
    flow = fit(lambda: sample("x", dist.MultivariateNormal(np.zeros(200), covariance)))
    assert flow.diagnostics.num_components == 1
    assert flow.get_samples()["x"].std() == pytest.approx(1, abs=0.05)


def test_points_share_a_basin_unless_a_barrier_parts_them():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(0, 10)) ** 2), obs=9.0)

    traced = trace_model(model, (), {}, np.random.default_rng(0))
    target = CompiledModel(traced, Placement(), "auto", Backend("auto")).target()
    points = np.array([[3.0], [8.0], [-3.0], [1.0], [-5.0]])
    assert leaders_of(target, points).tolist() == [0, 0, 2, 0, 2]


def test_neither_a_batch_nor_a_refit_stays_in_a_mirror_image():
    def model(side):
        x = sample("x", dist.Normal(side, 1))
        sample("y", dist.Normal(x**2, 0.5), obs=9.0)

    flow = FRFlow(model, progress_bar=False, init_strategy=init_to_value(values={"x": 3.0}))
    means = flow.run_many(KEY, np.array([3.0, -3.0])).posterior["x"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, [3, -3], atol=0.05)
    flow.run(KEY, 3.0)
    assert flow.refit(KEY, -3.0).posterior["x"].mean() == pytest.approx(-3, abs=0.05)


def tone_data(frequency=3.5):
    t = np.sort(np.random.default_rng(1).uniform(0, 30, 200))
    return t, np.random.default_rng(0).normal(np.sin(2 * np.pi * frequency * t), 0.5)


def tone(t, y, high=5.0):
    c = sample("c", dist.Normal(0, 2).expand([2]))
    angles = 2 * np.pi * sample("frequency", dist.Uniform(0.5, high)) * t
    sample("y", dist.Normal(c[0] * jnp.sin(angles) + c[1] * jnp.cos(angles), 0.5), obs=y)


@pytest.mark.thorough
def test_a_basin_that_few_starts_reach_is_found_by_a_run_a_refit_and_a_batch():
    flow = fit(tone, *tone_data())
    assert flow.get_samples()["frequency"] == pytest.approx(3.5, abs=0.01)
    flow.refit(KEY, *tone_data(1.2))
    assert flow.get_samples()["frequency"] == pytest.approx(1.2, abs=0.01)
    stack = flow.run_many(KEY, *np.stack([tone_data(2.1), tone_data(4.4)], axis=1))
    means = stack.posterior["frequency"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, [2.1, 4.4], atol=0.01)


def test_a_search_that_cannot_reach_its_best_mode_again_says_so():
    short = Tuning(search=search.SearchTuning(max_budget=32))
    unreliable(tone, *tone_data(), 500.0, tuning=short, match="new modes.*init_strategy")


def test_an_easy_posterior_gets_one_round_of_starts(monkeypatch):
    counts, peaks_from = [], search.peaks_from
    monkeypatch.setattr(search, "peaks_from", lambda *a: counts.append(a[1]) or peaks_from(*a))
    fit(regression, *regression_data())
    assert counts == [32]


@pytest.mark.parametrize("others", [0, 80])
def test_a_fit_keeps_the_narrow_mode_that_it_was_started_in(others):
    def model():
        x = sample("x", dist.Normal())
        sample("others", dist.Normal().expand([others]))
        factor("well", 400 * jnp.exp(-(((x - 0.7) / 0.004) ** 2)))

    flow = fit(model, init_strategy=init_to_value(values={"x": 0.7}))
    assert flow.get_samples()["x"] == pytest.approx(0.7, abs=0.002)


@pytest.mark.thorough
@pytest.mark.parametrize("rows", [300, 50_000])
@pytest.mark.parametrize("score", [2.0, 3.5])
def test_a_spike_in_the_prior_gets_its_weight(rows, score):
    scales, error = np.array([1e-5, 1.0]), rows**-0.5
    log_masses = stats.norm.logpdf(score * error, 0, np.hypot(scales, error))
    prior = special.softmax(np.log([0.3, 0.7]) - log_masses)

    def model(y):
        effect = sample(
            "effect", dist.MixtureSameFamily(dist.Categorical(prior), dist.Normal(0, scales))
        )
        sample("y", dist.Normal(effect), obs=y)

    effect = fit(model, np.full(rows, score * error)).get_samples()["effect"]
    assert (np.abs(effect) < 4e-5).mean() == pytest.approx(0.3, abs=0.03)


def test_every_angle_ends_on_the_right_side_of_its_seam():
    centres = np.linspace(-3.1, 3.1, 24)

    def model():
        angle = sample("angle", dist.VonMises(0.0, 1e-3).expand([24]))
        factor("data", dist.VonMises(centres, 100.0).log_prob(angle).sum())

    found = fit(model).diagnostics
    assert found.log_evidence == pytest.approx(-24 * np.log(2 * np.pi), abs=0.1)


def test_bfgs_finds_the_minima_that_scipy_does():
    def potential(x, order):
        flat = x.reshape(-1, 4).T
        return ValueAndGrad(
            optimize.rosen(flat).reshape(x.shape[:-1]), optimize.rosen_der(flat).T.reshape(x.shape)
        )

    def steep(x, order):
        return jax.tree.map(lambda part: 1e4 * part, potential(x, order))

    starts = np.random.default_rng(0).uniform(0, 2, (5, 3, 4))
    ends = bfgs.minimise(lambda _: steep, starts, np.ones(4), 200, 1e-15)
    assert ends.converged.all()
    np.testing.assert_allclose(ends.point, 1, atol=0.02)


def test_a_peak_of_a_gaussian_has_its_covariance_and_its_evidence():
    X, y = regression_data()
    mean, covariance, log_evidence = regression_truth(X, y)
    with np.errstate(all="ignore"):
        found = find_peaks(
            target_of(regression, X, y), np.random.default_rng(0).normal(size=(4, 3))
        )
    assert found.converged.all()
    np.testing.assert_allclose(found.mixture.means - mean, 0, atol=0.03)
    np.testing.assert_allclose(found.mixture.covariances - covariance, 0, atol=1e-4)
    np.testing.assert_allclose(found.negative_elbo, -log_evidence, atol=0.05)


def twins(log_odds):
    growth = sample("growth", dist.Normal(0, 5).expand([3]))
    factor("twins", dist.Normal(16, 1).log_prob(growth[1] ** 2) + log_odds * growth[1] / 8)


@pytest.mark.parametrize("correction", [None, "auto"])
def test_a_mode_that_the_given_components_cannot_hold_draws_a_warning(correction):
    options = {"num_components": 1, "correction": correction}
    unreliable(twins, 2.0, match=r"more modes than.*growth\[1\].*num_components", **options)
    assert fit(twins, 8.0, **options).diagnostics.reliable
    assert fit(twins, 2.0, **options | {"num_components": 2}).diagnostics.reliable


@pytest.mark.thorough
@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(own, marks=pytest.mark.slow) for own in (0, 1, 3, 4))]
)
def test_a_stiff_product_of_latents_is_reached_from_far_starts(seed):
    """Flows alone stop thousands of nats short, and chains from there need not arrive."""
    flow = fit(FIELDS["lee_carter"](), seed=seed)
    assert flow.diagnostics.reliable and flow.diagnostics.num_gradient_evals < 600_000
    pace = (1.5 - np.arange(90) / 90) / 90  # from which the data were drawn
    draws = flow.get_samples()["pace"]
    assert np.abs((draws.mean(0) - pace / pace.sum()) / draws.std(0)).max() < 4.5
