"""Posteriors that people wait for: large or hierarchical models on real data from posteriordb.

Each is written as a user would first write it, with no reparameterisation for the sampler's sake.
The references in `slow_references.json` come from long NUTS runs on whichever form mixes best,
and carry up to 0.08 of noise. The data are posteriordb's (Magnusson et al.; BSD 3-Clause).
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import logit
from numpyro import deterministic, factor, plate, sample
from numpyro.handlers import reparam
from numpyro.infer.reparam import LocScaleReparam

from .posteriors import flat, load_data

REFERENCES = Path(__file__).parent / "slow_references.json"


def election(age, edu, age_edu, state, region_full, black, female, v_prev_full, y):
    """Multilevel logistic regression of 11,566 votes on five crossed groupings."""
    beta = sample("beta", dist.Normal(0, 100).expand([5]))
    logits = jnp.stack([jnp.ones(len(y)), black, female, v_prev_full, black * female], 1) @ beta
    groups = {
        "age": (age, 4),
        "edu": (edu, 4),
        "age_edu": (age_edu, 16),
        "state": (state, 51),
        "region": (region_full, 5),
    }
    for name, (index, size) in groups.items():
        spread = sample(f"sigma_{name}", dist.HalfNormal(1))
        with plate(f"{name}_level", size):
            logits += sample(name, dist.Normal(0, spread))[index - 1]
    sample("y", dist.Bernoulli(logits=logits), obs=y)


def exam(I, J, ii, jj, y):  # noqa: E741
    """Two-parameter item response with correlated item effects: 600 people, 32 items."""
    mu = sample("mu", dist.Normal(0, jnp.array([1.0, 5.0])))
    tau = sample("tau", dist.Exponential(0.1).expand([2]))
    root = sample("root", dist.LKJCholesky(2, 4.0))
    deterministic("correlation", root[1, 0])
    with plate("items", I):
        item = sample("item", dist.MultivariateNormal(mu, scale_tril=tau[:, None] * root))
    with plate("people", J):
        theta = sample("theta", dist.Normal())
    logits = jnp.exp(item[ii - 1, 0]) * (theta[jj - 1] - item[ii - 1, 1])
    sample("y", dist.Bernoulli(logits=logits), obs=y)


def rasch(culm, response):
    """1,000 people with five answers each, so every ability is weakly known and skewed."""
    answers = np.repeat(response, np.diff(culm, prepend=0), axis=0)
    alpha = sample("alpha", dist.Normal(0, 100).expand([5]))
    beta = sample("beta", dist.HalfNormal(100))
    theta = sample("theta", dist.Normal().expand([len(answers)]))
    sample("y", dist.Bernoulli(logits=beta * theta[:, None] - alpha), obs=answers)


def accidents(N, node1, node2, y, E, scaling_factor):
    """BYM2 counts on 1,921 census tracts: a graph prior and a soft sum-to-zero constraint."""
    beta0 = sample("beta0", dist.Normal())
    sigma = sample("sigma", dist.HalfNormal(1))
    rho = sample("rho", dist.Beta(0.5, 0.5))
    theta, phi = sample("theta", dist.Normal().expand([N])), flat("phi", (N,))
    factor("neighbours", -0.5 * ((phi[node1 - 1] - phi[node2 - 1]) ** 2).sum())
    factor("sum_to_zero", dist.Normal(0, 0.001 * N).log_prob(phi.sum()))
    effect = jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / scaling_factor) * phi
    sample("y", dist.Poisson(E * jnp.exp(beta0 + sigma * effect)), obs=y)


def radon_slopes(J, county_idx, floor_measure, log_radon):
    """Centred intercepts and slopes for 386 counties and 12,573 homes."""
    loc = 0.0
    for name, x in (("alpha", 1.0), ("beta", floor_measure)):
        mu = sample(f"mu_{name}", dist.Normal(0, 10))
        sigma = sample(f"sigma_{name}", dist.HalfNormal(1))
        with plate("county", J):
            loc += sample(name, dist.Normal(mu, sigma))[county_idx - 1] * x
    sample("y", dist.Normal(loc, sample("sigma_y", dist.HalfNormal(1))), obs=log_radon)


def road_deaths(n, y, x, w):
    """A drifting level and a drifting monthly pattern over 16 years."""
    sigma = sample("sigma", dist.HalfNormal(1).expand([3]))
    beta = sample("beta", dist.Normal(0, 10).expand([2]))
    level, season = flat("level", (n,)), flat("season", (n,))
    # XLA's unbatched gradient of jnp.convolve can read before its buffer, which crashes NUTS.
    yearly_sums = sum(season[month : month + n - 11] for month in range(12))
    factor("season_drift", dist.Normal(0, sigma[0]).log_prob(yearly_sums).sum())
    factor("level_drift", dist.Normal(0, sigma[1]).log_prob(jnp.diff(level)).sum())
    sample("y", dist.Normal(level + season + beta[0] * x + beta[1] * w, sigma[2]), obs=y)


def capture(M, T, y):
    """Capture-recapture with an effect for each of 385 animals, most of them never seen."""
    present, mean = sample("present", dist.Uniform()), sample("mean", dist.Uniform())
    sigma = sample("sigma", dist.Uniform(0, 5))
    logits = logit(mean) + sigma * sample("z", dist.Normal().expand([M]))
    seen = jnp.log(present) + dist.Binomial(T, logits=logits).log_prob(y)
    factor("y", jnp.where(y > 0, seen, jnp.logaddexp(seen, jnp.log1p(-present))).sum())


def pilots(n_groups, n_scenarios, group_id, scenario_id, y):
    """Two crossed effects whose means only their priors tell apart, and a sharp funnel."""
    loc = 0.0
    for name, index, size in (("a", group_id, n_groups), ("b", scenario_id, n_scenarios)):
        mu = sample(f"mu_{name}", dist.Normal(0, 10))
        sigma = sample(f"sigma_{name}", dist.HalfNormal(1))
        loc += sample(name, dist.Normal(mu, sigma).expand([size]))[index - 1]
    sample("y", dist.Normal(loc, sample("sigma_y", dist.HalfNormal(1))), obs=y)


def road_deaths_by_innovations(n, y, x, w):
    """The seasons follow from the first eleven and from the standardised yearly sums."""
    sigma = sample("sigma", dist.HalfNormal(1).expand([3]))
    beta, level = sample("beta", dist.Normal(0, 10).expand([2])), flat("level", (n,))
    sums = sigma[0] * sample("sums", dist.Normal().expand([n - 11]))
    windows = np.vstack([np.eye(11, n), sum(np.eye(n - 11, n, k) for k in range(12))])
    season = deterministic("season", np.linalg.inv(windows) @ jnp.r_[flat("first", (11,)), sums])
    factor("level_drift", dist.Normal(0, sigma[1]).log_prob(jnp.diff(level)).sum())
    sample("y", dist.Normal(level + season + beta[0] * x + beta[1] * w, sigma[2]), obs=y)


def non_centred(model, *sites):
    return reparam(model, config={site: LocScaleReparam(0) for site in sites})


SLOW = {
    "election": (election, "election88"),
    "exam": (exam, "sat"),
    "rasch": (rasch, "lsat_data"),
    "accidents": (accidents, "traffic_accident_nyc"),
    "radon_slopes": (radon_slopes, "radon_all"),
    "road_deaths": (road_deaths, "uk_drivers"),
    "capture": (capture, "Mh_data"),
    "pilots": (pilots, "pilots"),
}
# The other five mix best as they are written.
REPARAMETERISED = {
    "election": non_centred(election, "age", "edu", "age_edu", "region"),
    "road_deaths": road_deaths_by_innovations,
    "pilots": non_centred(pilots, "a", "b"),
}


def load(name, checkout):
    """Return `(model, kwargs, reference)`. The reference maps a site to its means and its sds."""
    (model, data), references = SLOW[name], json.loads(REFERENCES.read_text())
    database = Path(checkout, "posterior_database")
    return model, load_data(model, data, database), references[name]["moments"]
