"""The particle flows in continuous time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_frflow import Antithetic, daum_huang_flow, fisher_rao_flow

GOOD = {"particles": np.ones((3, 2)), "mean": np.zeros(2), "covariance": np.eye(2)}


def standard(x):
    return -(x**2).sum() / 2


@pytest.mark.slow
def test_the_flows_run_under_jit_and_vmap():
    def update(z):
        def log_density(x):
            return standard(x) + standard(x - z)

        exact = daum_huang_flow(*GOOD.values(), np.eye(2), np.eye(2), z)
        return fisher_rao_flow(log_density, **GOOD).particles[-1], exact.particles[-1]

    z = np.arange(6.0).reshape(3, 2)
    for particles in jax.jit(jax.vmap(update))(z):
        np.testing.assert_allclose(particles[:, 0], z / 2 + 0.5**0.5, atol=2e-3)


@pytest.mark.oldest_too
def test_a_mixture_learns_the_weights_of_two_modes():
    def log_density(x):
        return jnp.logaddexp(standard(x - 5) + np.log(3), standard(x + 5))

    means = np.array([[4.0], [-3.0]])
    paths = fisher_rao_flow(log_density, means[:, None], means, np.ones((2, 1, 1)))
    np.testing.assert_allclose(paths.weights[-1], [0.75, 0.25], atol=1e-3)
    np.testing.assert_allclose(paths.particles[-1].ravel(), [5, -5], atol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"particles": np.ones((3, 4))}, r"particles must have shape \(n, 2\)"),
        ({"covariance": np.eye(3)}, "covariance must have shape"),
        ({"covariance": np.array([[1.0, 2], [2, 1]])}, "covariance must be .*positive definite"),
        ({"covariance": np.array([[1.0, 0.5], [0, 1]])}, "covariance must be symmetric"),
        ({"mean": np.array([0, np.nan])}, "mean must be finite"),
        ({"weights": np.ones(2)}, "weights must have shape"),
        ({"times": [1.0, 0.5]}, "times must"),
        ({"estimator": "newton"}, "estimator must"),
        ({"quadrature": Antithetic()}, "cannot see curvature"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fisher_rao_flow(standard, **(GOOD | change))


def test_the_exact_flow_names_a_bad_argument():
    with pytest.raises(ValueError, match=r"observation_matrix must have shape \(1, 2\)"):
        daum_huang_flow(*GOOD.values(), np.eye(2), np.eye(1), np.ones(1))
    with pytest.raises(ValueError, match="noise_covariance must be"):
        daum_huang_flow(*GOOD.values(), np.eye(2), -np.eye(2), np.ones(2))


@pytest.mark.thorough
def test_a_failed_solve_names_its_cause_also_under_jit():
    def solve(mean):
        return fisher_rao_flow(lambda x: jnp.log(x).sum(), **(GOOD | {"mean": mean}), max_steps=50)

    for function in (solve, jax.jit(solve)):
        with pytest.raises(RuntimeError, match=r"ODE solve failed.*max_steps=50"):
            jax.block_until_ready(function(np.zeros(2)))
