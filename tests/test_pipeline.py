"""The route that a fit takes."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from benchmarks.models.hard import HARD, skewed
from benchmarks.runners.score import accurate, errors
from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.target import Target

from .support import KEY, fit, regression, regression_data


@pytest.mark.parametrize(
    ("name", "stage", "correction"),
    [
        ("funnel_50d", "knots", "importance"),
        ("far_modes_40d", "flow", "importance"),
        ("skewed_60d", "chains", "hmc"),
    ],
)
def test_a_hard_posterior_takes_the_cheapest_route_that_is_right(name, stage, correction):
    model, reference = HARD[name]()
    flow = fit(model)
    assert accurate(flow.get_samples(), reference)
    assert flow.diagnostics.correction == correction
    stages = {each.name for each in flow.diagnostics.stages}
    assert stage in stages
    assert ("chains" in stages) == (correction == "hmc")


def test_without_a_gradient_the_chains_are_metropolis():
    model, reference = skewed(14)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FRFlowWarning)
        flow = fit(model, estimator="stein", num_components=1)
    assert (flow.diagnostics.correction, flow.diagnostics.num_gradient_evals) == ("metropolis", 0)
    assert errors(flow.get_samples(), reference).worst <= 0.25 or not flow.diagnostics.reliable


def test_an_easy_posterior_stays_one_gaussian():
    X, y = regression_data(200)

    def model():
        beta = sample("beta", dist.Normal(0, 2).expand([3]))
        sigma = sample("sigma", dist.HalfNormal())
        sample("y", dist.Normal(X @ beta, sigma), obs=y)

    flow = fit(model)
    assert {record.stage for record in flow.diagnostics.history} == {"starts", "flow"}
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
    assert "interrupted" in repr(flow)
    assert flow.refit(KEY, *regression_data()).posterior.attrs["reliable"] == 1
