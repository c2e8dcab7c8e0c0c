"""The paper's theorems, in float64 to 1e-6."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

from benchmarks.models.problems import LINEAR
from numpyro_frflow import GaussHermite, daum_huang_flow, fisher_rao_flow
from numpyro_frflow.flow import step
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.estimators import autodiff_potential
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.flow.particles import parameter_velocity, particle_velocity

from .test_maps import random_map
from .test_step import bumpy, random_mixture

pytestmark = pytest.mark.usefixtures("x64")
MEAN, P, H, R, Z = (array.copy() for array in LINEAR.values())
TIMES = np.array([0.0, 0.01, 0.1, 0.5, 2.0, 8.0])
PARTICLES = np.random.default_rng(0).multivariate_normal(MEAN, P, 10)
TIGHT = {"times": TIMES, "tolerance": 1e-10}


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def linear(x):
    return multivariate_normal.logpdf(x, MEAN, P) + multivariate_normal.logpdf(Z, H @ x, R)


@pytest.mark.parametrize(
    ("estimator", "recover"),
    [
        pytest.param("stein", False, marks=pytest.mark.slow),
        ("gradient", True),
        pytest.param("hessian", False, marks=pytest.mark.slow),
    ],
)
def test_fisher_rao_is_the_exact_flow_in_another_time(estimator, recover):
    pseudo_times = 1 - np.exp(-TIMES)
    exact = daum_huang_flow(
        PARTICLES, MEAN, P, H, R, Z, times=pseudo_times, tolerance=1e-10, recover=recover
    )
    paths = fisher_rao_flow(
        linear, PARTICLES, MEAN, P, estimator=estimator, recover=recover, **TIGHT
    )
    close(paths.particles, exact.particles)
    for index, power in enumerate(pseudo_times):  # the density is prior * likelihood ** power
        covariance = np.linalg.inv(np.linalg.inv(P) + power * H.T @ np.linalg.solve(R, H))
        mean = covariance @ (np.linalg.solve(P, MEAN) + power * H.T @ np.linalg.solve(R, Z))
        for flow in (paths, exact):
            close(flow.means[index], mean)
            close(flow.covariances[index], covariance)
        close(paths.at(index).log_prob(mean), multivariate_normal.logpdf(mean, mean, covariance))


@pytest.fixture
def gauss_hermite_paths():
    start, rule = random_mixture(np.random.default_rng(0), 2, 2), GaussHermite(3).rule(2)
    arguments = start.place(rule.nodes), start.means, start.covariances, start.weights
    return rule, fisher_rao_flow(bumpy, *arguments, **TIGHT)


def test_distances_are_invariant_and_gauss_hermite_particles_stay_so(gauss_hermite_paths):
    rule, paths = gauss_hermite_paths
    offsets = np.asarray(paths.particles - paths.means[:, :, None])
    assert np.abs(offsets[-1] - offsets[0]).max() > 0.3
    products = offsets @ np.linalg.solve(paths.covariances, offsets.mT)
    # Equal Mahalanobis products of all pairs: the same nodes under some square root.
    close(products, np.broadcast_to(rule.nodes @ rule.nodes.T, products.shape))
    close(offsets.mT * rule.weights @ offsets, paths.covariances)


@pytest.mark.parametrize("kind", [None, pytest.param("composition", marks=pytest.mark.slow)])
def test_the_field_satisfies_the_liouville_equation(kind):
    rng, rule = np.random.default_rng(0), GaussHermite(3).rule(4)
    density = Approximation(random_mixture(rng, 1, 4), kind and random_map(kind, rng))
    points = density.push(density.base.place(rng.normal(size=(4, 4)))[0])
    density = jax.tree.map(jnp.asarray, density)
    gammas = [0.5] * 5 if kind else []
    natural_gradient = jax.jit(
        lambda q: parameter_velocity(q, autodiff_potential(bumpy), rule, 1, gammas)
    )(density)

    def flux(x):
        u = x[None] if kind is None else density.transform.inverse(x[None])
        du = particle_velocity(density.base, natural_gradient.base, u[None])[0]
        velocity = jax.jvp(Approximation.push, (density, u), (natural_gradient, du))[1][0]
        return jnp.exp(density.log_prob(x)) * velocity

    @jax.jit
    def both_sides(x):
        change = jax.jvp(lambda q: jnp.exp(q.log_prob(x)), (density,), (natural_gradient,))[1]
        return jnp.array([change, -jnp.trace(jax.jacfwd(flux)(x))]) / jnp.exp(density.log_prob(x))

    for x in points:
        change, inflow = both_sides(x)
        assert abs(change) > 1e-3
        close(change, inflow)


def test_transformed_particles_follow_the_transformed_density():
    rule = GaussHermite(12).rule(2)
    options = {"transform": ["planar", "triangular"], "times": [0.0, 1.0, 3.0], "tolerance": 1e-9}
    paths = jax.device_get(
        fisher_rao_flow(bumpy, rule.nodes, np.zeros(2), np.eye(2), estimator="gradient", **options)
    )
    last = paths.at(-1)
    assert np.abs(last.transform.inverse(paths.particles[-1]) - paths.particles[-1]).max() > 0.1
    close(last.base.whiten(last.transform.inverse(paths.particles[-1]))[0], rule.nodes)
    residuals = [
        paths.at(i).log_prob(x) - jax.vmap(bumpy)(x) for i, x in enumerate(paths.particles)
    ]
    assert (np.diff(np.array(residuals) @ rule.weights) < 0).all()


def test_the_discrete_step_converges_to_the_ode_at_first_order():
    start, quadrature = random_mixture(np.random.default_rng(0), 2, 2), GaussHermite(20)
    rule, potential = quadrature.rule(2), autodiff_potential(bumpy)
    arguments = np.zeros((2, 0, 2)), start.means, start.covariances, start.weights
    exact = fisher_rao_flow(bumpy, *arguments, times=[0.5], quadrature=quadrature, tolerance=1e-10)

    @jax.jit
    def error(count):
        state = step.init(jax.tree.map(jnp.asarray, start), potential, rule, 0)
        state = state._replace(step_size=state.step_size * 0.5 / count)
        q: Mixture = jax.lax.fori_loop(
            0, count, lambda _, s: step.step(s, potential, rule, 0.5 / count)[0], state
        ).mixture
        pairs = (
            (q.weights, exact.weights),
            (q.means, exact.means),
            (q.covariances, exact.covariances),
        )
        return jnp.array([jnp.abs(a - b[0]).max() for a, b in pairs])

    coarse, fine = error(200), error(400)
    np.testing.assert_allclose(coarse / fine, 2, rtol=0.05)
    assert fine.max() < 2e-3
