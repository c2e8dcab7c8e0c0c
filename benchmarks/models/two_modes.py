"""Random models with two or more separate modes, flat and hierarchical, and their exact answers.

Every family returns `(model, reference)`, as in `exact.py`. The data are tuned so that the lighter
mode holds between a tenth and a half of the mass.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logit, logsumexp, softmax

from .exact import count, design, in_logs, log_uniform, scale_prior
from .truth import of_mixture, on_grid


def log_odds(rng):
    return logit(rng.uniform(0.1, 0.9))


def spike_and_slab(rng):
    """A regression in which one coefficient may be all but zero."""
    columns, spike = count(rng, 2, 12), log_uniform(rng, 1e-4, 3e-3)
    X = design(rng, count(rng, 50, 2000), columns)
    rest = rng.normal(X[:, 1:] @ rng.normal(size=columns - 1))
    priors = np.array([np.r_[first, np.full(columns - 1, 2.0)] for first in (spike, 2.0)])
    covariances = np.linalg.inv(X.T @ X + np.eye(columns) / priors[:, None] ** 2)

    def posterior(effect):
        pull = (rest + effect * X[:, 0]) @ X
        means = covariances @ pull
        return means, (np.linalg.slogdet(covariances)[1] + means @ pull) / 2 - np.log(priors[:, 0])

    wanted, none = log_odds(rng), -posterior(0)[0][1, 0]
    y = rest + X[:, 0] * (effect := brentq(lambda b: np.diff(posterior(b)[1])[0] - wanted, none, 9))

    def model():
        parts = dist.Normal(0, priors[:, 0])
        first = sample("first", dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), parts))
        others = sample("others", dist.Normal(0, 2).expand([columns - 1]))
        sample("y", dist.Normal(X @ jnp.r_[first, others]), obs=y)

    (means, log_masses), sds = posterior(effect), np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return model, {
        name: of_mixture(softmax(log_masses), stats.norm(means[:, own], sds[:, own]))
        for name, own in (("first", 0), ("others", slice(1, None)))
    }


def aliased_tone(rng):
    """A tone that is sampled at whole times fits a second frequency just as well."""
    t, frequency = np.arange(count(rng, 20, 100)), rng.uniform(0.1, 0.4)
    y = rng.normal(rng.uniform(1.5, 3) * np.sin(2 * np.pi * (frequency * t + rng.random())))
    first, second = rng.permutation([1.0, rng.uniform(1, 2)])

    def model():
        angles = 2 * np.pi * sample("frequency", dist.Beta(first, second)) * t
        amplitudes = sample("amplitudes", dist.Normal(0, 2).expand([2]))
        sample("y", dist.Normal(amplitudes @ jnp.stack([jnp.sin(angles), jnp.cos(angles)])), obs=y)

    grid = (np.arange(20_000) + 0.5) / 20_000
    waves = np.stack([f(2 * np.pi * grid[:, None] * t) for f in (np.sin, np.cos)], axis=1)
    precisions, pulls = waves @ waves.mT + np.eye(2) / 4, waves @ y
    fits = np.vecdot(pulls, np.linalg.solve(precisions, pulls[..., None])[..., 0])
    log_density = (fits - np.linalg.slogdet(precisions)[1]) / 2
    return model, {"frequency": on_grid(grid, log_density + stats.beta(first, second).logpdf(grid))}


def two_moded_scale(rng):
    """A few precise groups say that their scale is small, and many vague ones that it is large."""
    few, many, error = count(rng, 6, 15), count(rng, 60, 400), log_uniform(rng, 0.01, 0.05)
    errors, noise = np.r_[np.full(few, error), np.ones(many)], rng.normal(size=few + many)
    (prior, law), is_centred = scale_prior(rng, 2.0), rng.random() < 0.5
    grid, wanted = np.linspace(-12, 4, 3200), log_odds(rng)

    def data(spread):
        return noise * np.r_[np.full(few, 2 * error), np.full(many, spread)]

    def log_density(spread):
        sds = np.hypot(np.exp(grid)[:, None], errors)
        return stats.norm.logpdf(data(spread), 0, sds).sum(1) + in_logs(law, grid)

    def excess(spread):
        found, is_large = log_density(spread), grid > np.log(0.3)
        return logsumexp(found[is_large]) - logsumexp(found[~is_large]) - wanted

    y = data(spread := brentq(excess, 0.5, 5))

    def model():
        scale = sample("scale", prior)
        with plate("group", len(y)):
            effect = sample("effect", dist.Normal(0, scale if is_centred else 1))
            sample("y", dist.Normal(effect if is_centred else scale * effect, errors), obs=y)

    return model, {"scale": on_grid(np.exp(grid), log_density(spread))}


def split_group(rng):
    """Under a robust likelihood, the data of one group among many lie in two clusters."""
    groups, error = count(rng, 10, 300), log_uniform(rng, 0.15, 0.4)
    y = rng.normal(0, 2, groups) + error * rng.standard_t(4, (4, groups))
    split = rng.integers(groups)
    y[:, split] = rng.uniform(-0.5, 0.5) + rng.uniform(1.5, 3) * np.array([-1.05, -1, 1, 1.05])

    def model():
        scale = sample("scale", dist.HalfNormal(3))
        with plate("group", groups):
            effect = sample("effect", dist.Normal(0, scale))
            with plate("repeat", 4):
                sample("y", dist.StudentT(4, effect, error), obs=y)

    effects, scales = np.linspace(-14, 14, 2801), np.linspace(0.3, 9, 600)
    likelihoods = stats.t.pdf(y[..., None], 4, effects, error).prod(0)
    priors = stats.norm.pdf(effects, 0, scales[:, None])
    marginals = priors @ likelihoods.T
    log_density = np.log(marginals).sum(1) - scales**2 / 18
    of_effect = (softmax(log_density) / marginals[:, split]) @ priors * likelihoods[split]
    return model, {
        "scale": on_grid(scales, log_density),
        f"effect[{split + 1}]": on_grid(effects, np.log(of_effect)),
    }


TWO_MODED = {f.__name__: f for f in (spike_and_slab, aliased_tone, two_moded_scale, split_group)}
