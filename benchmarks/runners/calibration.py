"""Simulation-based calibration of a small centred hierarchy: the ranks of the truth are uniform."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from numpyro_frflow import FRFlow

from ..models.simulated import small_hierarchy, small_hierarchy_data
from .report import save_figure, table, write

RUNS, GROUPS, SIZE, BINS = 300, 5, 4, 10


def main():
    warnings.simplefilter("ignore")
    rng, flow = np.random.default_rng(0), FRFlow(small_hierarchy, progress_bar=False)
    ranks, reliable = {}, 0
    for run in range(RUNS):
        truth, y = small_hierarchy_data(rng, GROUPS, SIZE)
        flow.run(jax.random.PRNGKey(run), y)
        draws, reliable = flow.get_samples(), reliable + flow.diagnostics.reliable
        draws["theta[0]"] = draws["theta"][:, 0]
        for name, value in truth.items():
            ranks.setdefault(name, []).append((draws[name] < value).mean())
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.6), layout="constrained", sharey=True)
    rows = []
    for (name, found), ax in zip(ranks.items(), axes, strict=True):
        counts, *_ = ax.hist(found, BINS, (0, 1))
        ax.axhspan(*stats.binom(RUNS, 1 / BINS).interval(0.99), color="black", alpha=0.15)
        ax.set(title=name, xlabel="rank of the truth")
        rows.append([name, float(stats.chisquare(counts).pvalue)])
    write(
        "calibration",
        "Simulation-based calibration",
        f"{RUNS} data sets of {GROUPS} groups, with default options in float32. {reliable} fits "
        "were called reliable, and all are counted. The band holds 99% of uniform counts.",
        table(["parameter", "p-value of uniformity (chi-squared)"], rows),
        save_figure(figure, "calibration"),
    )


if __name__ == "__main__":
    main()
