"""Gaussians that flow while a spring holds one of their coordinates, as in umbrella sampling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation, pull_back
from ...flow.arrays import Array, take
from ...flow.estimators import Energy, Jet
from ...flow.mixture import Mixture
from .descent import descend
from .search import Search

_TOLERANCE = 0.1  # nats; a scout's place and mass are needed only roughly
STEPS_IN_PLACE = 15  # for a scout that starts near its end
_COORDINATES, _MIN_SCOUTS, _MAX_SCOUTS = 2048, 4, 40  # of the scouts that go together, and how many


class Springs(NamedTuple):
    """One for each scout, in the coordinates of the base."""

    axes: np.ndarray
    sides: np.ndarray  # 1 if it pulls upwards, else -1
    anchors: np.ndarray
    slacks: np.ndarray  # as an sd

    def stretches(self, places: np.ndarray) -> np.ndarray:
        """In slacks, and positive short of the anchor."""
        return self.sides * (self.anchors - places) / self.slacks


class Frame(NamedTuple):
    """Where the mass lies, in the coordinates of the base."""

    mean: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, base: Mixture, points: np.ndarray, weights: np.ndarray) -> Frame:
        mean = weights @ points
        return cls(mean, np.maximum(np.sqrt(weights @ (points - mean) ** 2), base.moments()[1]))

    def springs(self, axes: np.ndarray, reaches: np.ndarray, slacks: Array) -> Springs:
        """`reaches` and `slacks` are in sds."""
        sds = self.sds[axes]
        return Springs(axes, np.sign(reaches), self.mean[axes] + reaches * sds, slacks * sds)


class Scouts(NamedTuple):
    """Where they have come to rest."""

    springs: Springs
    gaussians: Mixture  # with no meaning in its weights
    log_masses: np.ndarray  # a lower bound on the share of the posterior under each spring

    @property
    def places(self) -> np.ndarray:
        return _along(self.gaussians.means, self.springs.axes)

    @property
    def widths(self) -> np.ndarray:
        return np.sqrt(_along(self.gaussians.roots.variances(), self.springs.axes))

    @property
    def slopes(self) -> np.ndarray:
        """At which the log of the marginal density falls outwards. It balances the spring."""
        return self.springs.stretches(self.places) / self.springs.slacks

    @property
    def log_densities(self) -> np.ndarray:
        """Of the marginal, at each place."""
        squares = (
            self.springs.stretches(self.places) ** 2 + (self.widths / self.springs.slacks) ** 2
        )
        return self.log_masses + squares / 2 - np.log(self.widths * math.sqrt(2 * math.pi * math.e))


def send_out(
    search: Search,
    fit: Approximation,
    log_evidence: float,
    springs: Springs,
    starts: Mixture,
    max_steps: int,
) -> Scouts:
    """Each component of `starts` flows alone, on its own spring."""
    energy = pull_back(fit, search.target)
    pulls = (np.arange(starts.dim) == springs.axes[:, None]) / springs.slacks[:, None]

    def on_springs(members: np.ndarray) -> Energy:
        spring = pulls[members, None, None, :]
        rest = (springs.anchors / springs.slacks)[members, None, None]

        def pulled(u: Array, order: int) -> Jet:
            value, gradient, hessian = energy(u, order)
            stretch = (u * spring).sum(-1) - rest
            if gradient is not None:
                gradient = gradient + stretch[..., None] * spring
            if hessian is not None:
                hessian = hessian + spring[..., None] * spring[..., None, :]
            return Jet(value + stretch**2 / 2, gradient, hessian)

        return pulled

    alone = take(starts, (slice(None), None))._replace(log_weights=np.zeros((len(pulls), 1)))
    ends = descend(
        search,
        None,
        alone,
        fine=False,
        tolerance=_TOLERANCE,
        max_steps=max_steps,
        energies=on_springs,
    )
    log_masses = np.where(ends.runaway, -np.inf, -ends.free_energy - log_evidence)
    return Scouts(springs, take(ends.mixture, (slice(None), 0)), log_masses)


def moved_to(gaussians: Mixture, axes: np.ndarray, places: np.ndarray) -> Mixture:
    """Each with one coordinate at its place, and the others where it then expects them."""
    units = (np.arange(gaussians.dim) == axes[:, None, None]) * 1.0
    covariances = gaussians.roots.apply(gaussians.roots.apply_transpose(units))[:, 0]
    lengths = (places - _along(gaussians.means, axes)) / _along(covariances, axes)
    return gaussians._replace(means=gaussians.means + lengths[:, None] * covariances)


def furthest(base: Mixture, springs: Springs) -> np.ndarray:
    """The labels of `outermost`."""
    return (springs.sides * base.means[:, springs.axes]).argmax(0)


def outermost(base: Mixture, springs: Springs) -> Mixture:
    """The component that lies furthest towards each anchor."""
    return take(base, furthest(base, springs))


def batch_size(fit: Approximation) -> int:
    """The most scouts that go out together."""
    return int(np.clip(_COORDINATES // fit.dim, _MIN_SCOUTS, _MAX_SCOUTS))


def _along(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return rows[np.arange(len(axes)), axes]
