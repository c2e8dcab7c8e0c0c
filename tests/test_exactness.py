"""Posteriors and evidence against closed forms and grids."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import special, stats

from benchmarks.models import problems
from numpyro_frflow import Antithetic, GaussHermite, Planar, Radial, Stroud

from .support import (
    KEY,
    assert_law,
    assert_moments,
    assert_regression,
    fit,
    regression,
    regression_data,
    regression_truth,
)

VARIANTS = [
    {},
    {"estimator": "stein"},
    {"estimator": "stein", "quadrature": Stroud()},
    {"estimator": "gradient", "quadrature": Antithetic(16)},
    {"estimator": "hessian", "quadrature": GaussHermite(2)},
    {"num_components": 1, "correction": "importance"},
    {"correction": None},
]
ignore_verdict = pytest.mark.filterwarnings("ignore::numpyro_frflow.FRFlowWarning")


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_gaussian_posterior_and_its_evidence_are_exact(x64, options):
    X, y = regression_data()
    mean, covariance, log_evidence = regression_truth(X, y)
    flow = fit(regression, X, y, **options)
    np.testing.assert_allclose(flow.approximation.means, [mean], atol=1e-8)
    np.testing.assert_allclose(flow.approximation.covariances, [covariance], atol=1e-8)
    np.testing.assert_allclose(
        [flow.diagnostics.log_evidence, flow.diagnostics.elbo], log_evidence, atol=1e-8
    )
    assert_regression(flow.get_samples()["beta"], X, y)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"num_components": 3},
        {"covariance": "low_rank"},
        {"covariance": "low_rank", "num_components": 2},
        {"covariance": "diagonal"},
        {"transform": "triangular"},
        {"transform": [Planar(2), Radial(1, gamma=0.5)]},
        {"transform": "planar", "estimator": "stein"},
    ],
    ids=str,
)
def test_every_family_gives_the_posterior_and_its_evidence(options):
    X, y = regression_data()
    flow = fit(regression, X, y, **options)
    assert_regression(flow.get_samples()["beta"], X, y)
    assert flow.diagnostics.log_evidence == pytest.approx(regression_truth(X, y)[2], abs=0.02)


def test_beta_binomial_and_gamma_poisson():
    counts = np.array([0, 2, 1])

    def model():
        sample("k", dist.Binomial(10, sample("p", dist.Beta(2, 3))), obs=9)
        sample("n", dist.Poisson(sample("rate", dist.Gamma(2, 1))), obs=counts)

    flow = fit(model)
    assert_law(flow.get_samples()["p"], stats.beta(11, 4))
    assert_law(flow.get_samples()["rate"], stats.gamma(5, scale=1 / 4))
    poisson = special.gammaln(5) - 5 * np.log(4) - special.gammaln(counts + 1).sum()
    expected = stats.betabinom(10, 2, 3).logpmf(9) + poisson
    assert flow.diagnostics.log_evidence == pytest.approx(expected, abs=0.02)
    assert 0 < flow.diagnostics.log_evidence_se < 0.01


def test_a_normal_of_unknown_variance():
    y = np.array([0.3, 1.9, -0.4, 2.2, 1.1, 0.8])

    def model():
        variance = sample("variance", dist.InverseGamma(5, 4))
        sample("y", dist.Normal(sample("mu", dist.Normal(0, variance**0.5)), variance**0.5), obs=y)

    marginal = stats.multivariate_t(np.zeros(6), 4 / 5 * (np.eye(6) + 1), df=10)
    assert fit(model).diagnostics.log_evidence == pytest.approx(marginal.logpdf(y), abs=0.02)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_fit_is_invariant_to_the_units_of_a_parameter(x64, scale):
    x = np.linspace(-1, 2, 30)
    y = np.random.default_rng(0).poisson(np.exp(0.5 + x))

    def model(unit):
        a, b = sample("a", dist.Normal(0, 3)), sample("b", dist.Normal(0, 3 * unit))
        sample("y", dist.Poisson(jnp.exp(a + b / unit * x)), obs=y)

    plain, scaled = (fit(model, unit, correction=None) for unit in (1.0, scale))
    units, sd = np.array([1, scale]), plain.approximation.base.moments()[1]
    np.testing.assert_allclose(
        scaled.approximation.means / units / sd, plain.approximation.means / sd, atol=0.01
    )
    np.testing.assert_allclose(
        scaled.approximation.covariances / np.outer(units, units),
        plain.approximation.covariances,
        rtol=0.01,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("name", problems.PLANE)
@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({"num_components": 20, "estimator": "stein"}, (0.005, 0.005)),
        ({}, (0.01, 0.02)),
        pytest.param(
            {"num_components": 5, "transform": "planar"}, (0.02, 0.02), marks=pytest.mark.slow
        ),
        ({"num_components": 5, "transform": "radial"}, (0.02, 0.02)),
    ],
    ids=["20", "auto", "planar", "radial"],
)
def test_the_papers_planar_problems(name, options, limits):
    model, density = problems.PLANE[name]
    flow = fit(model, correction=None, **options)
    kl = problems.grid_kl(flow.approximation.log_prob, density)
    assert 0 <= kl + 1e-5 <= limits[name == "range"]
    assert flow.diagnostics.log_evidence == pytest.approx(
        problems.grid_log_evidence(density), abs=0.02
    )
    assert len(flow.approximation.weights) == options.get(
        "num_components", flow.diagnostics.num_components
    )


@pytest.mark.thorough
@ignore_verdict  # the funnel's own sds are out of reach of any 4,000 draws
def test_the_triangular_map_fits_the_funnel():
    q = fit(problems.funnel, transform="triangular", correction=None).approximation
    x = q.sample(KEY, 20_000)
    assert (q.log_prob(x) - problems.funnel_density(x)).mean() <= 0.05
    assert x[:, 0].std() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_both_roots_of_a_square_are_found_with_their_weights(seed):
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(1, 4)) ** 2, 1), obs=25.0)

    x = np.linspace(-8, 8, 100_001)
    density = stats.norm(1, 4).pdf(x) * stats.norm(x**2, 1).pdf(25)
    share, flow = density[x > 0].sum() / density.sum(), fit(model, seed=seed)
    assert (flow.get_samples()["x"] > 0).mean() == pytest.approx(share, abs=0.025)
    assert flow.approximation.weights[flow.approximation.means[:, 0] > 0].sum() == pytest.approx(
        share, abs=0.002
    )


def test_a_mode_of_negligible_mass_goes():
    def model():
        sample("y", dist.Normal(sample("x", dist.Normal(1.5, 0.7)) ** 2, 1), obs=25.0)

    assert fit(model).approximation.means.ravel() == pytest.approx([4.93], abs=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", [pytest.param("stein", marks=pytest.mark.slow), "auto"])
def test_a_likelihood_with_no_gradient(estimator):
    X, y = regression_data()

    def model():
        beta = sample("beta", dist.Normal(0, 2).expand([3]))
        mean = jax.pure_callback(
            lambda b: (X @ b).astype(b.dtype), jax.ShapeDtypeStruct((30,), beta.dtype), beta
        )
        sample("y", dist.Normal(mean, 0.5), obs=y)

    flow = fit(model, estimator=estimator)
    assert_regression(flow.get_samples()["beta"], X, y)
    assert flow.diagnostics.num_gradient_evals == 0


def test_a_centred_hierarchy_against_a_grid():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(5))
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau).expand([8])), sigma), obs=y)

    mu, tau = np.meshgrid(np.linspace(-20, 25, 300), np.arange(0.05, 30, 0.1))
    likelihood = stats.norm(mu[..., None], np.hypot(tau[..., None], sigma)).pdf(y).prod(-1)
    weights, draws = likelihood * np.exp(-(mu**2 + tau**2) / 50), fit(model).get_samples()
    for name, grid in (("mu", mu), ("tau", tau)):
        mean = np.average(grid, weights=weights)
        assert_moments(draws[name], mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
