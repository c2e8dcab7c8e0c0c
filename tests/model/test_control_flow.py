"""Sites inside `scan` and `cond`, which NumPyro hides from the handlers around them."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer import Predictive
from scipy import stats

from ..support import KEY, assert_law, assert_moments, fit, normal_mean_truth

pytestmark = pytest.mark.oldest_too

TABLE = np.random.default_rng(0).normal(0, 3, (3, 3))


def each(step, *xs, **options):
    scan(lambda _, x: (None, step(*x)), None, xs, **options)


@pytest.mark.parametrize(
    "repeat",
    [
        lambda observe: each(observe, TABLE),
        lambda observe: cond(True, observe, observe, TABLE.ravel()),
    ],
)
def test_a_subsampled_plate_gives_the_full_posterior(repeat):
    def model():
        mu = sample("mu", dist.Normal(0, 2))

        def observe(y):
            with plate("row", len(y), subsample_size=2) as rows:
                sample("y", dist.Normal(mu), obs=y[rows])

        repeat(observe)

    assert_law(fit(model).get_samples()["mu"], normal_mean_truth(TABLE.ravel()))


def shifted(loc):
    return dist.TransformedDistribution(dist.Normal(jnp.zeros(3)), AffineTransform(loc, 1.0))


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (dist.Normal, TABLE),
        (dist.Normal, TABLE[:, :1]),
        (dist.Normal, TABLE[:, :2]),
        (shifted, TABLE),
    ],
)
def test_a_scan_whose_density_numpyro_gets_wrong_is_refused(law, y):
    def model():
        slope = sample("slope", dist.Normal())
        each(lambda x, y: sample("y", law(slope * x), obs=y), np.arange(3.0), y)

    with pytest.raises(ValueError, match=r"Inside scan, site 'y'.*plate"):
        fit(model)


@pytest.mark.thorough
def test_a_reversed_scan_keeps_each_value_in_its_place():
    seen = np.array([True, False, False])

    def step(centre, seen):
        level = sample("level", dist.Uniform(centre, 1.01 * centre))
        sample("y", dist.LogNormal(jnp.log(level), 0.1), obs=centre, obs_mask=seen)

    def model():
        each(step, np.array([1.0, 10, 100]), seen, reverse=True)

    flow, centres = fit(model), np.array([1.005, 10.05, 100.5])
    assert_law(np.log(flow.get_samples()["y"][:, 1:]), stats.norm(np.log(centres[1:]), 0.1))
    replicas = flow.add_posterior_predictive(KEY).posterior_predictive["y_observed"].values
    assert_moments(np.log(replicas.reshape(-1, 1)), np.log(centres[seen]), 0.1)
    predicted = flow.add_predictions(KEY).predictions["y_observed"].values
    assert_moments(np.log(predicted.reshape(-1, 3)), np.log(centres), 0.1)
    guided = Predictive(model, guide=flow.guide, num_samples=50, return_sites=["level"])(KEY)
    np.testing.assert_allclose(guided["level"].mean(0), centres, rtol=0.005)
