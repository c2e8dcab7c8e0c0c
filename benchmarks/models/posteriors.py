"""Reference posteriors: NumPyro models for entries of posteriordb.

Each model is written as a user would write it: raw data, no rescaling, no starting values.
`load` reads a checkout of posteriordb (Magnusson et al.; BSD 3-Clause), whose path it is given.
"""

import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import deterministic, factor, plate, sample
from numpyro.distributions import constraints

from .truth import of_draws

LONG_RUNS = Path(__file__).parent / "long_nuts_runs.json"  # where posteriordb has no draws


def flat(name, shape=(), support=constraints.real):
    return sample(name, dist.ImproperUniform(support, (), shape))


def eight_schools(J, y, sigma):
    mu = sample("mu", dist.Normal(0, 5))
    tau = sample("tau", dist.HalfCauchy(5))
    with plate("school", J):
        theta = deterministic("theta", mu + tau * sample("offset", dist.Normal()))
        sample("y", dist.Normal(theta, sigma), obs=y)


def eight_schools_centered(J, y, sigma):
    mu = sample("mu", dist.Normal(0, 5))
    tau = sample("tau", dist.HalfCauchy(5))
    with plate("school", J):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), sigma), obs=y)


def kidiq(kid_score, mom_hs, mom_iq):
    b = flat("beta", (4,))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    loc = b[0] + b[1] * mom_hs + b[2] * mom_iq + b[3] * mom_hs * mom_iq
    sample("y", dist.Normal(loc, sigma), obs=kid_score)


def earnings(earn, height):
    b = flat("beta", (2,))
    sigma = flat("sigma", support=constraints.positive)
    sample("y", dist.Normal(b[0] + b[1] * height, sigma), obs=earn)


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta):
    alpha = sample("alpha", dist.Normal(pmualpha, psalpha))
    beta = sample("beta", dist.Normal(pmubeta, psbeta))
    sigma = flat("sigma", support=constraints.positive)
    sample("y", dist.Normal(alpha + beta * x, sigma), obs=y)


def linear_regression(X, y):
    beta = sample("beta", dist.Normal(0, 10).expand([X.shape[1]]))
    sigma = sample("sigma", dist.HalfNormal(10))
    sample("y", dist.Normal(X @ beta, sigma), obs=y)


def diamonds(X, Y):
    centred = X[:, 1:] - X[:, 1:].mean(0)
    b = sample("b", dist.Normal().expand([centred.shape[1]]))
    intercept = sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    sample("y", dist.Normal(intercept + centred @ b, sigma), obs=Y)


def autoregression(K, T, y):
    alpha = sample("alpha", dist.Normal(0, 10))
    beta = sample("beta", dist.Normal(0, 10).expand([K]))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    lags = jnp.stack([y[K - k : T - k] for k in range(1, K + 1)], axis=1)
    sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[K:])


def garch(y, sigma1):
    mu = flat("mu")
    alpha0 = flat("alpha0", support=constraints.positive)
    alpha1 = flat("alpha1", support=constraints.unit_interval)
    beta1 = sample("beta1", dist.Uniform(0.0, 1 - alpha1))
    factor("flat_on_triangle", jnp.log1p(-alpha1))

    def advance(variance, y_t):
        return alpha0 + alpha1 * (y_t - mu) ** 2 + beta1 * variance, variance

    _, variance = jax.lax.scan(advance, jnp.zeros_like(mu) + sigma1**2, y)
    sample("y", dist.Normal(mu, jnp.sqrt(variance)), obs=y)


def _gp_kernel(x):
    rho = sample("rho", dist.Gamma(25, 4))
    alpha = sample("alpha", dist.HalfNormal(2))
    return alpha**2 * jnp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2)


def gp_regression(x, y):
    covariance = _gp_kernel(x) + sample("sigma", dist.HalfNormal(1)) * jnp.eye(len(x))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)


def gp_poisson(x, k):
    root = jnp.linalg.cholesky(_gp_kernel(x) + 1e-10 * jnp.eye(len(x)))
    f = deterministic("f", root @ sample("white", dist.Normal().expand([len(x)])))
    sample("k", dist.Poisson(jnp.exp(f)), obs=k)


def gauss_mix(y):
    mu = flat("mu", (2,), constraints.ordered_vector)
    factor("mu_prior", dist.Normal(0, 2).log_prob(mu).sum())
    sigma = sample("sigma", dist.HalfNormal(2).expand([2]))
    theta = sample("theta", dist.Beta(5, 5))
    which = dist.Categorical(jnp.stack([theta, 1 - theta]))
    sample("y", dist.MixtureSameFamily(which, dist.Normal(mu, sigma)), obs=y)


def forward_log_likelihood(transition, log_emissions):
    def advance(log_alpha, log_emission):
        return jax.nn.logsumexp(log_alpha[:, None] + jnp.log(transition), 0) + log_emission, None

    return jax.nn.logsumexp(jax.lax.scan(advance, log_emissions[0], log_emissions[1:])[0])


def hmm(y):
    rows = [sample(name, dist.Dirichlet(jnp.ones(2))) for name in ("theta1", "theta2")]
    mu = flat("mu", (2,), constraints.positive_ordered_vector)
    factor("mu_prior", dist.Normal(jnp.array([3.0, 10.0])).log_prob(mu).sum())
    factor("y", forward_log_likelihood(jnp.stack(rows), dist.Normal(mu).log_prob(y[:, None])))


