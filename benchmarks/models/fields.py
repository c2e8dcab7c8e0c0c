"""Ten models from as many fields, on simulated data of a size at which NUTS takes a while.

Each is written as its users write it, and returns a model with no arguments.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from scipy import stats
from scipy.special import expit

FIELDS = {}


def entry(build):
    FIELDS[build.__name__] = lambda: build(np.random.default_rng(0))
    return build


def effects(name, size, mean=0.0, spread=1.0):
    """Non-centred effects around a common mean."""
    centre = sample(f"{name}_mean", dist.Normal(mean, 1))
    scale = sample(f"{name}_sd", dist.HalfNormal(spread))
    return centre + scale * sample(f"{name}_z", dist.Normal().expand([size]))


@entry
def renewal(rng, regions=8, weeks=16):
    """Epidemiology: a reproduction number that walks by week, and overdispersed daily cases."""
    interval = np.diff(stats.gamma.cdf(np.arange(15), 3, scale=1.7))[::-1].copy()

    def infections(log_r, seeds):
        def day(recent, r):
            new = r * (interval @ recent)
            return jnp.concatenate([recent[1:], new[None]]), new

        return jax.lax.scan(day, jnp.tile(seeds, (14, 1)), jnp.exp(log_r).repeat(7, 0))[1]

    true = 0.15 * np.sin(np.arange(weeks) / 2.5)[:, None] + rng.normal(0, 0.05, (weeks, regions))
    mean = np.asarray(infections(true, rng.lognormal(4, 0.5, regions)))
    cases = rng.negative_binomial(15, 15 / (15 + mean))

    def model():
        steps = sample("steps", dist.Normal().expand([weeks, regions]))
        log_r = effects("first", regions, spread=0.2)
        log_r += sample("drift", dist.HalfNormal(0.1)) * steps.cumsum(0)
        mean = infections(log_r, sample("seeds", dist.LogNormal(4, 1).expand([regions])))
        sample("cases", dist.NegativeBinomial2(mean, sample("phi", dist.Gamma(2, 0.1))), obs=cases)

    return model


@entry
def occupancy(rng, species=70, sites=300, visits=4):
    """Ecology: many species that may go unseen where they are, with the presences summed out."""
    habitat = rng.normal(size=(sites, 2))
    logits = rng.normal(-0.7, 1.2, species) + habitat @ rng.normal(0.2, 0.6, (2, species))
    is_there = rng.random(logits.shape) < expit(logits)
    seen = rng.binomial(visits, is_there * expit(rng.normal(-1, 0.9, species)))

    def model():
        logits = effects("presence", species, spread=2)
        logits += habitat @ jnp.stack([effects(name, species) for name in ("height", "forest")])
        found = dist.Binomial(visits, logits=effects("detection", species)).log_prob(seen)
        there, absent = jax.nn.log_sigmoid(logits) + found, jax.nn.log_sigmoid(-logits)
        factor("seen", jnp.where(seen > 0, there, jnp.logaddexp(there, absent)).sum())

    return model


@entry
def garch_panel(rng, assets=15, days=1000):
    """Finance: GARCH(1, 1) with Student's errors, pooled over assets."""
    persistence, share = expit(rng.normal(3, 0.4, assets)), expit(rng.normal(-2.2, 0.3, assets))
    returns, variance = np.zeros((days, assets)), np.ones(assets)
    for row in returns:
        row[:] = np.sqrt(variance * 5 / 7) * rng.standard_t(7, assets)
        variance = 1 - persistence + persistence * (share * row**2 + (1 - share) * variance)

    def model():
        level = jnp.exp(effects("level", assets))
        persistence = jax.nn.sigmoid(effects("persistence", assets, 2.0))
        share = jax.nn.sigmoid(effects("share", assets, -2.0))

        def day(variance, today):
            recent = share * today**2 + (1 - share) * variance
            return level * (1 - persistence) + persistence * recent, variance

        freedom = 2 + sample("freedom", dist.Gamma(2, 0.2))
        scale = jnp.sqrt(jax.lax.scan(day, level, returns)[1] * (freedom - 2) / freedom)
        sample("returns", dist.StudentT(freedom, 0, scale), obs=returns)

    return model


