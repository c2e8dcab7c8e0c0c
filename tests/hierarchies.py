"""Hierarchical models whose posteriors are known by quadrature over their hyperparameters."""

import functools
import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats
from scipy.special import logsumexp

GROUPS = 60


def grouped_data(spread=0.7, seed=0, groups=GROUPS):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), rng.integers(1, 4, groups))
    return group, 2 + spread * rng.normal(size=groups)[group] + rng.normal(size=len(group))


def centred(group, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(1))
    with numpyro.plate("group", GROUPS):
        effect = numpyro.sample("effect", dist.Normal(mu, tau))
    numpyro.sample("y", dist.Normal(effect[group], 1), obs=y)


def non_centred(group, y=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(1))
    with numpyro.plate("group", GROUPS):
        effect = numpyro.deterministic("effect", mu + tau * numpyro.sample("z", dist.Normal()))
    numpyro.sample("y", dist.Normal(effect[group], 1), obs=y)


def grouped_truth(group, y):
    return _grouped_truth(tuple(group), tuple(y))


@functools.cache
def _grouped_truth(group, y):
    def covariance(tau):
        return 25 + tau**2 * np.eye(GROUPS)

    return linear_truth(covariance, np.eye(GROUPS)[list(group)], np.array(y), tau=stats.halfnorm())


def linear_truth(covariance, design, y, **priors):
    """For effects ~ N(0, covariance(**hyperparameters)) and y ~ N(design @ effects, noise or 1).

    The mean and sd of each hyperparameter and of "effect", and the log evidence.
    """
    size = 200 if len(priors) == 1 else 36
    grids = {name: _grid(prior, size) for name, prior in priors.items()}
    log_weights, moments = [], {name: [] for name in [*priors, "effect"]}
    for point in itertools.product(*grids.values()):
        hubs = {name: value for name, (value, _) in zip(priors, point, strict=True)}
        prior = covariance(**{name: value for name, value in hubs.items() if name != "noise"})
        marginal = design @ prior @ design.T + hubs.get("noise", 1) ** 2 * np.eye(len(y))
        whitened = np.linalg.solve(marginal, np.c_[y, design @ prior])
        log_likelihood = -(y @ whitened[:, 0] + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2
        log_weights.append(log_likelihood + sum(log_mass for _, log_mass in point))
        mean = y @ whitened[:, 1:]
        variance = prior.diagonal() - (design @ prior * whitened[:, 1:]).sum(0)
        moments["effect"].append((mean, variance + mean**2))
        for name, value in hubs.items():
            moments[name].append((value, value**2))
    evidence = logsumexp(log_weights)
    weights = np.exp(np.array(log_weights) - evidence)
    raw = {name: np.tensordot(weights, values, 1) for name, values in moments.items()}
    return {name: (m, np.sqrt(square - m**2)) for name, (m, square) in raw.items()}, evidence


def _grid(prior, size):
    """Midpoints, with the log of the prior's mass around each."""
    low, high = prior.ppf([0, 0.999])
    points = low + (high - low) * (np.arange(size) + 0.5) / size
    return list(zip(points, prior.logpdf(points) + np.log((high - low) / size), strict=True))
