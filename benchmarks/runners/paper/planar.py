"""The four-mode prior or the range observation, with 1 and 20 components, beside the baselines."""

import argparse
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np

from numpyro_frflow import GaussHermite
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.arrays import take

from ...models.problems import grid_kl
from ..report import median_and_range, save_figure, table, write
from .baselines import cubature, particle_flow_filter, wasserstein_flow
from .cases import CASES, draw_density, flow_from

SEEDS = 5


def methods(case):
    """Each maps a start and a generator to a mixture."""

    def fisher_rao(points):
        solve = partial(
            flow_from,
            case.log_density,
            quadrature=GaussHermite(points),
            times=[30.0],
            tolerance=1e-5,
        )
        jitted = jax.jit(lambda start: solve(start).at(-1).base)
        return lambda start, rng: jitted(start)

    def filtered(method):
        def run(start, rng):
            # Given a mixture prior, these two use its own components, as in the paper.
            own = method != "gaussian_sum" and len(case.prior_means) > 1
            if own and start.num_components == 1:
                return None
            return particle_flow_filter(
                method, case.prior_means if own else start.means, *case[2:], rng
            )

        return run

    def wasserstein(rule):
        flow = jax.jit(lambda start: wasserstein_flow(case.log_density, start, rule, [300.0]))
        return lambda start, rng: take(flow(start), -1)

    return {
        "Fisher-Rao, 4 points": fisher_rao(4),
        "Fisher-Rao, 8 points": fisher_rao(8),
        "Wasserstein, cubature": wasserstein(cubature(2)),
        "Wasserstein, 8 points": wasserstein(GaussHermite(8).rule(2)),
        "Gaussian sum flow": filtered("gaussian_sum"),
        "PF-GMM": filtered("pf_gmm"),
        "PFPF-GMM": filtered("pfpf_gmm"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    name = parser.parse_args().case
    case, rows = CASES[name], []
    figure, axes = plt.subplots(2, 8, figsize=(16, 4.8), layout="constrained")
    for ax in axes[:, 0]:
        draw_density(ax, case.density, "posterior")
    for (method, run), column in zip(methods(case).items(), axes.T[1:], strict=True):
        rows.append([method])
        for count, ax in zip((1, 20), column, strict=True):
            rngs = map(np.random.default_rng, range(SEEDS))
            fits = [Approximation(jax.device_get(run(case.start(count, rng), rng))) for rng in rngs]
            if fits[0].base is None:
                rows[-1].append("")
                ax.axis("off")
                continue
            kls = [grid_kl(fit.log_prob, case.density) for fit in fits]
            rows[-1].append(median_and_range(kls))
            draw_density(ax, fits[0].log_prob, f"{method}\nKL {kls[0]:.2g}")
    write(
        f"paper_{name}",
        f"The {name.replace('_', ' ')} case",
        f"KL(q || p) on a grid: the median and range over {SEEDS} starts. "
        "The figure shows the first. Points are Gauss-Hermite's, on each axis. Cubature is the "
        "rule of the Wasserstein flow's authors, with four nodes in all.",
        table(["method", "1 component", "20 components"], rows),
        save_figure(figure, f"paper_{name}"),
    )


if __name__ == "__main__":
    main()
