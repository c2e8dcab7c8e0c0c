"""The field between the knots, and how new knots check and improve it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....flow.arrays import concatenate, put, take
from ....flow.field import FieldFlow
from ....flow.mixture import Mixture
from ....flow.nesting import Nesting
from ....flow.regression import nesting_through
from .knots import TOLERANCE, Knots, free_energies, settle
from .reweighting import POWER

_STEPS = 12  # from the interpolation; a knot that needs more lies where nothing matters
_WILD = 5.0  # nats of error, from which the flow may take too many steps
_FORGOTTEN = 12.0  # nats below the peak of the knots' density, where a knot is dropped


class Interpolation(NamedTuple):
    knots: Knots
    nesting: Nesting
    is_doubtful: bool = False  # the one before it was wild at some knot

    @classmethod
    def of(cls, flow: FieldFlow, knots: Knots, spread: Mixture) -> Interpolation:
        """A knot counts as far as it has converged, and lies within `spread` or has mass."""
        knots = take(knots, np.isfinite(knots.free_energy + knots.speed))
        closeness = spread.log_prob(knots.gaussians.hubs)
        depth = knots.free_energy - knots.free_energy.min()
        closeness = np.maximum(closeness - closeness.max(), -POWER * depth)
        knots, closeness = take((knots, closeness), closeness > -_FORGOTTEN)
        weights = np.exp(closeness / 2) / (TOLERANCE + np.median(knots.speed) + knots.speed)
        probe = np.sign(flow.nodes[:1])
        return cls(knots, nesting_through(flow.structure, knots.gaussians, weights, probe))

    def extended(
        self, flow: FieldFlow, hubs: np.ndarray, spread: Mixture, tolerance: float
    ) -> tuple[Interpolation, Knots]:
        """With knots at `hubs` too, and those. Each starts from here, and so measures the error.

        Where the nearest knot is much the better start, the error counts as infinite.
        """
        given, old = self.nesting.given(hubs), self.knots.gaussians
        starts = self.nesting.gaussians(given)
        offsets = (hubs[:, None] - old.hubs) / spread.moments()[1]
        nearest = take(old, (offsets**2).sum(-1).argmin(-1))._replace(hubs=hubs)
        is_wild = ~given.root.is_positive
        if self.is_doubtful:
            is_wild |= ~(free_energies(flow, starts) < free_energies(flow, nearest) + _WILD)
        put(starts, is_wild, take(nearest, is_wild))
        fresh = settle(flow, starts, tolerance, _STEPS)
        fresh = fresh._replace(error=np.where(is_wild, np.inf, fresh.error))
        interpolation = self.of(flow, concatenate([self.knots, fresh]), spread)
        return interpolation._replace(is_doubtful=not fresh.error.max() < _WILD), fresh
