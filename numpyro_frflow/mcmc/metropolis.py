"""Chains for a model with no gradient, whose proposals leave the fitted mixture invariant.

They are accepted by the importance weights alone, so a close fit moves far in any dimension.
"""

from __future__ import annotations

import numpy as np

from ..flow.approximation import pull_back
from ..flow.estimators import Potential
from ..flow.mixture import Mixture
from ..importance.proposals import ProposalDensity
from ..target import Target
from .on_the_fit import MANY_CHAINS, Needs
from .split_hmc import Info, State, accept, random_angles

_NEEDS = Needs(MANY_CHAINS, acceptance=0.3, transitions=32)  # as for a random walk


class MetropolisKernel:
    """A step within a component, and then an independence proposal between them."""

    adapted = None

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._approximation, self._watched, self._rng = density.approximation, target.watched, rng
        self._base = density.approximation.base.prepared()
        self._independence = density.as_mixture().prepared()
        self._potential = pull_back(density.approximation, target)
        self._chains = State(starts, self._potential(starts, 0))

    @staticmethod
    def needs(target: Target) -> Needs:
        return _NEEDS

    @property
    def whitened(self) -> np.ndarray:
        return self._chains.points[:, self._watched]

    def points(self) -> np.ndarray:
        return self._approximation.push(self._chains.points)

    def advance(self, step_size: float, num_steps: int) -> Info:
        potential, rng = self._potential, self._rng
        self._chains, info = crank_nicolson(self._base, potential, self._chains, step_size, rng)
        if self._independence.num_components > 1:
            self._chains = jump(self._independence, potential, self._chains, rng)
        return info

    def retune(self, correlations: np.ndarray) -> bool:
        return False


def crank_nicolson(
    mixture: Mixture, potential: Potential, chains: State, angle: float, rng: np.random.Generator
) -> tuple[State, Info]:
    """The chains after a preconditioned Crank-Nicolson step (Cotter et al., 2013).

    Each draws a component by its responsibility, and turns by about `angle` towards a draw of it.
    """
    whitened, count = mixture.whiten(chains.points), len(chains.points)
    terms = mixture.log_terms(whitened)
    labels = (terms + rng.gumbel(size=terms.shape)).argmax(0)
    here, angles = whitened[labels, np.arange(count)], random_angles(angle, count, rng)
    there = np.cos(angles) * here + np.sin(angles) * rng.standard_normal(here.shape)
    return _by_weights(mixture, potential, chains, mixture.place_each(labels, there), rng)


def jump(mixture: Mixture, potential: Potential, chains: State, rng: np.random.Generator) -> State:
    """The chains after an independence proposal, which carries them between modes and tails."""
    return _by_weights(mixture, potential, chains, mixture.draw(rng, len(chains.points)), rng)[0]


def _by_weights(
    mixture: Mixture, potential: Potential, old: State, points: np.ndarray, rng: np.random.Generator
) -> tuple[State, Info]:
    new = State(points, potential(points, 0))
    before, after = (own.potential.value + mixture.log_prob(own.points) for own in (old, new))
    return accept(old, new, before, after, rng)
