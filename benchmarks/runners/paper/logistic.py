"""Logistic regression in 50 and 100 dimensions, beside the Wasserstein flow."""

import jax
import matplotlib.pyplot as plt
import numpy as np

from numpyro_frflow import Antithetic
from numpyro_frflow.flow.arrays import take
from numpyro_frflow.flow.mixture import Mixture

from ...models.simulated import LOGISTIC_PRIOR_SD, separable_logistic
from ..report import save_figure, table, write
from .baselines import cubature, wasserstein_flow
from .cases import flow_from

TIMES = np.array([0, 0.03, 0.1, 0.3, 1, 2, 3, 5, 7, 10])


def curves(dim):
    rng = np.random.default_rng(0)
    log_density, quadrature = separable_logistic(dim, rng), Antithetic(4 * dim)
    noise = Antithetic(500).rule(dim, rng).nodes  # not the nodes that drive the flows

    @jax.jit
    def elbo(q, particles):
        values = jax.vmap(lambda x: jax.vmap(log_density)(x) - q.log_prob(x))(particles)
        return q.weights @ values.mean(1)

    for count in (5, 1):
        start = Mixture.even(5**0.5 * rng.standard_normal((count, dim)), 5**0.5 * np.eye(dim))
        options = {
            "estimator": "gradient",
            "quadrature": quadrature,
            "times": TIMES,
            "tolerance": 1e-4,
        }
        paths = flow_from(log_density, start, start.place(noise), **options)
        densities = [paths.at(index).base for index in range(len(TIMES))]
        yield f"Fisher-Rao, K = {count}, propagated", list(map(elbo, densities, paths.particles))
        yield f"Fisher-Rao, K = {count}, recovered", [elbo(q, q.place(noise)) for q in densities]
    for name, rule in {"": quadrature.rule(dim), ", cubature": cubature(dim)}.items():
        path = wasserstein_flow(log_density, start, rule, TIMES, 1e-4)
        densities = [take(path, index) for index in range(len(TIMES))]
        yield f"Wasserstein, K = 1{name}", [elbo(q, q.place(noise)) for q in densities]


def main():
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rows = []
    for dim, ax in zip((50, 100), axes, strict=True):
        for name, values in curves(dim):
            values = np.array(values)
            ax.semilogy(TIMES, -values, "--" if "recovered" in name else "-", label=name)
            rows.append([dim, name, *(f"{values[i]:.2f}" for i in (4, 6, -1))])
        ax.set(title=f"d = {dim}", xlabel="t", ylabel="-ELBO")
    ax.legend()
    write(
        "paper_logistic",
        "Logistic regression",
        f"The ELBO under a N(0, {LOGISTIC_PRIOR_SD:g}²) prior. Every flow uses the gradient "
        "estimator on `Antithetic(4 d)`, or on the 2 d cubature points where that is said. The "
        "ELBO is taken on 500 other particles a component.",
        table(["d", "flow", "t = 1", "t = 3", "t = 10"], rows),
        save_figure(figure, "paper_logistic"),
    )


if __name__ == "__main__":
    main()
