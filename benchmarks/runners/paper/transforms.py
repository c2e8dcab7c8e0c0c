"""Transforms on the two planar cases, and on the 30-dimensional funnel."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

from numpyro_frflow import Antithetic, FRFlow, Planar, Radial, Triangular
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.estimators import autodiff_energy
from numpyro_frflow.flow.joint import joint_rates, joint_step
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.flow.transforms import Warp, as_layers

from ...models.problems import PLANE, funnel, funnel_density, grid_kl
from ..report import save_figure, table, write
from .cases import draw_density

KEY = jax.random.PRNGKey(0)


def fit(model, transform, count):
    flow = FRFlow(
        model, num_components=count, transform=transform, correction=None, progress_bar=False
    )
    flow.run(KEY)
    return flow.approximation


def transform_alone(transform, steps=1500):
    """The maps' half of the joint flow, on a standard normal base that stays as it is."""
    rng, layers = np.random.default_rng(0), as_layers(transform)
    base = Mixture.even(np.zeros((1, 30)), np.eye(30))
    warp = Warp.unframed(30, tuple(layer.identity(30, rng) for layer in layers))

    def log_density(x):
        return -(x[0] ** 2) / 18 - 29 * x[0] / 2 - (x[1:] ** 2).sum() * jax.numpy.exp(-x[0]) / 2

    energy = jax.jit(autodiff_energy(log_density), static_argnums=1)
    for step_size in np.geomspace(0.5, 0.02, steps):
        rates = joint_rates(
            base, warp, lambda x, o: jax.device_get(energy(x, o)), Antithetic(256).rule(30, rng), 1
        )
        _, warp = joint_step(base, warp, rates, [1.0] * len(layers), step_size)
    return Approximation(base, warp)


def planar_cases():
    figure, axes = plt.subplots(2, 6, figsize=(13, 5), layout="constrained")
    rows = []
    for (name, (model, density)), row in zip(PLANE.items(), axes, strict=True):
        draw_density(row[0], density, f"{name}: posterior")
        panels = iter(row[1:])
        for transform in (None, "planar", "radial"):
            q = fit(model, transform, 5)
            shown = {f"{transform or 'no transform'}": q, "its base": Approximation(q.mixture)}
            kls = [grid_kl(each.log_prob, density) for each in shown.values()]
            rows.append([name, transform or "none", *(f"{kl:.2g}" for kl in kls)])
            for (title, each), kl in list(zip(shown.items(), kls, strict=True))[
                : 2 if transform else 1
            ]:
                draw_density(next(panels), each.log_prob, f"{title}\nKL {kl:.2g}")
    return table(["case", "transform", "KL", "KL of the base alone"], rows), save_figure(
        figure, "paper_transforms"
    )


def funnel_case():
    fits = {"no transform": fit(funnel, None, 5)}
    for transform in (Triangular(), Planar(5), Planar(10), Radial(5), Radial(10)):
        name = f"{transform.layers} {type(transform).__name__.lower()}"
        fits[name] = fit(funnel, transform, 5)
        if transform.layers != 5:
            fits[f"{name}, alone"] = transform_alone(transform)
    figure, axes = plt.subplots(
        2, 5, figsize=(13, 5.5), layout="constrained", sharex=True, sharey=True
    )
    v, noise = np.random.default_rng(0).normal(size=(2, 2000))
    clouds, rows = {"truth": np.c_[3 * v, np.exp(1.5 * v) * noise]}, []
    for name, q in fits.items():
        x = clouds[name] = q.sample(KEY, 50_000)
        rows.append([name, float((q.log_prob(x) - funnel_density(x)).mean()), float(x[:, 0].std())])
    for (name, x), ax in zip(clouds.items(), axes.flat, strict=True):
        ax.plot(x[:2000, 1], x[:2000, 0], ".", markersize=2)
        ax.set(title=name, xlim=(-20, 20), ylim=(-10, 10))
    return table(["transform", "KL", "sd of the first coordinate (3)"], rows), save_figure(
        figure, "paper_funnel"
    )


def main():
    warnings.simplefilter("ignore")
    write(
        "paper_transforms",
        "Transforms",
        "`FRFlow` with five components and `correction=None`, on one seed.",
        *planar_cases(),
        "## The funnel in 30 dimensions",
        'KL is over 50,000 draws. "Alone" fits the maps only, on a standard normal base, '
        "for 1,500 steps.",
        *funnel_case(),
    )


if __name__ == "__main__":
    main()
