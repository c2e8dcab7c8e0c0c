"""Markov moves in the coordinates of a nested fit, where the hubs and the field's noise are nearly
independent: HMC moves the noise with the hubs held, and the hubs move with the noise held.
"""

from __future__ import annotations

import itertools

import numpy as np

from ...flow.arrays import Array, select
from ...flow.estimators import Energy, Jet
from ...flow.nesting import Conditional, Nesting
from ...target import Target
from ..families import FAMILIES
from ..fitted import Fit
from ..weights.proposing import draw_defensively, log_defensive
from .moves import Chains, move

_LEAP_WORK, _FACTOR_WORK = 4, 10  # of an entry and of a product, in the units of the model's work
_MAX_HUB_MOVES = 3
_WALK_ACCEPTANCE, _FIRST_STRIDE = 0.3, 2.0  # the usual optimum; the stride is over sqrt(hubs)
_SIGNIFICANT = 2.0  # standard errors by which the chains must differ from the hubs' density
_FAR = 0.5  # in sds: after such a shift the chains may still be on their way


class NestedKernel:
    """The hubs jump to independent draws from a density that follows the chains during warm-up.

    That matters in a large field, whose own small misfits add up to a bias of the hubs.
    """

    def __init__(
        self, target: Target, fit: Fit, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        hubs, nesting = fit.approximation.base, fit.approximation.transform
        assert isinstance(nesting, Nesting)
        self._target, self._fit, self._nesting, self._rng = target, fit, nesting, rng
        self._white = FAMILIES["diagonal"].start(np.zeros((1, nesting.noise_dim)), 1.0)
        self._given, noise = nesting.given(starts[:, : hubs.dim]), starts[:, hubs.dim :]
        self._chains = Chains(noise, self._energy(self._given)(noise, 1))
        self._stride = _FIRST_STRIDE / np.sqrt(hubs.dim)
        self._shift, self._stretch = np.zeros(hubs.dim), np.ones(hubs.dim)
        self._path: list[np.ndarray] = []
        self._walked: list[float] = []  # the share accepted
        self._turns = itertools.cycle([self._jump, self._walk, self._jump])

    @property
    def whitened(self) -> np.ndarray:
        return self._chains.points[:, self._target.watched % self._nesting.noise_dim]

    def points(self) -> np.ndarray:
        return self._nesting.place(self._given, self._chains.points[:, None])[:, 0]

    def advance(self, step_size: float, num_leaps: int) -> np.ndarray:
        energy, rng = self._energy(self._given), self._rng
        self._chains, errors = move(self._white, energy, self._chains, step_size, num_leaps, rng)
        for _ in range(self._hub_moves(num_leaps)):
            next(self._turns)()
        self._path.append(self._given.hubs)
        return errors

    def retune(self) -> bool:
        path, count = np.vstack(self._path[len(self._path) // 2 :]), len(self._given.hubs)
        self._stride *= np.exp(2 * (np.mean(self._walked) - _WALK_ACCEPTANCE))
        self._path, self._walked = [], []
        mean, sds = self._fit.approximation.base.moments()
        noise, old = _SIGNIFICANT / np.sqrt(count), self._shift + (self._stretch - 1) * mean
        stretch, offset = path.std(0) / sds, path.mean(0) - mean
        self._stretch = np.where(stretch > 1 + noise, stretch, 1)
        self._shift = np.where(np.abs(offset) > noise * sds, offset, 0) + (1 - self._stretch) * mean
        return bool((np.abs(offset - old) > _FAR * sds * self._stretch).any())

    def _hub_moves(self, num_leaps: int) -> int:
        """For about half the work of a trajectory."""
        leap = self._target.work + _LEAP_WORK * self._nesting.structure.width
        share = leap / (leap + _FACTOR_WORK * self._nesting.structure.elimination.num_products)
        return int(np.clip(round(share * num_leaps / 2), 1, _MAX_HUB_MOVES))

    def _jump(self) -> None:
        fit, old = self._fit, (self._given.hubs - self._shift) / self._stretch
        new = draw_defensively(fit, self._rng, len(old))
        log_odds = log_defensive(fit, old) - log_defensive(fit, new)
        self._try(self._shift + self._stretch * new, log_odds)

    def _walk(self) -> None:
        """Jumps alone would not find a tail that their density lacks."""
        hubs, old, rng = self._fit.approximation.base, self._given.hubs, self._rng
        steps = (hubs.draw(rng, len(old)) - hubs.draw(rng, len(old))) / np.sqrt(2)
        self._walked.append(self._try(old + self._stride * self._stretch * steps, 0.0))

    def _try(self, hubs: np.ndarray, log_odds: np.ndarray | float) -> float:
        """Accept or reject these hubs, and return the share accepted."""
        given, (noise, old) = self._nesting.given(hubs), self._chains
        new = self._energy(given)(noise, 1)
        is_accepted = self._rng.standard_exponential(len(hubs)) > new.value - old.value - log_odds
        self._given, energy = select(is_accepted, (given, new), (self._given, old))
        self._chains = Chains(noise, energy)
        return float(is_accepted.mean())

    def _energy(self, given: Conditional) -> Energy:
        """In the field's noise."""
        nesting, log_det = self._nesting, given.root.log_det()

        def energy(noise: Array, order: int) -> Jet:
            value, gradient, _ = self._target(nesting.place(given, noise[:, None]), 1)
            slope = given.root.apply_transpose(nesting.structure.field_of(gradient))
            return Jet(value[:, 0] - log_det, slope[:, 0])

        return energy
