"""Mixed models on simulated rows."""

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy.special import expit

ROWS, GROUPS = 1000, 50


def _effects(name):
    mean, scale = sample(f"{name}_mean", dist.Normal(0, 5)), sample(f"{name}_sd", dist.HalfNormal())
    with plate("group", GROUPS):
        return sample(name, dist.Normal(mean, scale))


def intercepts(group, x, y):
    mean = _effects("intercept")[group] + sample("slope", dist.Normal(0, 5)) * x
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=y)


def slopes(group, x, y):
    mean = _effects("intercept")[group] + _effects("slope")[group] * x
    sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal())), obs=y)


def logistic(group, x, y):
    logits = _effects("intercept")[group] + sample("slope", dist.Normal(0, 5)) * x
    sample("y", dist.Bernoulli(logits=logits), obs=y)


MIXED = {model.__name__: model for model in (intercepts, slopes, logistic)}


def load(name):
    """The model and its data."""
    rng = np.random.default_rng(0)
    group, x = rng.integers(GROUPS, size=ROWS), rng.normal(size=ROWS)
    slope = rng.normal(0.7, 0.4 * (name == "slopes"), GROUPS)
    mean = rng.normal(0.5, 1, GROUPS)[group] + slope[group] * x
    y = rng.binomial(1, expit(mean)) if name == "logistic" else rng.normal(mean, 0.5)
    return MIXED[name], {"group": group, "x": x, "y": y}
