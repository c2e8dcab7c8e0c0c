"""The data sets of `run_many` that are finished together, and those that must go alone."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import factor, sample
from scipy import special, stats

from numpyro_frflow import FRFlow
from numpyro_frflow.importance import psis
from numpyro_frflow.importance.batch import resample_in_batch

from ..support import KEY, normal_mean

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


@pytest.fixture
def together(monkeypatch):
    """`run_many`, in which a data set that would go alone is refused."""

    def refuse(*_):
        raise ValueError("It goes alone.")

    def run_many(model, *data, **options):
        return FRFlow(model, on_error="flag", progress_bar=False, **options).run_many(KEY, *data)

    monkeypatch.setattr("numpyro_frflow.extras.many.run.solve", refuse)
    return run_many


def pooled(result, site):
    draws = result.posterior[site].values
    return draws.reshape(-1, *draws.shape[2:])


def assert_quantiles(draws, law):
    for level in LEVELS:
        shares = (draws < law.ppf(level)).mean(0)
        np.testing.assert_allclose(special.ndtri(shares), special.ndtri(level), atol=0.1)


def conjugate(X, y):
    noise = jnp.sqrt(sample("variance", dist.InverseGamma(2.0, 1.0)))
    beta = sample("beta", dist.Normal(0, 3 * noise).expand([2]))
    sample("y", dist.Normal(X @ beta, noise), obs=y)


@pytest.mark.parametrize("rows", [8, 30])
def test_small_regressions_get_their_quantiles_and_their_evidence(together, rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, rows, 2)) + 1
    y = rng.normal(X @ [1, -2], rng.uniform(0.3, 3, (50, 1)))
    result = together(conjugate, X, y)

    covariances = np.linalg.inv(X.mT @ X + np.eye(2) / 9)
    means = np.matvec(covariances, np.vecmat(y, X))
    shape, scales = 2 + rows / 2, 1 + np.vecdot(y, y - np.matvec(X, means)) / 2
    widths = np.sqrt(scales[:, None] / shape * covariances.diagonal(0, 1, 2))
    assert_quantiles(pooled(result, "beta"), stats.t(2 * shape, means, widths))
    assert_quantiles(pooled(result, "variance"), stats.invgamma(shape, scale=scales))
    marginals = (stats.multivariate_t(shape=(9 * x @ x.T + np.eye(rows)) / 2, df=4) for x in X)
    exact, found = [law.logpdf(a) for law, a in zip(marginals, y, strict=True)], result.diagnostics
    assert (np.abs(found["log_evidence"].values - exact) < 3 * found["log_evidence_se"]).all()
    assert (found["log_evidence_se"] < 0.02).all() and (found["elbo"].values < exact).all()


def test_the_draws_of_equal_data_sets_are_independent(together):
    draws = pooled(together(normal_mean, np.ones((20, 5))), "mu")
    for values in (draws, (draws - draws.mean()) ** 2):
        assert np.abs(np.corrcoef(values.T) - np.eye(20)).max() < 0.08


def test_only_a_data_set_with_heavy_tails_gets_the_note(together):
    result = together(lambda width: sample("x", dist.LogNormal(0, width)), np.array([0.1, 1.3]))
    assert ["'x'" in note for note in result.diagnostics["note"].values] == [False, True]


def shelf(height):
    x = sample("x", dist.Normal(0, 1e4))
    factor("shelf", jnp.logaddexp(-(x**2) / 2, height))


def skew_ridge(height):
    x = sample("x", dist.Normal(0, 300).expand([2]))
    along, across = x[0] + x[1], 30 * (x[0] - x[1])
    factor("ridge", jnp.logaddexp(-(along**2) / 2, height) - across**2 / 2)


def bend(strength):
    sample("y", dist.Normal(strength * sample("x", dist.Normal()) ** 2))


def mirrored(tilt):
    x = sample("x", dist.Normal(5, 3))
    factor("ring", -((x**2 - 36) ** 2) / 20 + tilt * x)


def narrow(centre):
    sample("x", dist.Normal(centre, 1e-3))


def near_one(centre):
    squash = dist.transforms.SigmoidTransform()
    sample("p", dist.TransformedDistribution(dist.Normal(centre, 0.5), squash))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:1 of 2 fits")
@pytest.mark.parametrize(
    ("model", "plain", "doubtful"),
    [
        (shelf, -60.0, -14.0),
        (skew_ridge, -60.0, -14.0),
        (bend, 0.05, 2.0),
        (mirrored, 20.0, 0.5),
        (narrow, 1.0, 2.0**41),
        (near_one, 2.0, 33.0),
    ],
)
def test_a_failed_pre_check_sends_a_data_set_on_alone(together, model, plain, doubtful):
    result = together(model, np.array([plain, doubtful]))
    assert result.diagnostics["message"].values.tolist() == ["", "It goes alone."]


@given(st.integers(0, 1000), st.integers(1, 300))
def test_each_run_of_neighbours_gets_its_share_of_the_draws(seed, size):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(99), 3) * rng.integers(2, size=99)
    weights /= weights.sum(1, keepdims=True)
    drawn = resample_in_batch(weights, size, rng)
    for own, chances in zip(drawn, weights, strict=True):
        copies = np.bincount(own, minlength=99)
        assert np.abs(copies.cumsum() - size * chances.cumsum()).max() < 1
        assert not copies[chances == 0].any()
        assert np.count_nonzero(np.diff(own)) + 1 == np.count_nonzero(copies)


def test_pareto_k_of_a_batch_is_that_of_arviz():
    shapes = np.array([[-0.5], [0.2], [0.9]])
    weights = 1 + stats.genpareto(shapes).rvs((3, 4096), random_state=0)
    expected = [psis.smooth(np.log(own))[1] for own in weights]
    np.testing.assert_allclose(psis.pareto_ks(weights), expected, atol=0.005)
    with np.errstate(all="ignore"):
        assert psis.pareto_ks(np.ones((1, 4096))) == -np.inf
