"""Whole fits with a low-rank or a diagonal covariance."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample

from numpyro_frflow import FRFlowWarning

from ..support import (
    assert_moments,
    fit,
)


@pytest.mark.thorough
@pytest.mark.parametrize("covariance", ["low_rank", "auto"])
def test_many_correlated_coordinates_get_a_low_rank_fit_and_the_right_mean(covariance):
    """Their prior has no sparse precision, so the default cannot nest them."""
    rng, size = np.random.default_rng(0), 1500
    loadings, y = rng.normal(size=(size, 3)), rng.normal(size=size) + 1
    prior = dist.LowRankMultivariateNormal(np.zeros(size), loadings, np.ones(size))

    def model():
        x = sample("x", prior)
        deterministic("shared", x @ loadings)
        sample("y", dist.Normal(x, 5), obs=y)

    precision = np.linalg.inv(loadings @ loadings.T + np.eye(size)) + np.eye(size) / 25
    gain = np.linalg.solve(precision, loadings).T
    flow = fit(model, covariance=covariance)
    assert_moments(flow.get_samples()["shared"], gain @ y / 25, np.diag(gain @ loadings) ** 0.5)
    assert flow.approximation.base.scale_factors.directions.shape == (1, 16, size)


def test_a_diagonal_fit_that_weights_cannot_check_is_not_called_reliable():
    def model():
        sample("x", dist.Normal(sample("mu", dist.Normal(0, 5)), 0.1).expand([300]))

    with pytest.warns(FRFlowWarning, match="'mu'"):
        fit(model, covariance="diagonal", correction=None)
