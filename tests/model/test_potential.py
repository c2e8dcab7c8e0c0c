"""On random models, the potential is NumPyro's own `potential_energy` up to a constant."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.funsor import config_enumerate, enum
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import potential_energy

from numpyro_frflow.compile.traced import trace_model

SIZE = 3
DATES = 2460000.0 + np.array([0.01, 0.05, 0.3])

# An argument, and how the model makes a covariate of it.
ARGUMENTS = {
    "dates": (DATES, lambda t: t - t.mean()),
    "nanoseconds": (np.array([17, 18, 20]) * 10**17, lambda t: (t - t[0]) / 1e17),
    "jax": (np.arange(3.0), lambda x: jnp.asarray(x) / 2),
    "float": (2460000.25, lambda t: np.arange(3) * (t - 2460000)),
    "list": ([1, 2], lambda lags: np.array([0, *lags]) * (2 in lags)),
    "series": (pd.Series([1.0, 2, 4], [2, 0, 1]), lambda s: (s / s[0]).sort_index().to_numpy()),
    "frame": (
        pd.DataFrame({"a": [1.0, 2, 6], "b": DATES}),
        lambda d: np.asarray((d - d.mean()) / d.std()).sum(1),
    ),
    "dict": (
        {"x": {"t": DATES}, "name": "t"},
        lambda d: np.diff(d["x"][d["name"]], prepend=2460000),
    ),
}
# A prior, given a positive latent and the covariate.
PRIORS = {
    "real": lambda s, x: dist.StudentT(4, 0, s),
    "positive": lambda s, x: dist.Gamma(2, s),
    "unit": lambda s, x: dist.Beta(2, 1 + s),
    "by data": lambda s, x: dist.Uniform(-1, 1 + abs(x).max()),
    "by a latent": lambda s, x: dist.TruncatedNormal(0, 1, high=s),
    "simplex": lambda s, x: dist.Dirichlet(s + jnp.ones(3)),
    "correlation": lambda s, x: dist.LKJCholesky(2, s),
    "zero sum": lambda s, x: dist.ZeroSumNormal(s, (3,)),
    "ordered": lambda s, x: dist.TransformedDistribution(
        dist.Normal(0, s).expand([2]).to_event(1), dist.transforms.OrderedTransform()
    ),
}
NAMES = ["effect", "effect_unobserved", "effect_unwrapped"]
Y, SEEN = np.array([0.3, -1.0, 2.0]), np.array([True, False, True])


def plain(latent, x):
    with plate("row", SIZE):
        sample("y", dist.Normal(latent() * x), obs=Y)


def outside_plate(handler):
    def observe(latent, x):
        effect = latent()
        with plate("row", SIZE), handler():
            sample("y", dist.Normal(effect * x), obs=Y)

    return observe


def scanned(latent, x, reverse=False):
    def step(carry, row):
        carry = carry / 2 + latent() * row[0]
        sample("y", dist.Normal(carry), obs=row[1])
        return carry, None

    scan(step, 0.0, (x, Y), reverse=reverse)


def branched(latent, x):
    def observe(spread):
        return lambda _: sample("y", dist.Normal(latent() * x, spread), obs=Y)

    cond(x[0] < x[1], observe(1.0), observe(2.0), None)


def mixed(latent, x):
    effect = latent()
    with plate("row", SIZE):
        sample("y", dist.Normal(effect * x * sample("z", dist.Bernoulli(0.3))), obs=Y)


LIKELIHOODS = {
    "plate": plain,
    "mask": outside_plate(lambda: handlers.mask(mask=SEEN)),
    "scale": outside_plate(lambda: handlers.scale(scale=np.array([1, 2, 0.5]))),
    "scan": scanned,
    "reversed scan": lambda latent, x: scanned(latent, x, reverse=True),
    "cond": branched,
    "discrete": mixed,
}
HANDLERS = {
    "none": lambda model: model,
    "scope": lambda model: handlers.scope(model, "unit"),
    "condition": lambda model: handlers.condition(model, {"centre": 0.3}),
    "do": lambda model: handlers.do(model, {"centre": 0.3}),
    "reparam": lambda model: handlers.reparam(model, {"centre": LocScaleReparam(0)}),
    "seed": lambda model: handlers.seed(model, 1),
}


def expected_refusal(prior, likelihood, handler):
    """These are the models that NumPyro cannot run, or for which its density is wrong."""
    if "scan" in likelihood and prior in ("zero sum", "ordered"):
        return "Inside scan"
    if handler == "scope" and likelihood in ("scan", "reversed scan", "cond"):
        return "Move handlers.scope"
    return "cannot be enumerated" if (handler, likelihood) == ("scope", "discrete") else None


def random_models():
    """Every support under every likelihood, with the other choices drawn."""
    choose = random.Random(0).choice
    for prior, likelihood in itertools.product(PRIORS, LIKELIHOODS):
        yield choose([*ARGUMENTS]), prior, choose(NAMES), likelihood, choose([*HANDLERS])


@pytest.mark.thorough
@pytest.mark.parametrize(("argument", "prior", "name", "likelihood", "handler"), [*random_models()])
def test_the_potential_is_numpyros(argument, prior, name, likelihood, handler):
    value, covariate = ARGUMENTS[argument]

    @HANDLERS[handler]
    def model(value):
        x, spread = covariate(value), sample("spread", dist.LogNormal())
        centre, law = sample("centre", dist.Normal(1, spread)), PRIORS[prior](spread, x)

        def latent():
            return centre + (sample(name, law) ** 2).sum(tuple(range(-law.event_dim, 0)))

        LIKELIHOODS[likelihood](latent, x)

    if cause := expected_refusal(prior, likelihood, handler):
        with pytest.raises(ValueError, match=cause):
            trace_model(model, (value,), {}, np.random.default_rng(0))
        return
    traced = trace_model(model, (value,), {}, np.random.default_rng(0))
    layout, program = traced.layout, traced.outputs.only(lambda outputs: outputs.potential)
    summed = bool(layout.discrete)
    reference = enum(config_enumerate(model), -2) if summed else model

    def both(x):
        theirs = potential_energy(reference, (value,), {}, layout.unflatten(x), summed)
        return program(program.operands, x, np.zeros(2, np.uint32)).sum(), theirs

    points = np.random.default_rng(0).uniform(-1, 1, (4, layout.dim))
    ours, theirs = jax.jit(jax.vmap(both))(points)
    assert np.isfinite(theirs).all() and np.ptp(theirs) > 0.01
    assert np.ptp(ours - theirs) < 1e-5 * np.abs(theirs).max()
