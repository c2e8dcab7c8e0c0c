"""The paper's third algorithm, from its own starts: the two planar cases and the funnel."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from numpyro_frflow import Antithetic, GaussHermite, Planar, Radial, Triangular
from numpyro_frflow.flow import ode
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.arrays import take
from numpyro_frflow.flow.estimators import ORDERS, autodiff_potential
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.flow.particles import parameter_velocity
from numpyro_frflow.flow.scale_factors import DenseFactor
from numpyro_frflow.flow.transforms import Bijector, as_layers

from ...models.problems import funnel_density, grid_kl
from ..report import median_and_range, save_figure, table, write
from .cases import CASES, draw_density

SEEDS, FUNNEL_SEEDS, COMPONENTS = 5, 3, 5
STARTS = {"four_modes": (5, 15), "range": (4, 1), "funnel": (4, 1)}  # variances: of means, and own
PLANE_TIME = 30.0
FUNNEL_TIME, FUNNEL_GAMMA, FUNNEL_NODES = 100.0, 0.1, 512  # the stiffness grows with gamma
KEY = jax.random.PRNGKey(0)


def start(name, dim, transform, rng):
    """The paper's base, and maps at the identity. No two components share their nodes."""
    of_means, own = STARTS[name]
    means = of_means**0.5 * rng.normal(size=(COMPONENTS, dim))
    turns = np.linalg.qr(rng.normal(size=(COMPONENTS, dim, dim))).Q
    base = Mixture.even(means, DenseFactor(own**0.5 * turns))
    return base, tuple(layer.identity(dim, rng) for layer in as_layers(transform))


def joint_flow(log_density, estimator, time, gamma=1.0, moves_base=True):
    """The Fisher-Rao flow of the base, beside the gradient flow of the maps at `gamma`."""

    def pulled_back(maps, u):
        x, log_det = Bijector.unscaled(len(u), maps).forward(u)
        return log_density(x) + log_det

    @jax.jit
    def solve(base, maps, rule):
        def field(t, state):
            base, maps = state[0].normalised(), state[1]
            potential = autodiff_potential(functools.partial(pulled_back, maps))
            natural_gradient = parameter_velocity(
                Approximation(base), potential, rule, ORDERS[estimator]
            ).base

            def bound(maps):
                values = jnp.vectorize(functools.partial(pulled_back, maps), signature="(d)->()")
                return gamma * base.weights @ values(base.place(rule.nodes)) @ rule.weights

            return jax.tree.map(lambda rate: moves_base * rate, natural_gradient), jax.grad(bound)(
                maps
            )

        return take(ode.solve(field, (base, maps), jnp.array([time]), 1e-4, 100_000), -1)

    def fit(base, maps, rule):
        base, maps = jax.device_get(solve(base, maps, rule))
        return Approximation(base.normalised(), Bijector.unscaled(base.dim, maps))

    return fit


def planar_case(name):
    """For each number of points, the fit from each start."""
    fit = joint_flow(CASES[name].log_density, "stein", PLANE_TIME)
    starts = [start(name, 2, Planar(5), np.random.default_rng(seed)) for seed in range(SEEDS)]
    fits = {n: [fit(*own, GaussHermite(n).rule(2)) for own in starts] for n in (4, 8)}
    return [Approximation(base) for base, _ in starts], fits


def planar_cases(pool):
    figure, axes = plt.subplots(2, 4, figsize=(9, 5), layout="constrained")
    rows = []
    for name, (starts, found), row in zip(CASES, pool.map(planar_case, CASES), axes, strict=True):
        density = CASES[name].density
        for points, fits in found.items():
            columns = {
                "start": starts,
                "fit": fits,
                "its base": [Approximation(q.base) for q in fits],
            }
            kls = {
                title: [grid_kl(q.log_prob, density) for q in own] for title, own in columns.items()
            }
            rows.append([name, points, *map(median_and_range, kls.values())])
        draw_density(row[0], density, f"{name}: posterior")
        for ax, (title, own) in zip(row[1:], columns.items(), strict=True):
            draw_density(ax, own[0].log_prob, f"{title}\nKL {kls[title][0]:.2g}")
    header = ["case", "points", "KL at the start", "KL", "KL of the base alone"]
    return table(header, rows), save_figure(figure, "paper_transforms")


def log_funnel(x):
    return -(x[0] ** 2) / 18 - (len(x) - 1) * x[0] / 2 - (x[1:] ** 2).sum() * jnp.exp(-x[0]) / 2


def funnel_fits(setting):
    """The KL of each seed's fit, and its draws."""
    transform, moves_base = setting
    fit, found = joint_flow(log_funnel, "gradient", FUNNEL_TIME, FUNNEL_GAMMA, moves_base), []
    for rng in map(np.random.default_rng, range(FUNNEL_SEEDS)):
        q = fit(*start("funnel", 30, transform, rng), Antithetic(FUNNEL_NODES).rule(30, rng))
        x = q.sample(KEY, 50_000)
        found.append(((q.log_prob(x) - funnel_density(x)).mean(), x))
    return zip(*found, strict=True)


def funnel_case(pool):
    settings = {}
    for transform in (Planar(10), Planar(5), Radial(10), Radial(5), Triangular()):
        name = f"{transform.layers} {type(transform).__name__.lower()}"
        settings[name] = transform, True
        if transform.layers != 5:
            settings[f"{name}, alone"] = transform, False
    v, noise = np.random.default_rng(0).normal(size=(2, 2000))
    clouds, rows = {"truth": np.c_[3 * v, np.exp(1.5 * v) * noise]}, []
    for name, (kls, draws) in zip(settings, pool.map(funnel_fits, settings.values()), strict=True):
        rows.append([name, median_and_range(kls), median_and_range([x[:, 0].std() for x in draws])])
        clouds[name] = draws[0]
    figure, axes = plt.subplots(
        3, 3, figsize=(9, 8), layout="constrained", sharex=True, sharey=True
    )
    for (name, x), ax in zip(clouds.items(), axes.flat, strict=True):
        ax.plot(x[:2000, 1], x[:2000, 0], ".", markersize=2)
        ax.set(title=name, xlim=(-20, 20), ylim=(-10, 10))
    header = ["transform", "KL", "sd of the first coordinate (3)"]
    return table(header, rows), save_figure(figure, "paper_funnel")


def main():
    with ThreadPoolExecutor(2) as pool:
        planar, funnel = planar_cases(pool), funnel_case(pool)
    write(
        "paper_transforms",
        "Transforms",
        f"The paper's third algorithm, on {COMPONENTS} components from its stated starts. The "
        "paper leaves the rest open: here the maps start at the identity, and gamma, the nodes and "
        "the time are as below. Each figure is a median and range over starts; the pictures show "
        "the first.",
        "## The planar cases",
        "Five planar maps, the Stein form on Gauss-Hermite points, gamma = 1, "
        f"t = {PLANE_TIME:g} and {SEEDS} starts. The picture is of 8 points.",
        *planar,
        "## The funnel in 30 dimensions",
        f"The gradient form on `Antithetic({FUNNEL_NODES})`, gamma = {FUNNEL_GAMMA:g}, "
        f't = {FUNNEL_TIME:g} and {FUNNEL_SEEDS} starts. KL is over 50,000 draws. "Alone" moves '
        "the maps only, and leaves the base at its start.",
        *funnel,
    )


if __name__ == "__main__":
    main()
