"""The field between the knots, and how new knots check and improve it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....flow.arrays import concatenate, put, take
from ....flow.field import FieldFlow
from ....flow.mixture import Mixture
from ....flow.nesting import Nesting
from ....flow.regression import nesting_through
from .knots import TOLERANCE, Knots, settle
from .reweighting import POWER

_STEPS = 12  # from the interpolation; a knot that needs more lies where nothing matters
_FORGOTTEN = 12.0  # nats below the peak of the knots' density, where a knot is dropped


class Interpolation(NamedTuple):
    knots: Knots
    nesting: Nesting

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
        self, flow: FieldFlow, hubs: np.ndarray, spread: Mixture, tolerance: float = TOLERANCE
    ) -> tuple[Interpolation, Knots]:
        """With knots at `hubs` too, and those. Each starts from here, and so measures the error."""
        given, old = self.nesting.given(hubs), self.knots.gaussians
        starts, is_wild = self.nesting.gaussians(given), ~given.root.is_positive
        gaps = (hubs[is_wild, None] - old.hubs) / spread.moments()[1]
        put(starts[1:], is_wild, take(old[1:], (gaps**2).sum(-1).argmin(-1)))
        fresh = settle(flow, starts, tolerance, _STEPS)
        fresh = fresh._replace(error=np.where(is_wild, np.inf, fresh.error))
        return self.of(flow, concatenate([self.knots, fresh]), spread), fresh
