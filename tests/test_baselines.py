"""The paper's baselines, where their answers are known."""

import jax
import numpy as np
import pytest
from scipy import linalg

from numpyro_frflow.flow.mixture import Mixture


@pytest.fixture
def baselines():
    """Importing the paper's runners switches float64 on for the process."""
    was_on = jax.config.jax_enable_x64
    from benchmarks.runners.paper import baselines

    jax.config.update("jax_enable_x64", was_on)
    with jax.enable_x64():
        yield baselines


@pytest.mark.thorough
def test_the_wasserstein_flow_to_a_gaussian_is_that_of_ornstein_and_uhlenbeck(baselines):
    precision, mean, scale_factor = np.array([[2.0, 0.6], [0.6, 1]]), np.array([1.0, -2]), np.tri(2)
    path = baselines.wasserstein_flow(
        lambda x: -x @ precision @ x / 2,
        Mixture.even(mean[None], scale_factor),
        baselines.cubature(2),
        [0.7],
        1e-8,
    )
    decay, stationary = linalg.expm(-0.7 * precision), np.linalg.inv(precision)
    covariance = stationary + decay @ (scale_factor @ scale_factor.T - stationary) @ decay
    np.testing.assert_allclose(path.means[0, 0], decay @ mean, atol=1e-6)
    np.testing.assert_allclose(path.covariances[0, 0], covariance, atol=1e-6)


def test_the_weighted_particle_flow_knows_its_own_jacobian(baselines):
    def observe(x):
        distance = np.linalg.norm(x, axis=1, keepdims=True)
        return distance, (x / distance)[:, None]

    corners = np.array([2.0, -1]) + 1e-4 * np.vstack([np.zeros(2), np.eye(2)])
    problem = np.ones(2), 5 * np.eye(2), observe, 2 * np.eye(1), np.array([5.6])
    moved, log_det = baselines._migrate(corners, *problem, "pfpf_gmm")
    assert log_det == pytest.approx(np.log(np.linalg.det((moved[1:] - moved[0]) / 1e-4)), abs=1e-5)
