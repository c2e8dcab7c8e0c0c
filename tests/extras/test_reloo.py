"""`reloo` against the closed form of leave-one-out cross-validation."""

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

from numpyro_frflow import FRFlowWarning
from numpyro_frflow.arviz_routines import is_arviz_1
from numpyro_frflow.importance.bridge import log_ratio

from ..support import (
    KEY,
    fit,
    normal_mean,
    normal_mean_truth,
    regression,
    regression_data,
    regression_truth,
)

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def figures(loo):
    if is_arviz_1():
        return loo.elpd_i.values, loo.elpd, loo.p
    return loo.loo_i.values, loo.elpd_loo, loo.p_loo


def with_outlier(leverage=8.0, error=10.0):
    X, y = regression_data(20)
    X[3], y[3] = leverage * X[3], leverage * y[3] + error
    return X, y


def exact(X, y):
    others = (regression_truth(np.delete(X, i, 0), np.delete(y, i))[2] for i in range(len(y)))
    return regression_truth(X, y)[2] - np.fromiter(others, float)


@pytest.mark.parametrize("error", [6.0, 30.0])
def test_an_outlier_gets_its_exact_value(error):
    flow, truth = fit(regression, *(data := with_outlier(error=error))), exact(*data)
    draws, before = flow.get_samples()["beta"], az.loo(flow.result, pointwise=True)
    loo = flow.reloo()
    (points, total, size), (_, old_total, old_size) = figures(loo), figures(before)
    assert before.warning and abs(figures(before)[0][3] - truth[3]) > 0.5
    assert type(loo) is type(before) and not loo.warning and loo.pareto_k[3] == 0
    assert points[3] == pytest.approx(truth[3], abs=0.05)
    np.testing.assert_allclose(points, truth, atol=0.3)
    assert (total, total + size) == pytest.approx((points.sum(), old_total + old_size))
    assert loo.se / truth.std() == pytest.approx(before.se / figures(before)[0].std(), rel=0.02)
    np.testing.assert_array_equal(flow.get_samples()["beta"], draws)
    assert list(az.compare({"exact": loo, "smoothed": before}).index) == ["smoothed", "exact"]


def as_a_factor(X, y):
    beta = sample("beta", dist.Normal(0, 2).expand([3]))
    factor("y", dist.Normal(X @ beta, 0.5).log_prob(y))


def as_a_table(X, y):
    beta = sample("beta", dist.Normal(0, 2).expand([3]))
    sample("a/y", dist.Normal((X @ beta).reshape(10, 2), 0.5), obs=y.reshape(10, 2))


def padded(X, y):
    beta = sample("beta", dist.Normal(0, 2).expand([3]))
    with handlers.mask(mask=np.arange(22) >= 2):
        sample("y", dist.Normal(np.r_[X[:2], X] @ beta, 0.5), obs=np.r_[y[:2], y])


def scanned(X, y, reverse=False):
    def step(_, row):
        return None, sample("y", dist.Normal(row[0] @ beta, 0.5), obs=row[1])

    beta = sample("beta", dist.Normal(0, 2).expand([3]))
    scan(step, None, (X, y), reverse=reverse)


def scanned_backwards(X, y):
    scanned(X, y, reverse=True)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [as_a_factor, as_a_table, padded, scanned, scanned_backwards])
def test_the_right_point_is_left_out(model):
    points = figures(fit(model, *with_outlier()).reloo())[0]
    assert points.ravel()[3] == pytest.approx(exact(*with_outlier())[3], abs=0.05)


def groups(y, spread=3.0):
    with plate("group", len(y)):
        sample("y", dist.Normal(sample("effect", dist.Normal(0, spread)), 0.3), obs=y)


def test_many_refits_compile_once_and_are_bounded(compilations):
    flow = fit(groups, y := np.linspace(-4, 4, 6))
    with pytest.raises(ValueError, match=r"6 points.*max_refits=6"):
        flow.reloo(max_refits=5)
    compilations.clear()
    points = figures(flow.reloo())[0]
    assert len(compilations) < 6
    np.testing.assert_allclose(points, stats.norm(0, np.hypot(3, 0.3)).logpdf(y), atol=0.05)


