"""Intervals reach into tails that fall slowly, bend away, or belong to a rare state."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import stats
from scipy.special import gammaln, softmax

from benchmarks.models.exact import FAMILIES
from benchmarks.models.hard import HARD
from benchmarks.models.truth import of_law
from benchmarks.runners.score import errors
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.importance.proposals import ProposalDensity, Proposals
from numpyro_frflow.importance.resampling import resample

from ..flow.test_step import random_mixture
from ..support import fit


def assert_quantiles(model, reference, seeds=(0,), **options):
    for seed in seeds:
        flow = fit(model, seed=seed, **options)
        assert errors(flow.get_samples(), reference).quantile < 0.2


@pytest.mark.parametrize("dim", [1, 40, 300])
def test_one_exponential_tail_is_reached_among_any_number_of_coordinates(dim):
    def model():
        sample("rate", dist.Gamma(0.7))
        sample("rest", dist.Normal().expand([dim]))

    assert_quantiles(model, {"rate": of_law(stats.gamma(0.7))}, seeds=range(2))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "number"),
    [("centred_groups", 0), ("non_centred_groups", 7), ("outliers", 5), ("selection", 1)],
)
def test_the_tails_of_a_small_model_are_exact(family, number):
    assert_quantiles(*FAMILIES[family](np.random.default_rng(number)), seeds=range(2))


@pytest.mark.thorough
def test_the_draws_go_down_a_neck_that_is_not_nested():
    assert_quantiles(*HARD["funnel_10d"](), seeds=range(2), covariance="full")


def test_a_rare_state_that_frees_a_rate_gets_its_draws():
    days = np.arange(74)

    def model(y):
        early, late = (sample(name, dist.Exponential(0.05)) for name in ("early", "late"))
        switch = sample("switch", dist.Categorical(logits=np.zeros(74)))
        with plate("day", 74):
            sample("y", dist.Poisson(jnp.where(days < switch, early, late)), obs=y)

    y = np.where(days < 44, 18, 22)
    y[:3] = 21
    counted = np.r_[0, y.cumsum()[:-1]]
    shapes, rates = 1 + np.c_[counted, y.sum() - counted], 0.05 + np.c_[days, 74 - days]
    chances = softmax((gammaln(shapes) - shapes * np.log(rates)).sum(1))
    mean, square = chances @ (shapes / rates), chances @ (shapes * (shapes + 1) / rates**2)
    assert 0.001 < chances[0] < 0.01
    for seed in range(2):
        draws = fit(model, y, seed=seed).get_samples()
        assert (draws["switch"] == 0).mean() == pytest.approx(chances[0], rel=0.5)
        assert draws["early"].std() == pytest.approx(np.sqrt(square - mean**2)[0], rel=0.2)


@pytest.fixture
def proposals():
    """From a wide Gaussian, for a standard one."""
    points = np.random.default_rng(0).normal(0, 2, (20_000, 2))
    squares = (points**2).sum(1)
    return Proposals(-3 / 8 * squares, np.zeros(20_000), points, -squares / 2, np.arange(2))


def test_resampling_gives_each_tail_its_weight(proposals):
    index = resample(proposals, 4000, np.random.default_rng(0))
    assert (np.diff(index) >= 0).all()
    is_far = np.hstack([proposals.points > 2.5, proposals.points < -2.5])
    np.testing.assert_allclose(is_far[index].sum(0), 4000 * proposals.weights @ is_far, atol=2)


def test_a_few_resampled_draws_are_still_random(proposals):
    chosen = [resample(proposals, 40, np.random.default_rng(seed)) for seed in range(5)]
    means = [proposals.points[index].mean() for index in chosen]
    assert {len(index) for index in chosen} == {40}
    assert 0.02 < np.std(means) < 0.3


def test_the_proposal_density_is_the_same_as_one_mixture():
    rng = np.random.default_rng(0)
    density = ProposalDensity(Approximation(random_mixture(rng, 2, 3)), random_mixture(rng, 3, 3))
    points = 3 * rng.normal(size=(50, 3))
    whole = density.as_mixture(is_widened=True)
    np.testing.assert_allclose(whole.log_prob(points), density.log_prob(points))
