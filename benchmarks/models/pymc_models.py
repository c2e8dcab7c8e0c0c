"""PyMC and Bambi models of posteriordb's data, with Bambi's default priors.

Each returns a function that takes the arguments of `pm.sample`, and calls it.
"""

from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm

from .posteriors import read_data


def by_bambi(formula, table, **options):
    model = bmb.Model(formula, table, **options)
    model.build()
    return model.fit


def by_pymc(model):
    return lambda **options: pm.sample(model=model, **options)


def radon(data):
    """Mixed: an intercept and a slope for each of 85 counties."""
    table = pd.DataFrame({name: data[name] for name in ("log_radon", "log_uppm", "floor_measure")})
    table["county"] = pd.Categorical(data["county_idx"])
    return by_bambi("log_radon ~ log_uppm + floor_measure + (1 + floor_measure | county)", table)


def election(data):
    """Generalised mixed: votes in cells, with two groups of four levels, and one of five."""
    groups = ["age", "edu", "region_full", "state"]
    voters = pd.DataFrame({name: data[name] for name in [*groups, "black", "female", "y"]})
    cells = voters.groupby([*groups, "black", "female"]).y.agg(yes="sum", n="size").reset_index()
    formula = "p(yes, n) ~ black * female + " + " + ".join(f"(1 | {own})" for own in groups)
    return by_bambi(formula, cells, family="binomial", categorical=groups)


def kidiq(data):
    """Plain: a regression with an interaction."""
    table = pd.DataFrame({name: data[name] for name in ("kid_score", "mom_hs", "mom_iq")})
    return by_bambi("kid_score ~ mom_hs * mom_iq", table)


def science(data):
    """Ordinal: 392 people rate seven statements."""
    item, person, rating = np.subtract(data["ii"], 1), np.subtract(data["jj"], 1), data["y"]
    with pm.Model(coords={"item": range(data["I"]), "person": range(data["J"])}) as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-2, 0, 2], 2, transform=ordered)
        appeal = pm.ZeroSumNormal("appeal", 1.5, dims="item")
        leaning = pm.Normal("leaning", 0, pm.HalfNormal("spread"), dims="person")
        eta = appeal[item] + leaning[person]
        pm.OrderedLogistic("y", eta, cuts, compute_p=False, observed=rating - np.min(rating))
    return by_pymc(model)


def drivers(data):
    """A random walk: the level of monthly road casualties, with a season and two regressors."""
    months = np.arange(data["n"])
    with pm.Model(coords={"time": months, "month": range(12)}) as model:
        drift, first = pm.HalfNormal("drift", 0.1), pm.Normal.dist(7, 1)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=first, dims="time")
        season = pm.ZeroSumNormal("season", 0.3, dims="month")
        petrol = pm.Normal("petrol") * (data["x"] - np.mean(data["x"]))
        mean = level + season[months % 12] + petrol + pm.Normal("law") * np.array(data["w"])
        pm.Normal("y", mean, pm.HalfNormal("noise", 0.3), observed=data["y"], dims="time")
    return by_pymc(model)


MODELS = {
    "radon": (radon, "radon_mn"),
    "election": (election, "election88"),
    "kidiq": (kidiq, "kidiq"),
    "science": (science, "science_irt"),
    "drivers": (drivers, "uk_drivers"),
}


def load(name, checkout):
    build, data = MODELS[name]
    return build(read_data(data, Path(checkout, "posterior_database")))
