"""Models with known posteriors, and the comparison that most tests end in."""

from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.compile.backend import Backend
from numpyro_frflow.compile.compiled import CompiledModel
from numpyro_frflow.compile.devices import Placement
from numpyro_frflow.compile.traced import trace_model
from numpyro_frflow.importance.gate import GateTuning
from numpyro_frflow.tuning import Tuning

KEY = jax.random.PRNGKey(0)
ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
TUNING = Tuning()
CLOSED_GATE = Tuning(gate=GateTuning(max_clipped_mass=0))  # which no weights pass


def tuned(flow, tuning):
    """The flow, with other tuned numbers."""
    flow._settings = flow._settings._replace(tuning=tuning)
    return flow


def fit(model, *args, seed=0, data=None, tuning=TUNING, **options):
    """A flow that has run, with its `result`."""
    flow = tuned(FRFlow(model, progress_bar=False, **options), tuning)
    flow.result = flow.run(jax.random.PRNGKey(seed), *args, **(data or {}))
    return flow


def target_of(model, *args, backend="auto"):
    traced = trace_model(model, args, {}, np.random.default_rng(0))
    return CompiledModel(traced, Placement(), "auto", Backend(backend)).target()


def unreliable(model, *args, match, **options):
    with pytest.warns(FRFlowWarning, match=match) as caught:
        flow = fit(model, *args, **options)
    assert sum(w.category is FRFlowWarning for w in caught) == 1
    assert all(w.filename.endswith("support.py") for w in caught if w.category is FRFlowWarning)
    assert flow.result.posterior.attrs["reliable"] == 0
    assert not any(np.isnan(draws).any() for draws in flow.get_samples().values())
    return flow


def assert_moments(draws, mean, sd):
    """The product's own standard: means within 0.1 sd, and sds within 10%."""
    draws = np.asarray(draws, float)
    assert np.abs((draws.mean(0) - mean) / sd).max() < 0.1
    assert np.abs(np.log(draws.std(0) / sd)).max() < 0.1


def assert_law(draws, law):
    assert_moments(draws, law.mean(), law.std())


def regression(X, y=None):
    beta = numpyro.sample("beta", dist.Normal(0, 2).expand([X.shape[1]]).to_event(1))
    with numpyro.plate("row", X.shape[0]):
        numpyro.sample("y", dist.Normal(X @ beta, 0.5), obs=y)


def regression_data(rows=30, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + 0.7
    return X, X @ rng.normal(size=columns) + 0.5 * rng.normal(size=rows)


def regression_truth(X, y):
    """The posterior mean and covariance, and the log evidence."""
    covariance = np.linalg.inv(np.eye(X.shape[1]) / 4 + 4 * X.T @ X)
    marginal = stats.multivariate_normal(cov=4 * X @ X.T + np.eye(len(X)) / 4)
    return 4 * covariance @ X.T @ y, covariance, marginal.logpdf(y)


def assert_regression(draws, X, y):
    mean, covariance, _ = regression_truth(X, y)
    assert_moments(draws, mean, np.sqrt(covariance.diagonal()))


def normal_mean(y):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)


def normal_mean_truth(y):
    precision = 1 / 4 + len(y)
    return stats.norm(np.sum(y) / precision, precision**-0.5)


def grid_moments(values, log_density):
    weights = np.exp(log_density - np.max(log_density))
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5
