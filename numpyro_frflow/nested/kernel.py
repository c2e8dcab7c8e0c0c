"""Metropolis within Gibbs, in the coordinates of a nested fit.

There the hyperparameters and the field's noise are nearly independent. Split HMC moves the noise
with the hyperparameters held, and then they move with the noise held.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..flow.arrays import Array, select
from ..flow.estimators import Potential, ValueAndGrad
from ..flow.mixture import Mixture
from ..importance.proposals import ProposalDensity
from ..mcmc.on_the_fit import MANY_CHAINS, Needs, lag_one
from ..mcmc.split_hmc import Info, State, step
from ..target import Target
from .transform import Conditional, Nesting

# Among many coordinates that mix alike, the worst is only the unluckiest in a short pilot.
# A single leapfrog step would strand a skewed coordinate in its tail.
_NEEDS = Needs(MANY_CHAINS, acceptance=0.8, transitions=5, quantile=0.75, wariness=6, max_step=1.2)
# In many dimensions it costs too much to warm up many chains.
_FEW_CHAINS, _LARGE_DIM = 16, 8192
# A transition gets a second one if the hyperparameters' autocorrelation is above this, and above
# the field's.
_MAX_UPDATES, _STICKY = 2, 0.55
# Of the hyperparameters' updates. Jumps alone would not find a tail that their density lacks.
_WALK_SHARE = 0.2
# The usual optimum; the stride is over sqrt(hyperparameters).
_WALK_ACCEPTANCE, _FIRST_STRIDE = 0.3, 2.0
_SIGNIFICANT = 2.0  # standard errors between the chains and the hyperparameters' density
_FAR = 0.5  # in sds: after such a shift the chains may still be on their way
_MOVES_AT_ONCE = 32  # a draw from a mixture costs about the same for any number


class Adapted(NamedTuple):
    """How the h hyperparameters move. Their proposals are `shift + stretch *` those of the fit."""

    num_updates: int  # in a transition
    stride: float  # of their random walk
    shift: np.ndarray  # (h,)
    stretch: np.ndarray


class NestedKernel:
    """The hyperparameters get independence proposals, which follow the chains in warm-up.

    That matters in a large field, whose own small misfits add up to a bias of the hyperparameters.
    """

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        hyperparameters, nesting = density.approximation.base, density.approximation.transform
        assert isinstance(nesting, Nesting)
        self._target, self._density, self._nesting, self._rng = target, density, nesting, rng
        self._mixture = density.as_mixture(is_widened=True).prepared()
        self._moves = _moves(hyperparameters, self._mixture, len(starts), rng)
        self._given = nesting.given(starts[:, : hyperparameters.dim])
        noise = starts[:, hyperparameters.dim :]
        self._chains = State(noise, self._potential(self._given)(noise, 1))
        dim = hyperparameters.dim
        self.adapted = Adapted(1, _FIRST_STRIDE / np.sqrt(dim), np.zeros(dim), np.ones(dim))
        self._path: list[np.ndarray] = []
        self._walks: list[bool] = []  # whether each was accepted

    @staticmethod
    def needs(target: Target) -> Needs:
        return _NEEDS if target.dim <= _LARGE_DIM else _NEEDS._replace(chains=_FEW_CHAINS)

    @property
    def whitened(self) -> np.ndarray:
        return self._chains.points[:, self._target.watched % self._nesting.noise_dim]

    def points(self) -> np.ndarray:
        return self._nesting.place(self._given, self._chains.points[:, None])[:, 0]

    def advance(self, step_size: float, num_steps: int) -> Info:
        potential, rng = self._potential(self._given), self._rng
        self._chains, info = step(potential, self._chains, step_size, num_steps, rng)
        for _ in range(self.adapted.num_updates):
            self._update_hyperparameters()
        self._path.append(self._given.hyperparameters)
        return info

    def retune(self, correlations: np.ndarray) -> bool:
        path, count = np.array(self._path), len(self._given.hyperparameters)
        num_updates, stride, last_shift, last_stretch = self.adapted
        stride *= np.exp(2 * (np.mean(self._walks or _WALK_ACCEPTANCE) - _WALK_ACCEPTANCE))
        if lag_one(path).max() > max(_STICKY, correlations.max()):
            num_updates = _MAX_UPDATES
        self.adapted = self.adapted._replace(num_updates=num_updates, stride=stride)
        self._path, self._walks = [], []

        late = np.concatenate(path[len(path) // 2 :])
        mean, sds = self._density.approximation.base.moments()
        noise, old = _SIGNIFICANT / np.sqrt(count), last_shift + (last_stretch - 1) * mean
        stretch, offset = late.std(0) / sds, late.mean(0) - mean
        stretch = np.where(stretch > 1 + noise, stretch, 1)
        shift = np.where(np.abs(offset) > noise * sds, offset, 0) + (1 - stretch) * mean
        # Between separate modes the chains' mean says nothing of where each one lies.
        if self._log_prob(late, shift, stretch) < self._log_prob(late, last_shift, last_stretch):
            return False
        self.adapted = self.adapted._replace(shift=shift, stretch=stretch)
        return bool((np.abs(offset - old) > _FAR * sds * stretch).any())

    def _log_prob(
        self, hyperparameters: np.ndarray, shift: np.ndarray, stretch: np.ndarray
    ) -> float:
        """The mean log density of those hyperparameters under the proposals that were so moved."""
        unmoved = (hyperparameters - shift) / stretch
        return self._mixture.log_prob(unmoved).mean() - np.log(stretch).sum()

    def _update_hyperparameters(self) -> None:
        rng, (noise, old), (_, stride, shift, stretch) = self._rng, self._chains, self.adapted
        here, count = (self._given.hyperparameters - shift) / stretch, len(noise)
        (steps, jumps, log_probs), walks = next(self._moves), rng.random(count) < _WALK_SHARE
        log_odds = self._mixture.log_prob(here) - log_probs
        there, log_odds = select(walks, (here + stride * steps, 0 * log_odds), (jumps, log_odds))

        given = self._nesting.given(shift + stretch * there)
        new = self._potential(given)(noise, 1)
        is_accepted = rng.standard_exponential(count) > new.value - old.value - log_odds
        self._given, potential = select(is_accepted, (given, new), (self._given, old))
        self._chains = State(noise, potential)
        self._walks.extend(is_accepted[walks])

    def _potential(self, given: Conditional) -> Potential:
        """The potential as a function of the field's noise."""
        nesting, log_det = self._nesting, given.scale_factor.log_det()

        def potential(noise: Array, order: int) -> ValueAndGrad:
            value, gradient, _ = self._target(nesting.place(given, noise[:, None]), 1)
            slope = given.scale_factor.apply_transpose(nesting.structure.field_of(gradient))
            return ValueAndGrad(value[:, 0] - log_det, slope[:, 0])

        return potential


def _moves(
    fitted: Mixture, proposal: Mixture, count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    """For `count` chains, without end: steps of a walk, and jumps with their log densities."""
    size = _MOVES_AT_ONCE * count
    while True:
        steps = (fitted.draw(rng, size) - fitted.draw(rng, size)) / np.sqrt(2)
        jumps = proposal.draw(rng, size)
        parts = (np.split(own, _MOVES_AT_ONCE) for own in (steps, jumps, proposal.log_prob(jumps)))
        yield from zip(*parts, strict=True)
