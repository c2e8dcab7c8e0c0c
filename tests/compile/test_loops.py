"""A loop that is cut off never passes for one that has ended."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import sample
from scipy import stats

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.guards import MAX_ITERATIONS, with_bounded_loops

from ..support import KEY, assert_law, assert_moments, fit, grid_moments

pytestmark = pytest.mark.oldest_too
LIMIT = 50


def count_to(end):
    return lax.while_loop(lambda n: n < end, lambda n: n + 1, 0)


def in_a_solve(end):
    return lax.custom_linear_solve(lambda x: x, 1.0, lambda _, b: b * (count_to(end) > 3))


USES = {
    "integer": count_to,
    "boolean": lambda end: count_to(end) > 3,
    "compared float": lambda end: lax.while_loop(lambda x: x < end, lambda x: x + 1, 0.0) > 3,
    "jit": jax.jit(count_to),
    "checkpoint": jax.checkpoint(count_to),
    "scan": lambda end: lax.scan(lambda n, own: (n + count_to(own), n), 0, jnp.r_[end, 2])[0],
    "cond": lambda end: lax.cond(end > 3, count_to, lambda _: 7, end),
    "vmap": lambda end: jax.vmap(count_to)(jnp.r_[2, end]).sum(),
    "nested": lambda end: lax.while_loop(lambda n: n < 2, lambda n: n + 1 + count_to(end), 0),
    "condition": lambda end: lax.while_loop(lambda n: n < jnp.sign(count_to(end)), jnp.exp, 0.0),
    "linear solve": in_a_solve,
    "opaque": lambda end: lax.platform_dependent(end, cpu=count_to, default=count_to) > 3,
}


@pytest.mark.thorough
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_only_what_depends_on_a_cut_loop_is_undefined(use):
    def function(end):
        return 1.0 * use(end), -end

    ends = np.array([0, 5, LIMIT, LIMIT + 1, np.inf])
    found, others = jax.jit(jax.vmap(with_bounded_loops(function, LIMIT)))(ends)
    np.testing.assert_array_equal(found, [*jax.vmap(function)(ends[:3])[0], np.nan, np.nan])
    np.testing.assert_array_equal(others, -ends)


def test_a_loop_in_a_branch_that_is_not_taken_does_not_count():
    def function(end):
        return 1.0 * lax.cond(end < 9, count_to, lambda _: -1, end)

    found = jax.vmap(with_bounded_loops(function, LIMIT))(np.array([3, np.inf]))
    np.testing.assert_array_equal(found, [3, -1])


def test_a_count_beyond_the_first_limit_gives_the_exact_posterior():
    def model(y):
        sample(
            "y",
            dist.Normal(count_to(6000 * jnp.exp(-0.1 * sample("r", dist.Normal()))), 200),
            obs=y,
        )

    grid = np.linspace(-5, 5, 4001)
    log_density = -(grid**2) / 2 - ((6500 - np.ceil(6000 * np.exp(-0.1 * grid))) / 200) ** 2 / 2
    flow = fit(model, 6500.0, estimator="stein", num_samples=1000)
    assert_moments(flow.get_samples()["r"], *grid_moments(grid, log_density))


def on_data(end, y):
    mean = sample("mean", dist.Normal())
    sample("y", dist.MultivariateNormal(mean + count_to(end) / end, jnp.eye(1)), obs=y)


def test_a_loop_on_the_data_alone_runs_to_its_end():
    ends, y = np.array([6000, MAX_ITERATIONS + 1]), np.full((2, 1), 3.0)
    law = stats.norm(1, 0.5**0.5)
    assert_law(fit(on_data, ends[1], y[1]).get_samples()["mean"], law)
    result = FRFlow(on_data, progress_bar=False).run_many(KEY, ends, y)
    assert_law(result.posterior["mean"].values.reshape(-1, 2), law)


def test_an_endless_loop_on_the_data_is_refused():
    with pytest.raises(ValueError, match=r"'y'.*loop that does not end"):
        fit(on_data, np.inf, np.ones(1))
