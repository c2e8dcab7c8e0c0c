"""How close the uncorrected fit comes on the paper's problems, over seeds."""

import warnings

import jax
import numpy as np

from numpyro_frflow import FRFlow

from ..models.problems import PLANE, funnel, funnel_density, grid_kl, grid_log_evidence
from .report import table, write

KEYS = [jax.random.PRNGKey(seed) for seed in range(5)]
OPTIONS = [
    {},
    {"num_components": 20, "estimator": "stein"},
    {"num_components": 5, "transform": "planar"},
    {"num_components": 5, "transform": "radial"},
]


def worst(model, options, measure):
    flow, found = FRFlow(model, correction=None, progress_bar=False, **options), []
    for key in KEYS:
        flow.run(key)
        found.append(measure(flow.approximation, flow.diagnostics.log_evidence))
    label = ", ".join(f"`{name}={value!r}`" for name, value in options.items())
    return [label or "defaults", *(f"{value:.2g}" for value in np.abs(found).max(0))]


def on_funnel(q, log_evidence):
    x = q.sample(KEYS[0], 50_000)
    return (q.log_prob(x) - funnel_density(x)).mean(), log_evidence, x[:, 0].std() / 3 - 1


def main():
    warnings.simplefilter("ignore")
    rows = []
    for name, (model, density) in PLANE.items():

        def on_grid(q, log_evidence, density=density):
            return grid_kl(q.log_prob, density), log_evidence - grid_log_evidence(density)

        rows += [[name, *worst(model, options, on_grid), ""] for options in OPTIONS]
    rows.append(["funnel, d = 30", *worst(funnel, {"transform": "triangular"}, on_funnel)])
    header = [
        "problem",
        "options",
        "KL",
        "error of the log evidence",
        "relative error of the first sd",
    ]
    write(
        "densities",
        "The uncorrected fit",
        f"`correction=None`, float32, the worst of {len(KEYS)} seeds. KL(q || p) is on a grid, or "
        "for the funnel over 50,000 draws.",
        table(header, rows),
    )


if __name__ == "__main__":
    main()
