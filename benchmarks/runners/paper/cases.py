"""The two planar cases as the paper starts them, and its contour plots."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_frflow import fisher_rao_flow
from numpyro_frflow.flow.mixture import Mixture

from ...models import problems as p


class Case(NamedTuple):
    density: Any
    prior_means: np.ndarray
    P: np.ndarray
    observe: Any
    R: np.ndarray
    z: np.ndarray

    @property
    def log_density(self):
        return partial(
            self.density, normal=jax.scipy.stats.multivariate_normal, log_sum=jax.nn.logsumexp
        )

    def start(self, count, rng):
        """Means drawn from the prior's components in turn, with three times their covariance."""
        centres = self.prior_means[(rng.integers(4) + np.arange(count)) % len(self.prior_means)]
        means = centres + rng.multivariate_normal(np.zeros(2), self.P, count)
        return Mixture.even(means, np.linalg.cholesky(3 * self.P))


def _linear(x):
    return x @ p.MODES_H.T, np.broadcast_to(p.MODES_H, (len(x), 2, 2))


def _range(x):
    distance = np.linalg.norm(x, axis=1, keepdims=True)
    return distance, (x / distance)[:, None]


CASES = {
    "four_modes": Case(p.four_modes_density, p.CORNERS, p.MODES_P, _linear, p.MODES_R, p.MODES_Z),
    "range": Case(
        p.ring_density,
        p.RANGE_MEAN[None],
        p.RANGE_P,
        _range,
        np.array([[p.RANGE_R]]),
        np.array([p.RANGE_Z]),
    ),
}


def flow_from(log_density, start, particles=None, **options):
    particles = start.means[:, None] if particles is None else particles
    return fisher_rao_flow(log_density, particles, start.means, start.covariances, **options)


def draw_density(ax, log_prob, title):
    grid = p.GRID[::3, ::3]
    ax.contourf(grid[..., 0], grid[..., 1], np.exp(log_prob(grid)), 10, cmap="Blues")
    ax.set(xlim=(-12, 12), ylim=(-12, 12), xticks=[], yticks=[], aspect="equal")
    ax.set_title(title, fontsize=10)
