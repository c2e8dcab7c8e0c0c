"""The search for modes: many starts in any dimension, mirror images, and basins."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.infer import init_to_value

from numpyro_frflow import FRFlow
from numpyro_frflow.fit.density.basins import leaders_of
from numpyro_frflow.model.compiled import CompiledModel
from numpyro_frflow.model.placement import Placement
from numpyro_frflow.model.traced import trace_model

from .support import KEY, fit


@pytest.mark.parametrize("is_misled", [False, True])
def test_a_factor_model_does_not_end_in_its_mirror_image(is_misled):
    rng = np.random.default_rng(0)
    trait, loadings = rng.normal(size=(60, 1)), np.array([1.2, -0.7, 0.9, 0.6, -1.0])
    y = rng.normal(trait * loadings, 0.5)

    def model():
        first = sample("first", dist.HalfNormal(2))
        loadings = jnp.r_[first, sample("others", dist.Normal(0, 2).expand([4]))]
        trait = sample("trait", dist.Normal().expand([len(y), 1]))
        sample("y", dist.Normal(trait * loadings, sample("noise", dist.HalfNormal())), obs=y)

    image = {"first": 0.05, "others": -loadings[1:], "trait": -trait, "noise": 0.7}
    start = init_to_value(values=image) if is_misled else None
    assert fit(model, init_strategy=start).get_samples()["first"].mean() > 0.8


def test_a_small_basin_is_found_in_many_dimensions():
    def model():
        x = sample("x", dist.Normal(0, 10))
        sample("rest", dist.Normal().expand([300]))
        factor("wells", jnp.logaddexp(-((x + 2) ** 2) / 2, 20 - (x - 20) ** 2 / 2))

    for seed in range(3):
        assert fit(model, seed=seed).get_samples()["x"].min() > 10


def test_starts_that_stall_along_one_valley_are_not_modes():
    covariance = 0.999 + 0.001 * np.eye(200)
    flow = fit(lambda: sample("x", dist.MultivariateNormal(np.zeros(200), covariance)))
    assert flow.diagnostics.num_components == 1
    assert flow.get_samples()["x"].std() == pytest.approx(1, abs=0.05)


def test_points_share_a_basin_unless_a_barrier_parts_them():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(0, 10)) ** 2), obs=9.0)

    traced = trace_model(model, (), {}, np.random.default_rng(0))
    target = CompiledModel(traced, Placement(), "auto").target()
    points = np.array([[3.0], [8.0], [-3.0], [1.0], [-5.0]])
    assert leaders_of(target, points).tolist() == [0, 0, 2, 0, 2]


def test_neither_a_stack_nor_a_refit_stays_in_a_mirror_image():
    def model(side):
        x = sample("x", dist.Normal(side, 1))
        sample("y", dist.Normal(x**2, 0.5), obs=9.0)

    flow = FRFlow(model, progress_bar=False, init_strategy=init_to_value(values={"x": 3.0}))
    means = flow.run_many(KEY, np.array([3.0, -3.0])).posterior["x"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, [3, -3], atol=0.05)
    flow.run(KEY, 3.0)
    assert flow.refit(KEY, -3.0).posterior["x"].mean() == pytest.approx(-3, abs=0.05)