@entry
def supernovae(rng, count=1000):
    """Astronomy: standard candles, whose stretch and colour are measured with error."""
    redshift = rng.uniform(0.03, 1.2, count)
    grid = redshift[:, None] * np.linspace(0, 1, 24)

    def modulus(matter, w):
        rate = jnp.sqrt(matter * (1 + grid) ** 3 + (1 - matter) * (1 + grid) ** (3 + 3 * w))
        return 43.16 + 5 * jnp.log10((1 + redshift) * jnp.trapezoid(1 / rate, grid))

    errors = rng.uniform(0.5, 1.5, (3, count)) * np.array([[0.3], [0.04], [0.08]])
    stretch, colour = rng.normal(0, 0.9, count), rng.normal(0, 0.07, count)
    brightness = modulus(0.3, -1) - 19.3 - 0.14 * stretch + 3.1 * colour
    measured = rng.normal([stretch, colour, rng.normal(brightness, 0.1)], errors)

    def model():
        cosmology = sample("matter", dist.Uniform()), sample("w", dist.Uniform(-2, 0))
        slopes = sample("alpha", dist.Normal()), sample("beta", dist.Normal(0, 5))
        means = sample("means", dist.Normal(np.array([0, 0, -19.3]), 1))
        sds = sample("sds", dist.HalfNormal(np.array([2, 0.3, 0.3])))
        with plate("supernova", count):
            stretch, colour, own = (
                sample(name, dist.Normal(means[i], sds[i]))
                for i, name in enumerate(["stretch", "colour", "absolute"])
            )
        brightness = modulus(*cosmology) + own - slopes[0] * stretch + slopes[1] * colour
        true = jnp.stack([stretch, colour, brightness])
        sample("measured", dist.Normal(true, errors), obs=measured)

    return model


@entry
def hospitals(rng, patients=6000, centres=80, periods=20, columns=12):
    """Medicine: piecewise exponential survival, with a smooth baseline and effects by centre."""
    X, centre = rng.normal(size=(patients, columns)), rng.integers(centres, size=patients)
    X[:, 0] = rng.random(patients) < 0.5
    risk = X @ rng.normal(0, 0.2, columns) + rng.normal(0, 0.3, centres)[centre]
    time = 15 * rng.weibull(1.3, patients) * np.exp(-risk / 1.3)
    end = np.minimum(time, rng.uniform(5, periods, patients))
    exposure, has_died = np.clip(end[:, None] - np.arange(periods), 0, 1), time == end

    def model():
        smoothness = sample("smoothness", dist.HalfNormal(0.5))
        baseline = sample("baseline", dist.GaussianRandomWalk(smoothness, periods))
        risk = X[:, 1:] @ sample("beta", dist.Normal().expand([columns - 1]))
        risk += effects("centre", centres, -3.0)[centre]
        risk += effects("treatment", centres, spread=0.5)[centre] * X[:, 0]
        deaths = has_died * (baseline[end.astype(int)] + risk)
        factor("times", (deaths - jnp.exp(risk) * (exposure @ jnp.exp(baseline))).sum())

    return model


@entry
def bandits(rng, people=80, trials=200):
    """Psychology: each person learns the values of two arms, at one rate from gains and losses."""
    rates, sharpness = expit(rng.normal(-1, 0.7, (2, people))), rng.lognormal(1.2, 0.4, people)
    odds = expit(rng.normal(0, 0.25, (trials, 2)).cumsum(0))
    values, rows = np.full((people, 2), 0.5), np.arange(people)
    choices, rewards = np.zeros((2, trials, people), int)
    for choice, reward, own in zip(choices, rewards, odds, strict=True):
        choice[:] = rng.random(people) < expit(sharpness * (values[:, 1] - values[:, 0]))
        reward[:] = rng.random(people) < own[choice]
        values[rows, choice] += rates[reward, rows] * (reward - values[rows, choice])

    def model():
        loss, gain = (jax.nn.sigmoid(effects(name, people)) for name in ("loss", "gain"))
        sharpness = jnp.exp(effects("sharpness", people, 1.0))

        def trial(values, seen):
            choice, reward = seen
            change = jnp.where(reward, gain, loss) * (reward - values[rows, choice])
            return values.at[rows, choice].add(change), values[:, 1] - values[:, 0]

        gaps = jax.lax.scan(trial, jnp.full((people, 2), 0.5), (choices, rewards))[1]
        sample("choices", dist.Bernoulli(logits=sharpness * gaps), obs=choices)

    return model


