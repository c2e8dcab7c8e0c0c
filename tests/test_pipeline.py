"""Whole fits, by their answers and their cost."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from benchmarks.models.hard import HARD, skewed
from benchmarks.runners.score import accurate, errors
from numpyro_frflow import FRFlow
from numpyro_frflow.target import Target

from .support import KEY, fit, regression, regression_data


@pytest.mark.parametrize(
    ("name", "most_gradients"),
    [("funnel_50d", 20_000), ("far_modes_40d", 30_000), ("skewed_60d", 300_000)],
)
def test_a_hard_posterior_is_right_at_little_cost(name, most_gradients):
    """Whatever the route. Chains take some 100,000 gradients, and the first two need none."""
    model, reference = HARD[name]()
    flow = fit(model)
    assert accurate(flow.get_samples(), reference)
    assert flow.diagnostics.num_gradient_evals < most_gradients


@pytest.mark.thorough
def test_a_skewed_posterior_is_right_without_any_gradient():
    model, reference = skewed(8)
    flow = fit(model, estimator="stein", num_components=1)
    assert flow.diagnostics.num_gradient_evals == 0
    assert errors(flow.get_samples(), reference).worst <= 0.25


def test_an_easy_posterior_stays_one_gaussian():
    X, y = regression_data(200)

    def model():
        beta = sample("beta", dist.Normal(0, 2).expand([3]))
        sigma = sample("sigma", dist.HalfNormal())
        sample("y", dist.Normal(X @ beta, sigma), obs=y)

    flow = fit(model)
    assert flow.diagnostics.num_gradient_evals < 5000
    assert flow.diagnostics.num_components == 1


def test_the_density_does_not_depend_on_the_number_of_draws():
    model, _ = HARD["funnel_3d"]()
    usual, many = (fit(model, num_samples=size) for size in (4000, 20_000))
    np.testing.assert_array_equal(usual.approximation.means, many.approximation.means)
    assert many.diagnostics.importance_ess > 16_000


def test_an_interrupt_keeps_the_last_good_approximation(monkeypatch):
    evaluate, calls = Target.__call__, []

    def interrupted(self, points, order):
        calls.append(order)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return evaluate(self, points, order)

    monkeypatch.setattr(Target, "__call__", interrupted)
    flow = FRFlow(regression, progress_bar=False)
    with pytest.raises(KeyboardInterrupt):
        flow.run(KEY, *regression_data())
    assert np.isfinite(flow.approximation.sample(KEY, 5)).all()
    assert "unfinished" in repr(flow)
    assert flow.refit(KEY, *regression_data()).posterior.attrs["reliable"] == 1
