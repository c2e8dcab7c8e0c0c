"""Models of the kinds in NumPyro's example gallery. Each entry simulates its own data."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy.special import expit

GALLERY = {}


def entry(simulate):
    GALLERY[simulate.__name__] = lambda: simulate(np.random.default_rng(0))
    return simulate


@entry
def batting(rng):
    hits = rng.binomial(45, rng.beta(20, 55, 18))

    def model():
        mean, size = sample("mean", dist.Uniform()), sample("size", dist.Gamma(2, 0.03))
        with plate("player", 18):
            skill = sample("skill", dist.Beta(mean * size, (1 - mean) * size))
            sample("hits", dist.Binomial(45, skill), obs=hits)

    return model


@entry
def logistic(rng):
    X = rng.normal(size=(2000, 30))
    y = rng.binomial(1, expit(X @ rng.normal(0, 0.4, 30)))

    def model():
        sample("y", dist.Bernoulli(logits=X @ sample("w", dist.Normal().expand([30]))), obs=y)

    return model


@entry
def varying_slopes(rng):
    group, x = np.repeat(np.arange(12), 20), rng.normal(size=240)
    effects = rng.normal(0, 0.7, (12, 2))
    y = rng.binomial(1, expit(effects[group, 0] + (1 + effects[group, 1]) * x))

    def model():
        mean = sample("mean", dist.Normal(0, 2).expand([2]))
        root = sample("sd", dist.HalfNormal().expand([2]))[:, None] * sample(
            "L", dist.LKJCholesky(2, 2)
        )
        v = mean + sample("z", dist.Normal().expand([12, 2])) @ root.T
        sample("y", dist.Bernoulli(logits=v[group, 0] + v[group, 1] * x), obs=y)

    return model


@entry
def ordinal(rng):
    x = rng.normal(size=150)
    y = np.digitize(x + rng.logistic(size=150), [-1, 0.5, 2])

    def model():
        ordered = dist.transforms.OrderedTransform()
        cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([3]), ordered))
        sample("y", dist.OrderedLogistic(sample("b", dist.Normal(0, 3)) * x, cuts), obs=y)

    return model


@entry
def zero_inflated(rng):
    x = rng.normal(size=250)
    y = rng.poisson(np.exp(1 + 0.5 * x)) * rng.binomial(1, 0.7, 250)

    def model():
        b = sample("b", dist.Normal().expand([2]))
        counts = dist.ZeroInflatedPoisson(sample("gate", dist.Beta(1, 1)), jnp.exp(b[0] + b[1] * x))
        sample("y", counts, obs=y)

    return model


@entry
def censored_survival(rng):
    x = rng.normal(size=120)
    time = np.exp(0.5 * x) * rng.weibull(1.5, 120)

    def model():
        b = sample("b", dist.Normal().expand([2]))
        life = dist.Weibull(jnp.exp(b[0] + b[1] * x), sample("shape", dist.LogNormal()))
        with handlers.mask(mask=time < 1.5):
            sample("time", life, obs=time)
        hazard = (1.5 / life.scale) ** life.concentration
        numpyro.factor("censored", -jnp.where(time < 1.5, 0.0, hazard).sum())

    return model


@entry
def imputation(rng):
    x = rng.normal(size=80)
    y, seen = 2 * x + rng.normal(size=80), rng.random(80) > 0.2

    def model():
        b, noise = sample("b", dist.Normal(0, 3)), sample("noise", dist.HalfNormal(2))
        mean = sample("mean", dist.Normal())
        filled = sample("missing", dist.Normal().expand([(~seen).sum()]).mask(False))
        full = jnp.asarray(np.where(seen, x, 0)).at[np.flatnonzero(~seen)].set(filled)
        sample("x", dist.Normal(mean), obs=full)
        sample("y", dist.Normal(b * full, noise), obs=y)

    return model


@entry
def gaussian_process(rng):
    x = np.linspace(-1, 1, 25)
    y = np.sin(4 * x) + 0.15 * rng.normal(size=25)

    def model():
        size, length, noise = (
            sample(n, dist.LogNormal(-1, 1)) for n in ("size", "length", "noise")
        )
        kernel = size**2 * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2) + noise**2 * np.eye(25)
        sample("y", dist.MultivariateNormal(np.zeros(25), kernel), obs=y)

    return model


@entry
def hilbert_space_gp(rng):
    x, frequency = np.linspace(-1, 1, 100), np.arange(1, 16) * np.pi / 3
    y, basis = np.sin(4 * x) + 0.4 * rng.normal(size=100), np.sin(frequency * (x[:, None] + 1.5))

    def model():
        size, length = sample("size", dist.LogNormal(0, 0.5)), sample("length", dist.Gamma(8, 25))
        spectrum = size * jnp.sqrt(length) * jnp.exp(-((length * frequency) ** 2) / 4)
        f = basis @ (spectrum * sample("z", dist.Normal().expand([15])))
        sample("y", dist.Normal(f, sample("noise", dist.HalfNormal())), obs=y)

    return model


@entry
def horseshoe(rng):
    X = rng.normal(size=(100, 15))
    y = X[:, :3] @ [2, -1, 0.5] + 0.5 * rng.normal(size=100)

    def model():
        scales = sample("overall", dist.HalfCauchy(0.3)) * sample(
            "own", dist.HalfCauchy().expand([15])
        )
        b = numpyro.deterministic("b", scales * sample("z", dist.Normal().expand([15])))
        sample("y", dist.Normal(X @ b, sample("noise", dist.HalfNormal())), obs=y)

    return model


@entry
def regularised_horseshoe(rng):
    X = rng.normal(size=(100, 30))
    y = X[:, :3] @ [2, -1, 0.5] + 2 * rng.normal(size=100)

    def model():
        noise, slab = sample("noise", dist.HalfNormal(2)), sample("slab", dist.InverseGamma(2, 8))
        overall = sample("overall", dist.HalfCauchy(noise * 3 / (27 * 10)))
        with plate("column", 30):
            scales = overall * sample("own", dist.HalfCauchy())
            z = sample("z", dist.Normal())
            b = numpyro.deterministic("b", z * scales / jnp.sqrt(1 + scales**2 / slab))
        sample("y", dist.Normal(X @ b, noise), obs=y)

    return model


@entry
def varying_noise_gp(rng):
    x, frequency = np.linspace(-1, 1, 130), np.arange(1, 21) * np.pi / 3
    y = np.sin(4 * x) + np.exp(np.sin(3 * x) - 1.3) * rng.normal(size=130)
    basis = np.sin(frequency * (x[:, None] + 1.5))

    def process(name):
        with handlers.scope(prefix=name, divider="_"):
            size, length = (
                sample("size", dist.LogNormal(0, 0.5)),
                sample("length", dist.Gamma(10, 25)),
            )
            spectrum = size * jnp.sqrt(length) * jnp.exp(-((length * frequency) ** 2) / 4)
            z = sample("z", dist.Normal().expand([20]))
            return sample("level", dist.Normal()) + basis @ (spectrum * z)

    def model():
        sample("y", dist.Normal(process("mean"), jnp.exp(process("noise"))), obs=y)

    return model


@entry
def marketing_mix(rng):
    spend = rng.gamma(2, 0.5, (104, 3)) * (rng.random((104, 3)) < 0.7)
    lags, angles = np.arange(8)[:, None], 2 * np.pi * np.arange(104) / 52
    past = np.stack([np.pad(spend, ((lag, 0), (0, 0)))[:104] for lag in range(8)], 1)
    seasons = np.c_[np.sin(angles), np.cos(angles)]

    def response(decay, half, slope):
        stock = (past * decay**lags).sum(1) / (decay**lags).sum(0) + 1e-6
        return 1 / (1 + (half / stock) ** slope)

    truth = response(np.array([0.6, 0.3, 0.5]), np.array([0.8, 1.2, 0.6]), np.array([1.5, 2, 1]))
    y = rng.normal(3 + truth @ [1.5, 1, 0.5] + seasons @ [0.3, -0.2], 0.25)

    def model():
        with plate("channel", 3):
            decay, half = sample("decay", dist.Beta(2, 2)), sample("half", dist.Gamma(6, 6))
            slope, effect = sample("slope", dist.Gamma(9, 6)), sample("effect", dist.HalfNormal(2))
        base = sample("base", dist.Normal(0, 5)) + seasons @ sample(
            "season", dist.Normal().expand([2])
        )
        sales = base + response(decay, half, slope) @ effect
        sample("y", dist.Normal(sales, sample("noise", dist.HalfNormal())), obs=y)

    return model


@entry
def factor_analysis(rng):
    below = np.tril_indices(8, -1, 2)
    loadings = np.tril(rng.normal(0, 0.8, (8, 2)), -1) + 1.2 * np.eye(8, 2)
    y = rng.normal(rng.normal(size=(100, 2)) @ loadings.T, 0.6)

    def model():
        leading = np.eye(8, 2) * sample("leading", dist.LogNormal(0, 0.5).expand([2]))
        loadings = leading.at[below].set(sample("others", dist.Normal().expand([len(below[0])])))
        scores = sample("scores", dist.Normal().expand([100, 2]))
        noise = sample("noise", dist.Gamma(9, 12).expand([8]))
        sample("y", dist.Normal(scores @ loadings.T, noise), obs=y)

    return model


@entry
def neural_network(rng):
    x = np.linspace(-1, 1, 40)[:, None]
    y = np.sin(3 * x[:, 0]) + 0.2 * rng.normal(size=40)

    def model():
        w, b, v = (sample(name, dist.Normal().expand([5])) for name in "wbv")
        sample("y", dist.Normal(jnp.tanh(w * x + b) @ v, sample("noise", dist.HalfNormal())), obs=y)

    return model


@entry
def stochastic_volatility(rng):
    y = np.exp(np.cumsum(0.15 * rng.normal(size=300))) * rng.standard_t(8, 300)

    def model():
        path = sample("path", dist.GaussianRandomWalk(sample("step", dist.Exponential(10)), 300))
        sample("y", dist.StudentT(sample("df", dist.Gamma(2, 0.1)), 0, jnp.exp(path)), obs=y)

    return model


@entry
def exponential_smoothing(rng):
    y = np.cumsum(0.5 * rng.normal(size=120)) + rng.normal(size=120)

    def model():
        gain, noise = sample("gain", dist.Beta(2, 2)), sample("noise", dist.HalfNormal(2))

        def advance(level, y):
            return level + gain * (sample("y", dist.Normal(level, noise), obs=y) - level), None

        scan(advance, sample("start", dist.Normal(0, 3)), y)

    return model


@entry
def epidemic(rng):
    def infected(rates):
        def flow(z, t, p):
            return jnp.stack([-p[0] * z[0] * z[1], (p[0] * z[0] - p[1]) * z[1]])

        return (
            500
            * odeint(
                flow,
                jnp.array([0.99, 0.01]),
                jnp.arange(14.0),
                rates,
                rtol=1e-6,
                atol=1e-7,
                mxstep=500,
            )[:, 1]
        )

    y = rng.poisson(infected(np.array([1.5, 0.45])))

    def model():
        sample(
            "y", dist.Poisson(infected(sample("rates", dist.LogNormal(0, 0.5).expand([2])))), obs=y
        )

    return model


@entry
def enumerated_mixture(rng):
    y = rng.normal(rng.choice([-2.0, 0.5, 4.0], 150), 0.7)

    def model():
        ordered = dist.transforms.OrderedTransform()
        locs = sample("locs", dist.TransformedDistribution(dist.Normal(0, 2).expand([3]), ordered))
        shares, sd = sample("shares", dist.Dirichlet(jnp.ones(3))), sample("sd", dist.HalfNormal())
        with plate("row", 150):
            label = sample("label", dist.Categorical(shares), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(locs[label], sd), obs=y)

    return model


@entry
def capture_recapture(rng):
    seen = np.cumprod(rng.binomial(1, 0.8, (6, 100)), 0) * rng.binomial(1, 0.6, (6, 100))

    def model():
        survival, detection = (
            sample("survival", dist.Uniform()),
            sample("detection", dist.Uniform()),
        )

        def advance(alive, seen):
            with plate("animal", 100):
                stays = dist.Bernoulli(jnp.clip(survival * alive, 1e-6))
                alive = sample("alive", stays, infer={"enumerate": "parallel"})
                sample("seen", dist.Bernoulli(jnp.clip(detection * alive, 1e-6)), obs=seen)
            return alive, None

        scan(advance, jnp.ones(100, int), seen)

    return model


@entry
def annotators(rng):
    truth = rng.binomial(1, 0.4, 80)
    votes = np.where(rng.random((5, 80)) < 0.8, truth, 1 - truth)

    def model():
        prevalence = sample("prevalence", dist.Beta(1, 1))
        skill = sample("skill", dist.Beta(8, 2).expand([5, 1]).to_event(2))
        with plate("item", 80):
            label = sample("label", dist.Bernoulli(prevalence), infer={"enumerate": "parallel"})
            with plate("rater", 5):
                sample("vote", dist.Bernoulli(jnp.where(label, skill, 1 - skill)), obs=votes)

    return model


@entry
def wind_direction(rng):
    y = rng.vonmises(1.0, 3, 50)

    def model():
        direction = sample("direction", dist.VonMises(0, 0.1))
        sample("y", dist.VonMises(direction, sample("focus", dist.Gamma(2, 0.5))), obs=y)

    return model


@entry
def reparameterised_funnel(rng):
    def model():
        sample("x", dist.Normal(0, jnp.exp(sample("v", dist.Normal(0, 3)) / 2)).expand([9]))

    return handlers.reparam(model, {"x": LocScaleReparam(0)})
