"""Metropolis-Hastings jumps between trajectories, to places that a trajectory seldom reaches.

A trajectory has the energy to climb a few nats, so each chain stays in the mode in which it began.
Without jumps the modes' weights would be the shares of the starts, however long the run.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from ..flow.arrays import select
from .kernel import Kernel
from .metric import Rows
from .sampling import Run
from .trajectory import End

_SHIFT, _LOG_STRETCH = 1.0, 0.5  # in a coordinate's sds; modes that differ by less are alike in it
_APART = 2.5  # sums of their sds, between two clusters; the halves of a Gaussian are 1.3 apart
_CROSSINGS = 3  # in a window; fewer may be of chains that began outside every mode
_LEAST_SHARE = 0.02  # of the draws in a cluster, which must give its sds


class Jump(Protocol):
    """A Metropolis-Hastings proposal."""

    def propose(self, points: Rows, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
        """A new place for each point, and the log of what its acceptance ratio is beyond p'/p."""


class Darting(NamedTuple):
    """K modes that are much alike but for the place and the width of m coordinates.

    A jump maps one to another at random, as in darting (Andricioaei, Straub and Voter, 2001). The
    other coordinates stay, so it is accepted as often however many of them there are.
    """

    axes: Int[np.ndarray, " m"]
    means: Float[np.ndarray, "K m"]
    sds: Float[np.ndarray, "K m"]

    @classmethod
    def of(cls, means: Float[np.ndarray, "K d"], sds: Float[np.ndarray, "K d"]) -> Darting:
        """The modes with those moments, on the coordinates in which they differ.

        If one is like the first in each coordinate alone, all coordinates count.
        """
        is_shifted = np.abs(means - means[0]) > _SHIFT * sds
        differ = is_shifted | (np.abs(np.log(sds / sds[0])) > _LOG_STRETCH)
        axes = np.flatnonzero(differ.any(0) | ~differ[1:].any(1).all())
        return cls(axes, means[:, axes], sds[:, axes])

    def labels(self, points: Rows) -> Int[np.ndarray, " n"]:
        """The mode in which each point lies."""
        scores = (points[:, None, self.axes] - self.means) / self.sds
        return (scores**2 / 2 + np.log(self.sds)).sum(-1).argmin(1)

    def moved(self, points: Rows, labels: Int[np.ndarray, " n"]) -> tuple[Rows, np.ndarray]:
        """Each point in that mode, and the log Jacobian, or -inf if it does not land there."""
        own, found = self.labels(points), points.copy()
        stretches = self.sds[labels] / self.sds[own]
        offsets = points[:, self.axes] - self.means[own]
        found[:, self.axes] = self.means[labels] + stretches * offsets
        return found, np.where(self.labels(found) == labels, np.log(stretches).sum(1), -np.inf)

    def propose(self, points: Rows, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
        count = len(self.means)
        others = (self.labels(points) + rng.integers(1, count, len(points))) % count
        return self.moved(points, others)

    def are_joined(self, labels: Int[np.ndarray, "2 n"]) -> bool:
        """Whether trajectories that began and ended in those modes link them all.

        They are then parts of one curved ridge, which laying them over each other would break.
        """
        counts = np.zeros((len(self.means), len(self.means)))
        np.add.at(counts, tuple(labels), 1)
        return connected_components(counts + counts.T >= _CROSSINGS, directed=False)[0] == 1

    def overlaid(self, points: Rows) -> Rows:
        """Each point shifted to the first mode, so that a metric need not span them all."""
        found = points.copy()
        found[:, self.axes] += self.means[0] - self.means[self.labels(points)]
        return found


def clusters(run: Run) -> tuple[Float[np.ndarray, "2 d"], Float[np.ndarray, "2 d"]] | None:
    """The means and the sds of two parts of the draws, if the slowest coordinate has two modes.

    The cut leaves the least variance within them (Otsu, 1979), and the larger part comes first.
    """
    points, axis = run.draws.reshape(-1, run.draws.shape[-1]), run.mixing.ess.argmin()
    order, size = np.argsort(points[:, axis]), len(points)
    values, counts = points[order, axis].astype(float), np.arange(1, size)
    cut = 1 + ((values - values.mean()).cumsum()[:-1] ** 2 / counts / (size - counts)).argmax()
    parts = sorted(np.split(points[order], [cut]), key=len, reverse=True)
    means, sds = (np.array([f(part, 0, float) for part in parts]) for f in (np.mean, np.std))
    are_apart = np.ptp(means[:, axis]) > _APART * sds[:, axis].sum()
    return (means, sds) if are_apart and sds.all() and len(parts[1]) > _LEAST_SHARE * size else None


def step(kernel: Kernel, state: End, jump: Jump, rng: np.random.Generator) -> End:
    """The chains after one jump, for one gradient each."""
    points, log_odds = jump.propose(state.point, rng)
    trial = kernel.init(points)
    rise = trial.phase.potential_of_point - state.phase.potential_of_point
    return select(rng.standard_exponential(len(points)) > rise - log_odds, trial, state)
