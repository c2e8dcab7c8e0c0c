"""Models of the kinds that people report waiting for, on simulated data of a real size.

Each is written as its users write it for NUTS. `long_references.json` holds their references,
in the form that `applied.errors` scores.
"""

import json
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, handlers, plate, sample
from scipy.integrate import solve_ivp

REFERENCES = Path(__file__).parent / "long_references.json"


def marketing(regions=11, weeks=103, channels=4, knots=26, lag=8):
    """A marketing mix by region: carry-over, saturation, and priors on each channel's return."""
    rng = np.random.default_rng(0)
    media = rng.gamma(2, 0.5, (1, weeks + lag, channels)) * rng.lognormal(
        0, 0.4, (regions, weeks + lag, channels)
    )
    media *= rng.random((1, weeks + lag, channels)) > 0.2
    media[..., -1] = media[:1, :, -1]  # one channel is national
    lagged = np.stack([media[:, lag - i : lag - i + weeks] for i in range(lag + 1)], -1)
    basis = np.stack(
        [np.interp(np.arange(weeks), np.linspace(0, weeks - 1, knots), e) for e in np.eye(knots)], 1
    )
    control, cost = rng.normal(size=(regions, weeks)), np.full(channels, 0.15 * regions * weeks)

    def response(lagged, decay, half):
        weights = decay[:, None] ** np.arange(lag + 1)
        stock = (lagged * weights / weights.sum(-1, keepdims=True)).sum(-1)
        return stock / (stock + half)

    def model(lagged, basis, control, cost, y):
        level = basis @ sample("knot", dist.Normal(0, 5).expand([knots]))
        region = jnp.r_[0, sample("region", dist.Normal(0, 5).expand([regions - 1]))]
        decay = sample("decay", dist.Uniform().expand([channels]))
        half = sample("half", dist.TruncatedNormal(0.8, 0.8, low=0.1, high=10).expand([channels]))
        roi = sample("roi", dist.LogNormal(0.2, 0.9).expand([channels]))
        spread = sample("spread", dist.HalfNormal(1).expand([channels]))
        effect = response(lagged, decay, half) * jnp.exp(
            spread * sample("own", dist.Normal().expand([regions, 1, channels]))
        )
        effect *= roi * cost / effect.sum((0, 1))
        slope = sample("slope", dist.Normal(0, 5))
        slope += sample("slope_spread", dist.HalfNormal(5)) * sample(
            "own_slope", dist.Normal().expand([regions, 1])
        )
        mean = level + region[:, None] + effect.sum(-1) + slope * control
        sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(5))), obs=y)

    true = response(lagged, rng.uniform(0.2, 0.7, channels), rng.uniform(0.6, 1.5, channels))
    y = (
        (true * rng.lognormal(-0.7, 0.3, (regions, 1, channels))).sum(-1)
        + 0.2 * control
        + 0.4 * rng.normal(size=(regions, weeks))
    )
    y += 0.5 * np.sin(np.arange(weeks) / 8.3) + rng.normal(0, 0.5, (regions, 1))
    return model, dict(lagged=lagged, basis=basis, control=control, cost=cost, y=y - y.mean())


def football(centred=False, teams=20, weeks=38):
    """Attack and defence follow random walks that `cumsum` builds, and really drift very little."""
    rng = np.random.default_rng(0)
    pairs = np.stack([rng.permutation(teams).reshape(2, -1) for _ in range(weeks)], 1).reshape(
        2, -1
    )
    week = np.repeat(np.arange(weeks), teams // 2)
    form = rng.normal(0, 0.25, (2, 1, teams)) + rng.normal(0, 0.01, (2, weeks, teams)).cumsum(1)
    goals = rng.poisson(
        np.exp(np.array([[0.4], [0.15]]) + form[0, week, pairs] - form[1, week, pairs[::-1]])
    )

    def model(pairs, week, goals):
        spread = sample("spread", dist.HalfNormal(0.5).expand([2, 1, 1]))
        drift = sample("drift", dist.HalfNormal(0.1).expand([2, 1, 1]))
        start = sample("start", dist.Normal(0, spread).expand([2, 1, teams]))
        if centred:
            moves = sample("moves", dist.Normal(0, drift).expand([2, weeks - 1, teams]))
            deterministic("steps", moves / drift)  # so that one reference serves both forms
        else:
            moves = drift * sample("steps", dist.Normal().expand([2, weeks - 1, teams]))
        form = jnp.concatenate([start, moves], 1).cumsum(1)
        base = sample("base", dist.Normal().expand([2, 1]))
        sample(
            "goals",
            dist.Poisson(jnp.exp(base + form[0, week, pairs] - form[1, week, pairs[::-1]])),
            obs=goals,
        )

    return model, dict(pairs=pairs, week=week, goals=goals)


def elimination(subjects=12):
    """Population pharmacokinetics with saturable elimination and missing samples, by a solver."""
    import diffrax

    rng, times = np.random.default_rng(3), np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24.0])
    dose = np.resize([100.0, 320, 600], subjects)
    true = [
        median * np.exp(sd * rng.normal(size=subjects))
        for median, sd in ((1.5, 0.5), (45, 0.25), (32, 0.15))
    ]

    def rates(t, y, parameters):
        (gut, blood), (ka, top, volume, half) = y, parameters
        return -ka * gut, (ka * gut - top * blood / (half + blood)) / volume

    def model(times, dose, y):
        def each(name, median):
            typical, spread = (
                sample(f"{name}_typical", dist.LogNormal(np.log(median), 1)),
                sample(f"{name}_spread", dist.HalfNormal(0.5)),
            )
            with plate("subject", len(dose)):
                return sample(name, dist.LogNormal(jnp.log(typical), spread))

        parameters = (
            each("ka", 1),
            each("top", 40),
            each("volume", 30),
            sample("half", dist.LogNormal(np.log(5), 1)),
        )
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            0,
            times[-1],
            0.05,
            (jnp.asarray(dose), jnp.zeros(len(dose))),
            parameters,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-5, 1e-5),
            max_steps=1000,
            throw=False,
        )
        sigma = sample("sigma", dist.HalfNormal(0.5))  # under the mask it would lose its prior
        with handlers.mask(mask=~np.isnan(y)):
            level = jnp.log(jnp.maximum(solved.ys[1].T, 1e-6))
            sample("y", dist.Normal(level, sigma), obs=np.log(np.nan_to_num(y, nan=1)))

    y = np.array(
        [
            solve_ivp(rates, (0, 24), [d, 0], t_eval=times, args=[(*p, 8.0)], rtol=1e-9).y[1]
            for d, *p in zip(dose, *true, strict=True)
        ]
    )
    y *= np.exp(0.12 * rng.normal(size=y.shape))
    y[(rng.random(y.shape) < 0.1) | (y < 0.05)] = np.nan
    return model, dict(times=times, dose=dose, y=y)


LONG = {
    "marketing": marketing,
    "football": football,
    "football_centred": partial(football, True),
    "elimination": elimination,
}


def load(name):
    """Return `(model, kwargs, reference)`."""
    references = json.loads(REFERENCES.read_text())
    return *LONG[name](), references[name.removesuffix("_centred")]