def test_a_point_that_alone_makes_the_posterior_proper_keeps_its_k():
    def model():
        level = sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        sample(
            "y",
            dist.Normal(level * np.array([1.0, 0.0]), sample("sd", dist.LogNormal(0, 0.1))),
            obs=np.ones(2),
        )

    with pytest.warns(FRFlowWarning, match=r"1 of 1 points keep.*not reliable"):
        loo = fit(model).reloo()
    assert loo.warning and loo.pareto_k[0] > 0.7


@pytest.mark.oldest_too
def test_it_takes_a_thinned_log_likelihood_and_a_named_site():
    def model(X, y):
        regression(X, y)
        sample("other", dist.Normal(sample("mean", dist.Normal())), obs=np.zeros(3))

    flow = fit(model, *with_outlier())
    flow.add_log_likelihood(num_draws=1000)
    with pytest.raises(ValueError, match=r"var_name must be one of \['other', 'y'\]"):
        flow.reloo()
    assert figures(flow.reloo("y"))[0][3] == pytest.approx(exact(*with_outlier())[3], abs=0.05)


def test_weights_and_shared_classes_are_refused():
    def weighted(X, y):
        beta = sample("beta", dist.Normal(0, 2).expand([3]))
        handlers.scale(sample, 2.0)("y", dist.Normal(X @ beta, 0.5), obs=y)

    def classed(X, y):
        shift = sample("class", dist.Bernoulli(0.5))
        with plate("row", len(y)):
            sample("y", dist.Normal(shift), obs=y)

    for model, cause in (weighted, "'y' is under handlers.scale"), (classed, "latent class"):
        with pytest.raises(ValueError, match=cause):
            fit(model, *with_outlier()).reloo()


@pytest.mark.parametrize("distance", [0.5, 4.0, 7.0, 12.0, 40.0])
def test_a_bridge_knows_its_own_error(distance):
    """The densities are normals that lie so far apart, and the top one has a mass of e³."""
    draws = np.random.default_rng(0).normal(size=(50, 2, 1000)) + np.array([[distance], [0]])
    ratios = 3 + distance * draws - distance**2 / 2
    values, errors = np.transpose([log_ratio(*own, (1000, 1000)) for own in ratios])
    assert (np.abs(values - 3) < 4 * errors)[errors <= 0.2].all()
    assert (errors <= 0.2).all() == (distance <= 4)


@pytest.mark.oldest_too
def test_a_point_too_extreme_to_have_a_pareto_k_is_refitted():
    y = np.r_[np.random.default_rng(0).normal(size=9), 300.0]
    loo, law = fit(normal_mean, y).reloo(), normal_mean_truth(y[:-1])
    points, total, size = figures(loo)
    predictive = stats.norm(law.mean(), np.hypot(1, law.std()))
    assert points[-1] == pytest.approx(predictive.logpdf(300), abs=0.1)
    assert np.isfinite([total, size, loo.se]).all() and not loo.warning


@pytest.mark.parametrize(
    "observe",
    [
        lambda mu, y: sample("y", dist.MultivariateNormal(mu, np.eye(5)), obs=y),
        lambda mu, y: sample("y", dist.Normal(mu).expand([1, 5]).to_event(1), obs=y),
        lambda mu, y: factor("y", dist.Normal(mu).log_prob(y).sum()),
    ],
)
def test_one_joint_observation_is_refused(observe):
    flow = fit(lambda: observe(sample("mu", dist.Normal()), np.ones(5)), num_samples=400)
    with pytest.raises(ValueError, match=r"'y' is one joint observation.*plate"):
        flow.reloo()


@pytest.mark.oldest_too
def test_the_standard_error_is_the_installed_arvizs():
    flow = fit(normal_mean, np.linspace(-1, 1, 4))
    loo = az.loo(flow.result, pointwise=True)
    assert flow.reloo(max_refits=0).se == pytest.approx(loo.se, rel=1e-4)
    assert flow.kfold(KEY).se == pytest.approx(loo.se, rel=0.05)