@entry
def expression(rng, genes=800, samples=12):
    """Genomics: counts of reads, with shrunken fold changes and a dispersion for each gene."""
    is_treated, depth = np.arange(samples) % 2, rng.lognormal(0, 0.2, samples)
    change = rng.normal(0, 1, (genes, 1)) * (rng.random((genes, 1)) < 0.2)
    mean = depth * np.exp(rng.normal(4, 1.5, (genes, 1)) + change * is_treated)
    size = rng.lognormal(2, 0.6, (genes, 1))
    reads = rng.negative_binomial(size, size / (size + mean))

    def model():
        spread = sample("spread", dist.HalfNormal(1))
        typical, scatter = (
            sample("typical", dist.Normal(2, 2)),
            sample("scatter", dist.HalfNormal()),
        )
        with plate("gene", genes, dim=-2):
            base = sample("base", dist.Normal(4, 2))
            change = sample("change", dist.StudentT(3, 0, spread))
            size = sample("size", dist.LogNormal(typical, scatter))
        mean = depth * jnp.exp(base + change * is_treated)
        sample("reads", dist.NegativeBinomial2(mean, size), obs=reads)

    return model


@entry
def lee_carter(rng, ages=90, years=60):
    """Demography: death rates by age, which follow one trend to their own degrees."""
    age = np.arange(ages)[:, None]
    exposure = np.broadcast_to(5e4 * np.exp(-((age / 75) ** 4)), (ages, years))
    trend, pace = rng.normal(-1.2, 1.5, years).cumsum(), (1.5 - age / ages) / ages
    deaths = rng.poisson(exposure * np.exp(-8.5 + 0.08 * age + pace * (trend - trend[0])))

    def model():
        level = sample("level", dist.Normal(-5, 5).expand([ages, 1]))
        pace = sample("pace", dist.Dirichlet(np.ones(ages)))
        drift, noise = sample("drift", dist.Normal(0, 3)), sample("noise", dist.HalfNormal(2))
        steps = sample("steps", dist.Normal(drift, noise).expand([years - 1]))
        trend = jnp.r_[0, steps.cumsum()]
        sample(
            "deaths", dist.Poisson(exposure * jnp.exp(level + pace[:, None] * trend)), obs=deaths
        )

    return model


@entry
def prevalence(rng, villages=1500, side=16):
    """Geostatistics: a Matérn field by its Hilbert-space basis, under binomial surveys."""
    places, tested = rng.uniform(-1, 1, (villages, 2)), rng.integers(10, 60, villages)
    frequencies = (1 + np.indices((side, side)).reshape(2, -1).T) * np.pi / 3
    basis = np.sin(frequencies * (places[:, None] + 1.5)).prod(-1) / 1.5
    squares, rain = (frequencies**2).sum(1), rng.normal(size=villages)

    def spectrum(size, length):
        return size * jnp.sqrt(18 * 3**0.5 * np.pi / length**3 / (3 / length**2 + squares) ** 2.5)

    field = basis @ (np.asarray(spectrum(1, 0.4)) * rng.normal(size=side**2))
    positive = rng.binomial(tested, expit(-1.5 + 0.4 * rain + field))

    def model():
        size, length = sample("size", dist.HalfNormal(2)), sample("length", dist.InverseGamma(5, 2))
        field = basis @ (spectrum(size, length) * sample("z", dist.Normal().expand([side**2])))
        logits = sample("level", dist.Normal(0, 3)) + sample("slope", dist.Normal()) * rain + field
        sample("positive", dist.Binomial(tested, logits=logits), obs=positive)

    return model


@entry
def screening(rng, compounds=250, doses=10, repeats=3):
    """Pharmacology: a four-parameter logistic curve for each compound, with outlying wells."""
    log_dose = np.linspace(-4, 4, doses).repeat(repeats)[:, None]
    depth, middle = expit(rng.normal(1, 1.2, compounds)), rng.normal(1, 1.8, compounds)
    curve = 1 - depth * expit(rng.lognormal(0, 0.3, compounds) * (log_dose - middle))
    response = curve + 0.06 * rng.standard_t(4, curve.shape)

    def model():
        top, middle = effects("top", compounds, 1.0, 0.1), effects("middle", compounds, spread=3)
        depth, slope = jax.nn.sigmoid(effects("depth", compounds)), effects("slope", compounds)
        curve = top * (1 - depth * jax.nn.sigmoid(jnp.exp(slope) * (log_dose - middle)))
        sample(
            "response", dist.StudentT(4, curve, sample("noise", dist.HalfNormal(0.2))), obs=response
        )

    return model
