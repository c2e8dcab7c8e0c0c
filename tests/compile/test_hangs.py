"""Models on which a fit could wait for ever. The suite's timeout is part of each assertion."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import linalg
from numpyro import plate, sample
from scipy import special, stats

from numpyro_frflow import FRFlow
from numpyro_frflow.compile import jax_internals
from numpyro_frflow.compile.guards import with_small_lapack_calls

from ..support import KEY, assert_law, assert_moments, fit, grid_moments

pytestmark = pytest.mark.oldest_too


def spd(*shape):
    roots = np.random.default_rng(0).normal(size=(*shape, shape[-1]))
    return roots @ roots.mT + shape[-1] * np.eye(shape[-1])


def in_a_loop(a):
    return jax.lax.scan(lambda a, _: (jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1]), a, length=2)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(3, 2, 50), (1009, 6)], ids=str)
@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda a: jnp.linalg.cholesky(a).sum()),
        jax.grad(lambda a: jnp.linalg.solve(a, a[..., :1] ** 2).sum()),
        lambda a: (jnp.linalg.eigvalsh(a), jnp.linalg.svd(a)[1], jnp.linalg.qr(a)),
        lambda a: jax.lax.cond(a.sum() > 0, lambda: linalg.expm(-a / 50), lambda: a),
        in_a_loop,
    ],
)
def test_no_lapack_call_is_large_enough_to_be_split_and_results_are_kept(x64, function, shape):
    def largest_batch_work(function):
        operations = jax_internals.operations(jax.make_jaxpr(function)(matrices).jaxpr)
        calls = [[a.shape for a in each.operands] for each in operations if each.is_lapack]
        batched = [shapes for shapes in calls if np.prod(shapes[0][:-2]) > 1]
        return max((np.prod(shapes[0]) * shapes[-1][-1] for shapes in batched), default=0)

    matrices = spd(*shape)
    assert (
        largest_batch_work(with_small_lapack_calls(function))
        < 200_000
        < largest_batch_work(function)
    )
    found = jax.tree.leaves(jax.jit(with_small_lapack_calls(function))(matrices))
    for ours, theirs in zip(found, jax.tree.leaves(function(matrices)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def process(kernel, y):
    noise, amplitude = sample("noise", dist.Uniform(0.1, 1)), sample("height", dist.Uniform(0.1, 3))
    covariance = amplitude**2 * kernel + noise**2 * jnp.eye(len(kernel))
    sample("y", dist.MultivariateNormal(0, covariance), obs=y)


def process_problem(size, seed=0):
    """The arguments of `process`, and the mean and sd of its noise."""
    x = np.linspace(0, 5, size)
    kernel = np.exp(-2 * (x[:, None] - x) ** 2)
    y = np.sin(2 * x) + np.random.default_rng(seed).normal(0, 0.3, size)
    values, vectors = np.linalg.eigh(kernel)
    noise, amplitude = np.meshgrid(np.linspace(0.1, 1, 300), np.linspace(0.1, 3, 100))
    variances = amplitude[..., None] ** 2 * values + noise[..., None] ** 2
    log_density = -(np.log(variances) + (y @ vectors) ** 2 / variances).sum(-1) / 2
    return (kernel, y), grid_moments(noise, log_density)


@pytest.mark.thorough
def test_a_gaussian_process_of_150_points_with_its_predictions():
    data, truth = process_problem(150)
    flow = fit(process, *data, num_samples=1000)
    assert_moments(flow.get_samples()["noise"], *truth)
    assert flow.add_posterior_predictive(KEY).posterior_predictive["y"].shape == (4, 250, 150)


@pytest.mark.thorough
def test_a_gaussian_process_under_jit():
    data, (mean, sd) = process_problem(100)
    flow = FRFlow(process)
    state, update = flow.init(KEY, *data), jax.jit(flow.update)
    for _ in range(30):
        state, _ = jax.block_until_ready(update(state, *data))
    assert abs(0.1 + 0.9 * special.expit(state.approximation.means[0, 0]) - mean) < sd / 2


@pytest.mark.thorough
def test_a_batch_of_matrices_that_the_model_makes_itself():
    covariances, y = spd(2, 4, 40), np.random.default_rng(1).normal(0, 9, (2, 4, 40))

    def model():
        scale = sample("scale", dist.InverseGamma(3, 2))
        with plate("series", 4):
            for index in range(2):
                law = dist.MultivariateNormal(0, scale * covariances[index])
                sample(f"y{index}", law, obs=y[index])

    squares = (y * np.linalg.solve(covariances, y[..., None])[..., 0]).sum()
    truth = stats.invgamma(3 + y.size / 2, scale=2 + squares / 2)
    assert_law(fit(model).get_samples()["scale"], truth)


def test_a_correlation_matrix_of_ten_variables():
    y = np.random.default_rng(0).normal(size=(300, 10)) @ np.linalg.cholesky(spd(10)).T
    y = (y - y.mean(0)) / y.std(0)

    def model(y):
        root = sample("root", dist.LKJCholesky(10))
        sample("y", dist.MultivariateNormal(0, scale_tril=root), obs=y)

    roots = fit(model, y).get_samples()["root"]
    np.testing.assert_allclose((roots @ roots.mT).mean(0), np.corrcoef(y.T), atol=0.03)
