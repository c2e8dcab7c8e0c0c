"""The contract of a family of covariance. A new entry in FAMILIES is tested by being there."""

import jax
import numpy as np
import pytest
from scipy import stats

from numpyro_frflow import FRFlow
from numpyro_frflow.families import FAMILIES, family_of
from numpyro_frflow.families.family import Estimation, Limits
from numpyro_frflow.flow.arrays import namespace, take
from numpyro_frflow.flow.estimators import ValueAndGrad

from ..support import fit, regression, regression_data

DIM = 150
MEAN, SD = np.linspace(-3, 3, DIM), np.geomspace(0.3, 3, DIM)
GRADIENTS = Estimation(order=1)


def independent(x, order):
    """A Gaussian that every family holds."""
    z = (x - MEAN) / SD
    return ValueAndGrad(*((z**2).sum(-1) / 2, z / SD)[: order + 1])


def correlated(x, order):
    total = x.sum(-1, keepdims=True)
    value, gradient, _ = independent(x, 1)
    return ValueAndGrad(*(value + total[..., 0] ** 2 / 2, gradient + total)[: order + 1])


def flowed(family, mixture, potential, steps):
    stepper = family.stepper(mixture, GRADIENTS, Limits(), True, np.random.default_rng(1))
    state = stepper.init(mixture, potential)
    for _ in range(steps):
        state, _ = stepper.step(state, potential)
    return state.mixture


def assert_on_target(mixture):
    """Within half of the product's own standard, since no correction follows."""
    mean, sd = mixture.moments()
    assert np.abs((mean - MEAN) / SD).max() < 0.05
    assert np.abs(np.log(sd / SD)).max() < 0.05


@pytest.fixture(params=FAMILIES.values(), ids=FAMILIES)
def family(request):
    return request.param


@pytest.fixture
def start(family):
    return family.adopt(family.start(np.zeros((1, DIM)), 0.1), np.random.default_rng(0))


@pytest.fixture
def member(family, start):
    return flowed(family, start, correlated, 10)


def test_a_start_is_round_and_belongs_to_its_family_alone(family, start):
    np.testing.assert_allclose(start.covariances[0], np.eye(DIM) / 100, atol=1e-12)
    assert [other for other in FAMILIES.values() if other.holds(start)] == [family]


def test_a_batch_of_starts_flows_to_the_target(family):
    starts = family.start(np.random.default_rng(0).normal(size=(3, 1, DIM)), 0.1)
    found = flowed(family_of(starts), starts, independent, min(family.start_steps, 40))
    for index in range(3):
        assert_on_target(take(found, index))


def test_a_member_flows_to_the_target_and_stays_a_member(family, member):
    found = flowed(family, member, independent, 80)
    assert_on_target(found)
    assert family_of(found) is family


def test_a_complete_family_finds_every_correlation(family, start):
    truth = np.linalg.inv(np.diag(SD**-2.0) + 1)
    found = flowed(family, start, correlated, 30).covariances[0]
    assert np.allclose(found, truth, atol=1e-8) == family.is_complete


@pytest.mark.thorough
def test_updates_reach_the_target_and_are_the_same_under_jit(x64, family, start):
    def update(mixture, carry):
        return family.update(mixture, carry, independent, 1, 0.0)[:2]

    state = start, family.carry(start, GRADIENTS, np.random.default_rng(0))
    traced, _ = jax.jit(update)(*state)
    assert namespace(traced) is not np
    np.testing.assert_allclose(traced.means, update(*state)[0].means, atol=1e-6)
    for _ in range(80):
        state = update(*state)
    assert_on_target(state[0])


def test_a_scale_factor_does_what_its_matrix_does(member):
    scale_factor = take(member.scale_factors, 0)
    rows = np.random.default_rng(0).normal(size=(5, DIM))
    matrix = scale_factor.dense().matrix
    np.testing.assert_allclose(scale_factor.apply(rows), rows @ matrix.T)
    np.testing.assert_allclose(scale_factor.apply_transpose(rows), rows @ matrix)
    np.testing.assert_allclose(scale_factor.solve(rows @ matrix.T), rows)
    np.testing.assert_allclose(scale_factor.solve_transpose(rows @ matrix), rows)
    np.testing.assert_allclose(scale_factor.variances(), np.diag(matrix @ matrix.T))
    np.testing.assert_allclose(scale_factor.log_det(), np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(scale_factor.scaled(3.0).apply(rows), 3 * scale_factor.apply(rows))


def test_draws_follow_the_density(member):
    law = stats.multivariate_normal(member.means[0], member.covariances[0])
    draws = member.draw(np.random.default_rng(0), 2000)
    np.testing.assert_allclose(member.log_prob(draws), law.logpdf(draws))
    distances = 2 * (law.logpdf(law.mean) - law.logpdf(draws))
    assert stats.kstest(distances, stats.chi2(DIM).cdf).pvalue > 0.001


def test_a_richer_family_keeps_the_density(family, member):
    richer = family.enrich(member)
    assert (richer is None) == family.is_complete
    if richer is not None:
        assert family_of(richer) is not family
        np.testing.assert_allclose(richer.log_prob(member.means), member.log_prob(member.means))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_member_is_saved_and_loaded(tmp_path, name):
    flow = fit(regression, *regression_data(), covariance=name)
    flow.save(tmp_path / "fit.npz")
    loaded = FRFlow.load(tmp_path / "fit.npz", regression).approximation
    assert family_of(loaded.base) is FAMILIES[name]
    jax.tree.map(np.testing.assert_array_equal, loaded, flow.approximation)


@pytest.mark.parametrize("dim", [17, 32, 40, 97])
def test_a_low_rank_fit_reaches_every_scale_just_above_its_rank(dim):
    sd, family = np.geomspace(0.3, 3, dim), FAMILIES["low_rank"]

    def potential(x, order):
        return ValueAndGrad(*(((x / sd) ** 2).sum(-1) / 2, x / sd**2)[: order + 1])

    start = family.adopt(family.start(np.ones((1, dim)), 0.1), np.random.default_rng(0))
    found = flowed(family, start, potential, 100)
    np.testing.assert_allclose(found.moments()[1], sd, rtol=0.05)


def test_a_prepared_mixture_is_the_same_density(member):
    points = member.draw(np.random.default_rng(0), 5)
    wider = member._replace(scale_factors=member.scale_factors.prepared().scaled(2.0))
    np.testing.assert_allclose(wider.moments()[1], 2 * member.moments()[1])
    for found, expected in zip(
        member.prepared().log_prob_and_derivatives(points, 2),
        member.log_prob_and_derivatives(points, 2),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected)