def lotka_volterra(ts, y_init, y):
    loc, scale = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    theta = sample("theta", dist.TruncatedNormal(loc, scale, low=0.0))
    start = sample("z_init", dist.LogNormal(jnp.log(10.0), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))

    def rates(z, t, p):
        return z * jnp.stack([p[0] - p[1] * z[1], p[3] * z[0] - p[2]])

    times = jnp.concatenate([jnp.zeros(1), ts.astype(float)])
    z = odeint(rates, start, times, theta, rtol=1e-6, atol=1e-5, mxstep=500)
    sample("y", dist.LogNormal(jnp.log(z), sigma), obs=jnp.vstack([y_init, y]))


def radon(J, county_idx, floor_measure, log_radon):
    mu_alpha = sample("mu_alpha", dist.Normal(0, 10))
    sigma_alpha = sample("sigma_alpha", dist.HalfNormal(1))
    beta = sample("beta", dist.Normal(0, 10))
    sigma_y = sample("sigma_y", dist.HalfNormal(1))
    with plate("county", J):
        alpha = sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
    sample("y", dist.Normal(alpha[county_idx - 1] + beta * floor_measure, sigma_y), obs=log_radon)


def item_response(I, J, y):  # noqa: E741
    sigma_theta = sample("sigma_theta", dist.HalfCauchy(2))
    sigma_a = sample("sigma_a", dist.HalfCauchy(2))
    mu_b = sample("mu_b", dist.Normal(0, 5))
    sigma_b = sample("sigma_b", dist.HalfCauchy(2))
    theta = sample("theta", dist.Normal(0, sigma_theta).expand([J]))
    a = sample("a", dist.LogNormal(0, sigma_a).expand([I]))
    b = sample("b", dist.Normal(mu_b, sigma_b).expand([I]))
    sample("y", dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])), obs=y)


# name -> (model, posteriordb posterior whose data and reference draws it uses)
POSTERIORS = {
    "eight_schools": (eight_schools, "eight_schools-eight_schools_noncentered"),
    "eight_schools_centered": (eight_schools_centered, "eight_schools-eight_schools_noncentered"),
    "kidiq": (kidiq, "kidiq-kidscore_interaction"),
    "earnings": (earnings, "earnings-earn_height"),
    "kilpisjarvi": (kilpisjarvi, "kilpisjarvi_mod-kilpisjarvi"),
    "sblrc": (linear_regression, "sblrc-blr"),
    "diamonds": (diamonds, "diamonds-diamonds"),
    "arK": (autoregression, "arK-arK"),
    "garch": (garch, "garch-garch11"),
    "gp_regression": (gp_regression, "gp_pois_regr-gp_regr"),
    "gp_poisson": (gp_poisson, "gp_pois_regr-gp_pois_regr"),
    "gauss_mix": (gauss_mix, "low_dim_gauss_mix-low_dim_gauss_mix"),
    "hmm": (hmm, "hmm_example-hmm_example"),
    "lotka_volterra": (lotka_volterra, "hudson_lynx_hare-lotka_volterra"),
    "radon": (radon, "radon_mn-radon_variable_intercept_centered"),
    "radon_all": (radon, "radon_all-radon_variable_intercept_centered"),
    "item_response": (item_response, "irt_2pl-irt_2pl"),
}


def _read_zipped_json(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def read_data(name, database):
    return _read_zipped_json(Path(database, "data/data", name + ".json.zip"))


def load_data(model, posterior, database):
    """The keyword arguments that `model` takes, as NumPy arrays and Python scalars."""
    data = read_data(posterior.split("-")[0], database)
    names = model.__code__.co_varnames[: model.__code__.co_argcount]
    return {n: np.asarray(data[n]) if isinstance(data[n], list) else data[n] for n in names}


def load_reference(posterior, database):
    """The truth by scalar, such as `beta[1]` (indices count from one)."""
    long_runs = json.loads(LONG_RUNS.read_text())
    if posterior in long_runs:
        return long_runs[posterior]["truths"]
    path = Path(database, "reference_posteriors/draws/draws", posterior + ".json.zip")
    chains = _read_zipped_json(path)
    draws = {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}
    return {name: of_draws(x) for name, x in draws.items()}


def load(name, checkout):
    """Return `(model, kwargs, reference)`."""
    model, posterior = POSTERIORS[name]
    database = Path(checkout, "posterior_database")
    return model, load_data(model, posterior, database), load_reference(posterior, database)


_BLOCK = 20  # steps of a series that are resampled together


def new_data(name, data, rng):
    """Another data set of the same shapes, whose posterior lies about as far off as it is wide.

    Rows, persons or blocks of a series are resampled. Where there are under 25, the observations
    get fresh noise of the size that the model finds in them.
    """
    if name.startswith("eight_schools"):
        return data | {"y": rng.normal(data["y"], data["sigma"]).round().astype(data["y"].dtype)}
    if name == "gp_regression":
        return data | {"y": rng.normal(data["y"], 1.3)}
    if name == "gp_poisson":
        return data | {"k": rng.poisson(data["k"])}
    if name == "lotka_volterra":
        return data | {"y": rng.lognormal(np.log(data["y"]), 0.25)}
    if name == "item_response":
        return data | {"y": data["y"][:, rng.integers(data["J"], size=data["J"])]}
    arrays = {key: values for key, values in data.items() if np.ndim(values)}
    (size,), block = (
        set(map(len, arrays.values())),
        _BLOCK if name in ("arK", "garch", "hmm") else 1,
    )
    rows = (rng.integers(size - block + 1, size=(size, 1)) + np.arange(block)).ravel()[:size]
    return data | {key: values[rows] for key, values in arrays.items()}
