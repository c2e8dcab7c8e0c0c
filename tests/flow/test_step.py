"""The estimators and the discrete step of the flow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from numpyro_frflow import GaussHermite
from numpyro_frflow.families import low_rank
from numpyro_frflow.flow import scale_factors, step
from numpyro_frflow.flow.estimators import (
    ValueAndGrad,
    autodiff_potential,
    estimate,
    whitened_residual,
)
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.flow.scale_factors import DenseFactor, LowRankFactor

seeds = st.integers(0, 2**32 - 1)


def random_mixture(rng, count, dim):
    scale_factors = np.eye(dim) + 0.2 * rng.normal(size=(count, dim, dim))
    return Mixture(
        np.log(rng.dirichlet(np.full(count, 5))),
        rng.normal(size=(count, dim)),
        DenseFactor(scale_factors),
    )


def quadratic(mean, precision):
    def potential(x, order):
        slope = (x - mean) @ precision
        parts = (slope * (x - mean)).sum(-1) / 2, slope, precision + 0 * x[..., None]
        return ValueAndGrad(*parts[: order + 1])

    return potential


def bumpy(x):
    return -(x**2).sum() / 2 - 0.05 * (x**4).sum() + jnp.sin(x[0] + x[1])


@given(seeds, st.integers(1, 4), st.integers(1, 4))
def test_the_density_of_a_mixture_is_scipys(seed, count, dim):
    rng = np.random.default_rng(seed)
    q, x = random_mixture(rng, count, dim), rng.normal(size=(5, dim))
    parts = zip(q.weights, q.means, q.covariances, strict=True)
    expected = sum(w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts)
    np.testing.assert_allclose(np.exp(q.log_prob(x)), expected, rtol=1e-8)


@given(seeds, st.integers(0, 3))
def test_a_low_rank_factor_acts_as_its_matrix(seed, rank):
    rng = np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(6, rank))).Q.T
    scale_factor = LowRankFactor(rng.lognormal(size=6), directions, rng.lognormal(size=rank))
    matrix = scale_factor.scale[:, None] * (
        np.eye(6) + directions.T * (scale_factor.stretch - 1) @ directions
    )
    rows, dense = rng.normal(size=(4, 6)), DenseFactor(matrix)
    for method in ("apply", "apply_transpose", "solve", "solve_transpose"):
        np.testing.assert_allclose(
            getattr(scale_factor, method)(rows), getattr(dense, method)(rows), atol=1e-9
        )
    np.testing.assert_allclose(scale_factor.variances(), (matrix @ matrix.T).diagonal())
    np.testing.assert_allclose(scale_factor.log_det(), np.log(np.linalg.det(matrix)), atol=1e-10)


@given(seeds, st.integers(1, 4), st.sampled_from([0, 1, 2]))
def test_one_step_lands_on_a_gaussian_target(seed, dim, order):
    rng = np.random.default_rng(seed)
    factor, mean = rng.normal(size=(dim, dim)), 5 * rng.normal(size=dim)
    precision = factor @ factor.T + np.eye(dim)
    potential, rule = quadratic(mean, precision), GaussHermite(3).rule(dim)
    start = Mixture.even(np.zeros((1, dim)), np.eye(dim))
    state, _ = step.step(step.init(start, potential, rule, order), potential, rule)
    np.testing.assert_allclose(state.mixture.means[0], mean, atol=1e-8)
    np.testing.assert_allclose(state.mixture.covariances[0], np.linalg.inv(precision), atol=1e-8)


@pytest.mark.parametrize("count", [1, 3])
def test_the_estimators_agree(x64, count):
    q, rule = random_mixture(np.random.default_rng(0), count, 2), GaussHermite(80).rule(2)
    found = jax.jit(autodiff_potential(bumpy), static_argnums=1)(q.place(rule.nodes), 2)
    stein, *others = (
        estimate(
            rule,
            whitened_residual(q, rule.nodes, ValueAndGrad(*map(np.asarray, found[: order + 1]))),
        )
        for order in range(3)
    )
    assert stein.decrement().min() > 0.01
    for other in others:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), stein, other)


def test_the_stein_form_ignores_a_constant_in_the_potential():
    q, rule = random_mixture(np.random.default_rng(0), 1, 2), GaussHermite(3).rule(2)
    rule = rule._replace(nodes=rule.nodes + 0.01)  # an imperfect rule, as a particle set is
    values = quadratic(np.ones(2), np.eye(2))(q.place(rule.nodes), 0).value
    plain, shifted = (
        estimate(rule, whitened_residual(q, rule.nodes, ValueAndGrad(values + c))) for c in (0, 1e6)
    )
    np.testing.assert_allclose(plain.slope, shifted.slope, atol=1e-8)
    np.testing.assert_allclose(plain.curvature, shifted.curvature, atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("order", [0, 1, 2])
def test_numpy_and_jitted_steps_agree(x64, order):
    q, rule = random_mixture(np.random.default_rng(1), 3, 2), GaussHermite(5).rule(2)
    traced = jax.jit(autodiff_potential(bumpy), static_argnums=1)

    def on_host(x, order):
        return jax.tree.map(np.asarray, traced(x, order))

    state = start = step.init(q, on_host, rule, order)
    for _ in range(4):
        state, _ = step.step(state, on_host, rule)
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(state))
    scanned, _ = jax.lax.scan(lambda s, _: step.step(s, traced, rule), start, length=4)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), state, scanned)


@given(seeds, st.integers(1, 3))
def test_the_negative_elbo_never_rises(seed, count):
    rng = np.random.default_rng(seed)
    rule = GaussHermite(24).rule(2)
    potential = quadratic(rng.normal(size=2), np.diag(rng.lognormal(size=2)))
    state, levels = step.init(random_mixture(rng, count, 2), potential, rule, 1), []
    for _ in range(6):
        state, info = step.step(state, potential, rule)
        levels.append(info.negative_elbo)
    assert np.diff(levels).max() < 1e-4


def test_a_component_backs_away_from_where_the_potential_is_not_finite():
    def potential(x, order):
        return ValueAndGrad(np.where(x[..., 0] > 0, 50 * (x[..., 0] - 1) ** 2, np.nan))

    rule = GaussHermite(4).rule(1)
    state = step.init(Mixture.even(np.zeros((1, 1)), 3 * np.eye(1)), potential, rule, 0)
    with np.errstate(invalid="ignore"):
        for _ in range(10):
            state, _ = step.step(state, potential, rule)
    np.testing.assert_allclose(np.ravel(state.mixture.moments()), [1, 0.1])


def test_the_low_rank_flow_finds_a_wide_and_a_narrow_direction():
    rng, dim = np.random.default_rng(0), 100
    truth = LowRankFactor(
        np.ones(dim), np.linalg.qr(rng.normal(size=(dim, 2))).Q.T, np.array([6, 0.2])
    )
    covariance = truth.dense().matrix @ truth.dense().matrix.T
    potential = quadratic(np.arange(dim) / 10, np.linalg.inv(covariance))
    scale_factor = low_rank.with_rank(scale_factors.diagonal_factor(np.ones((1, dim))), 8, rng)
    state = low_rank.init(Mixture.even(np.zeros((1, dim)), scale_factor), rng)
    for _ in range(40):
        state, _ = low_rank.flow_step(state, potential, low_rank.random_signs(8, dim, rng))
    np.testing.assert_allclose(state.mixture.means[0], np.arange(dim) / 10, atol=1e-3)
    np.testing.assert_allclose(state.mixture.covariances[0], covariance, atol=1e-2)
