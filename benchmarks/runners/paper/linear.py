"""The linear-Gaussian case: the exact Daum-Huang flow beside the Fisher-Rao flow."""

import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import multivariate_normal

from numpyro_frflow import daum_huang_flow, fisher_rao_flow

from ...models.problems import LINEAR
from ..report import save_figure, write


def main():
    mean, P, H, R, z = LINEAR.values()

    def log_density(x):
        return multivariate_normal.logpdf(x, mean, P) + multivariate_normal.logpdf(z, H @ x, R)

    particles = np.random.default_rng(0).multivariate_normal(mean, P, 10)
    times = np.r_[0, np.geomspace(1e-4, 15, 100)]
    exact = daum_huang_flow(
        particles, **LINEAR, times=1 - np.exp(-times), tolerance=1e-10
    ).particles
    ours = fisher_rao_flow(log_density, particles, mean, P, times=times, tolerance=1e-10).particles
    figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    ax.plot(*exact.transpose(2, 0, 1), color="C0", linewidth=3)[0].set_label("exact Daum-Huang")
    ax.plot(*ours.transpose(2, 0, 1), "--", color="C1")[0].set_label("Fisher-Rao")
    ax.plot(*particles.T, "ko", label="prior particles")
    ax.legend()
    gap = np.abs(exact - ours).max()
    write(
        "paper_linear",
        "The linear-Gaussian case",
        f"The largest distance between the paths of the two flows is {gap:.1e}.",
        save_figure(figure, "paper_linear"),
    )


if __name__ == "__main__":
    main()
