"""Small random models whose posteriors are known, each drawn with its sizes, priors and data.

Every family returns `(model, reference)`. The references use NumPy and SciPy alone.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import stats
from scipy.special import betaln, expit, gammaln, log_expit, softmax

from .truth import of_law, of_mixture, on_grid, on_plane

FAMILIES = {}
SUMMED = {"enumerate": "parallel"}


def family(draw):
    FAMILIES[draw.__name__] = draw
    return draw


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def count(rng, low, high):
    return int(log_uniform(rng, low, high + 1))


def scale_prior(rng, size):
    """The same prior in NumPyro and in SciPy."""
    return [
        (dist.HalfNormal(size), stats.halfnorm(scale=size)),
        (dist.HalfCauchy(size), stats.halfcauchy(scale=size)),
        (dist.Exponential(1 / size), stats.expon(scale=size)),
        (dist.LogNormal(np.log(size), 1.5), stats.lognorm(1.5, scale=size)),
    ][rng.integers(4)]


def vague_prior(rng, size):
    """As `scale_prior`, but almost level in the log of the scale, far below `size`."""
    low, spread, shape = log_uniform(rng, 1e-12, 1e-3), rng.uniform(3, 8), rng.uniform(0.2, 0.4)
    return [
        (dist.LogUniform(low, 30 * size), stats.loguniform(low, 30 * size)),
        (dist.LogNormal(np.log(size), spread), stats.lognorm(spread, scale=size)),
        (dist.Gamma(shape, shape / size), stats.gamma(shape, scale=size / shape)),
    ][rng.integers(3)]


def in_logs(law, u):
    """The density of u = log x."""
    return law.logpdf(np.exp(u)) + u


def pair(log_density, **sites):
    """The reference of two scalars, from their unconstrained density and the maps back."""
    *axes, found = on_plane(log_density)
    return {n: on_grid(back(u), found) for (n, back), u in zip(sites.items(), axes, strict=True)}


def design(rng, rows, columns):
    shared = rng.uniform(0, 2) * rng.normal(size=(rows, 1))
    return (shared + rng.normal(size=(rows, columns))) * log_uniform(rng, 0.3, 3, columns)


@family
def rates(rng):
    shape, rate, size = rng.choice([0.5, 1, 2]), log_uniform(rng, 0.05, 2), count(rng, 1, 30)
    exposure = log_uniform(rng, 0.3, 30, size)
    y = rng.poisson(exposure * log_uniform(rng, 0.1, 5))

    def model():
        sample(
            "y",
            dist.Poisson(exposure * sample("rate", dist.Gamma(shape, rate).expand([size]))),
            obs=y,
        )

    return model, {"rate": of_law(stats.gamma(shape + y, scale=1 / (rate + exposure)))}


@family
def categories(rng):
    prior, size = rng.choice([0.5, 1, 2]), count(rng, 2, 12)
    y = rng.multinomial(count(rng, 3, 300), rng.dirichlet(np.ones(size)))

    def model():
        shares = sample("shares", dist.Dirichlet(np.full(size, prior)))
        sample("y", dist.Multinomial(y.sum(), shares), obs=y)

    return model, {"shares": of_law(stats.beta(prior + y, (prior + y).sum() - prior - y))}


@family
def regression(rng):
    columns, shape, size = count(rng, 1, 15), rng.choice([1.0, 2.0]), log_uniform(rng, 1, 10)
    X = design(rng, columns + count(rng, 1, 40), columns)
    y = X @ rng.normal(size=columns) + log_uniform(rng, 0.3, 3) * rng.normal(size=len(X))

    def model():
        noise = jnp.sqrt(sample("variance", dist.InverseGamma(shape, 1.0)))
        beta = sample("beta", dist.Normal(0, size * noise).expand([columns]))
        sample("y", dist.Normal(X @ beta, noise), obs=y)

    covariance = np.linalg.inv(X.T @ X + np.eye(columns) / size**2)
    mean = covariance @ X.T @ y
    a, b = shape + len(y) / 2, 1 + y @ (y - X @ mean) / 2
    beta = stats.t(2 * a, mean, np.sqrt(b / a * covariance.diagonal()))
    return model, {"variance": of_law(stats.invgamma(a, scale=b)), "beta": of_law(beta)}


def _groups(rng, is_centred, draw_prior=scale_prior):
    size, (prior, law) = count(rng, 3, 40), draw_prior(rng, log_uniform(rng, 0.5, 5))
    errors = log_uniform(rng, 0.5, 2, size)
    y = rng.normal(1, np.hypot(errors, log_uniform(rng, 0.1, 3)))

    def model():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", prior)
        with plate("group", size):
            if is_centred:
                effect = sample("effect", dist.Normal(mu, tau))
            else:
                effect = mu + tau * sample("z", dist.Normal())
            sample("y", dist.Normal(effect, errors), obs=y)

    u = np.linspace(-50, 9, 3000)
    tau = np.exp(u)[:, None]
    weights = 1 / (tau**2 + errors**2)
    variance = 1 / (1 / 25 + weights.sum(1, keepdims=True))
    mean = variance * (weights @ y)[:, None]
    log_density = (np.log(weights) - weights * y**2).sum(1) / 2 + in_logs(law, u)
    log_density += (np.log(variance) + mean**2 / variance)[:, 0] / 2
    kept, masses = errors**2 * weights, softmax(log_density)
    if is_centred:
        name, centres, slopes = "effect", y + kept * (mean - y), kept
    else:
        name, centres, slopes = "z", tau * weights * (y - mean), tau * weights
    own = stats.norm(centres, np.sqrt(kept * tau ** (2 * is_centred) + slopes**2 * variance))
    return model, {
        "tau": on_grid(np.exp(u), log_density),
        "mu": of_mixture(masses, stats.norm(mean[:, 0], np.sqrt(variance[:, 0]))),
        name: of_mixture(masses, own),
    }


@family
def centred_groups(rng):
    return _groups(rng, True)


@family
def non_centred_groups(rng):
    return _groups(rng, False)


@family
def vague_centred_groups(rng):
    return _groups(rng, True, vague_prior)


@family
def vague_non_centred_groups(rng):
    return _groups(rng, False, vague_prior)


@family
def skills(rng):
    size, (prior, law) = count(rng, 4, 25), scale_prior(rng, log_uniform(rng, 5, 50))
    trials = rng.integers(5, 60, size)
    y = rng.binomial(trials, rng.beta(*log_uniform(rng, 2, 30, 2), size))

    def model():
        mean, focus = sample("mean", dist.Uniform()), sample("focus", prior)
        with plate("player", size):
            skill = sample("skill", dist.Beta(mean * focus, (1 - mean) * focus))
            sample("y", dist.Binomial(trials, skill), obs=y)

    def log_density(u, v):
        a, b = expit(u) * np.exp(v), expit(-u) * np.exp(v)
        data = sum(betaln(a + k, b + n - k) for k, n in zip(y, trials, strict=True))
        return data - size * betaln(a, b) + log_expit(u) + log_expit(-u) + in_logs(law, v)

    return model, pair(log_density, mean=expit, focus=np.exp)


@family
def logistic(rng):
    x, size, df = rng.normal(size=count(rng, 4, 60)), log_uniform(rng, 1, 4), rng.choice([7, 30])
    y = rng.binomial(1, expit(rng.normal() + rng.normal(0, 3) * x))

    def model():
        a, b = (sample(name, dist.StudentT(df, 0, size)) for name in "ab")
        sample("y", dist.Bernoulli(logits=a + b * x), obs=y)

    def log_density(a, b):
        data = sum(log_expit((2 * k - 1) * (a + b * t)) for k, t in zip(y, x, strict=True))
        return data + stats.t.logpdf(a, df, 0, size) + stats.t.logpdf(b, df, 0, size)

    return model, pair(log_density, a=np.asarray, b=np.asarray)


@family
def outliers(rng):
    df, (prior, law) = rng.choice([1, 2, 4, 30]), scale_prior(rng, 1.0)
    y = log_uniform(rng, 0.3, 2) * rng.standard_t(min(df, 3), count(rng, 3, 25))

    def model():
        centre, spread = sample("centre", dist.Normal(0, 4)), sample("spread", prior)
        sample("y", dist.StudentT(df, centre, spread), obs=y)

    def log_density(centre, u):
        squares = sum(np.log1p((each - centre) ** 2 / (df * np.exp(2 * u))) for each in y)
        return in_logs(law, u) - len(y) * u - (df + 1) / 2 * squares - centre**2 / 32

    return model, pair(log_density, centre=np.asarray, spread=np.exp)


def _curve(rng, shape):
    x, noise = rng.uniform(0, log_uniform(rng, 0.5, 5), count(rng, 4, 30)), log_uniform(rng, 0.1, 1)
    y, vague = rng.normal(2 * shape(np, x), noise), log_uniform(rng, 0.7, 2.5)

    def model():
        height, length = (sample(name, dist.LogNormal(0, vague)) for name in ("height", "length"))
        sample("y", dist.Normal(height * shape(jnp, x / length), noise), obs=y)

    def log_density(u, v):
        curve = shape(np, x / np.exp(v).T)
        squares = np.exp(2 * u) * (curve**2).sum(1) - 2 * np.exp(u) * (curve @ y)
        return -(squares / noise**2 + (u**2 + v**2) / vague**2) / 2

    return model, pair(log_density, height=np.exp, length=np.exp)


@family
def saturation(rng):
    return _curve(rng, lambda xp, t: t / (1 + t))


@family
def decay(rng):
    return _curve(rng, lambda xp, t: xp.exp(-t))


@family
def overdispersion(rng):
    (prior, law), mean, focus = scale_prior(rng, 3.0), *log_uniform(rng, 0.5, 20, 2)
    y = rng.negative_binomial(focus, focus / (focus + mean), count(rng, 4, 50))

    def model():
        mean, focus = sample("mean", dist.LogNormal(1, 2)), sample("focus", prior)
        sample("y", dist.NegativeBinomial2(mean, focus), obs=y)

    def log_density(u, v):
        data = sum(gammaln(k + np.exp(v)) - gammaln(np.exp(v)) for k in y)
        data = data + y.sum() * log_expit(u - v) + len(y) * np.exp(v) * log_expit(v - u)
        return data + in_logs(law, v) - (u - 1) ** 2 / 8

    return model, pair(log_density, mean=np.exp, focus=np.exp)


@family
def contamination(rng):
    size = count(rng, 8, 120)
    y = rng.normal(rng.uniform(0, 4) * (rng.random(size) < rng.uniform(0.02, 0.5)))

    def model():
        share, shift = sample("share", dist.Uniform()), sample("shift", dist.Normal(0, 3))
        parts = dist.Normal(jnp.stack([0, shift]))
        sample(
            "y",
            dist.MixtureSameFamily(dist.Categorical(jnp.stack([1 - share, share])), parts),
            obs=y,
        )

    def log_density(u, shift):
        data = sum(np.log(expit(-u) + expit(u) * np.exp(shift * (t - shift / 2))) for t in y)
        return data + log_expit(u) + log_expit(-u) - shift**2 / 18

    return model, pair(log_density, share=expit, shift=np.asarray)


@family
def gaussian_process(rng):
    x, vague = np.sort(rng.uniform(-1, 1, count(rng, 6, 20))), log_uniform(rng, 0.7, 3)
    y = rng.normal(np.sin(rng.uniform(1, 8) * x), log_uniform(rng, 0.1, 0.7))
    squares, jitter = (x[:, None] - x) ** 2 / 2, 0.001

    def model():
        length, noise = (sample(name, dist.LogNormal(-1, vague)) for name in ("length", "noise"))
        kernel = jnp.exp(-squares / length**2) + (noise**2 + jitter) * np.eye(len(x))
        sample("y", dist.MultivariateNormal(np.zeros(len(x)), kernel), obs=y)

    def log_density(u, v):
        spectrum, axes = np.linalg.eigh(np.exp(-squares / np.exp(2 * u)[..., None]))
        variances = spectrum[:, None] + np.exp(2 * v)[..., None] + jitter
        data = (np.log(variances) + (y @ axes)[:, None] ** 2 / variances).sum(-1)
        return -(data + ((u + 1) ** 2 + (v + 1) ** 2) / vague**2) / 2

    return model, pair(log_density, length=np.exp, noise=np.exp)


@family
def change_point(rng):
    days, rate, level = count(rng, 15, 80), log_uniform(rng, 0.02, 0.3), log_uniform(rng, 2, 25)
    step = rng.normal(0, 12 / np.sqrt(days * level))
    y = rng.poisson(level * np.exp(step * (np.arange(days) > rng.uniform(0.2, 0.8) * days)) ** 0.5)

    def model():
        early, late = (sample(name, dist.Exponential(rate)) for name in ("early", "late"))
        switch = sample("switch", dist.Categorical(logits=np.zeros(days)), infer=SUMMED)
        with plate("day", days):
            sample("y", dist.Poisson(jnp.where(np.arange(days) < switch, early, late)), obs=y)

    before, counted = np.arange(days), np.r_[0, y.cumsum()[:-1]]
    shapes, rates = 1 + np.c_[counted, y.sum() - counted], rate + np.c_[before, days - before]
    weights = softmax((gammaln(shapes) - shapes * np.log(rates)).sum(1))
    laws = (stats.gamma(shapes[:, i], scale=1 / rates[:, i]) for i in range(2))
    return model, {
        n: of_mixture(weights, law) for n, law in zip(("early", "late"), laws, strict=True)
    }


@family
def selection(rng):
    columns, size = count(rng, 2, 6), log_uniform(rng, 1, 10)
    X, doubtful = design(rng, count(rng, 15, 100), columns), min(columns, count(rng, 1, 2))
    y = rng.normal(X @ (rng.normal(0, 5, columns) / np.linalg.norm(X, axis=0)))
    switches = np.array(list(itertools.product([0, 1], repeat=doubtful)))
    masks = np.c_[switches, np.ones((len(switches), columns - doubtful))]

    def model():
        beta = sample("beta", dist.Normal(0, size).expand([columns]).to_event(1))
        chosen = sample("chosen", dist.Categorical(logits=np.zeros(len(masks))), infer=SUMMED)
        with plate("row", len(y)):
            sample("y", dist.Normal((jnp.asarray(masks)[chosen] * beta * X).sum(-1)), obs=y)

    designs = masks[:, None] * X
    covariances = np.linalg.inv(designs.mT @ designs + np.eye(columns) / size**2)
    means = (covariances @ (y @ designs)[..., None])[..., 0]
    weights = softmax((np.linalg.slogdet(covariances)[1] + (means * (y @ designs)).sum(1)) / 2)
    sds = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return model, {"beta": of_mixture(weights, stats.norm(means, sds))}
