"""The field between the knots, by least squares, and how new knots check and improve it.

Every entry gets the same blend of the knots, so a direction that they all leave soft stays soft.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..flow.arrays import chunks, concatenate, put, take
from ..flow.mixture import Mixture
from .basis import choose_terms
from .design_points import TOLERANCE, Knots, negative_elbos, settle
from .field import FieldFlow, Gaussians
from .mixtures import POWER
from .sparse.precision import Structure
from .transform import Nesting

_STEPS = 12  # from the interpolation; a knot that needs more lies where nothing matters
_WILD = 5.0  # nats of error, from which the flow may take too many steps
_FORGOTTEN = 12.0  # nats below the peak of the knots' density, where a knot is dropped

# A knot deep in a funnel is stiff in some directions, where only its relative error matters. But
# if the terms are exact there, its other directions should count in full: nothing else keeps
# noise out of a term that grows so large. These powers of its stiffness are tried as a discount.
_DISCOUNTS = 1.0, 0.5, 0.0
_FUNNEL = 30  # a range of stiffness below which the first one serves
_MAX_ERROR = 5.0  # nats, beyond which a knot is simply missed


class Interpolation(NamedTuple):
    knots: Knots
    nesting: Nesting
    is_doubtful: bool = False  # the one before it was wild at some knot

    @classmethod
    def of(cls, flow: FieldFlow, knots: Knots, spread: Mixture) -> Interpolation:
        """A knot counts as far as it has converged, and lies within `spread` or has mass."""
        knots = take(knots, np.isfinite(knots.negative_elbo + knots.speed))
        closeness = spread.log_prob(knots.gaussians.hubs)
        depth = knots.negative_elbo - knots.negative_elbo.min()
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
            is_wild |= ~(negative_elbos(flow, starts) < negative_elbos(flow, nearest) + _WILD)
        put(starts, is_wild, take(nearest, is_wild))
        fresh = settle(flow, starts, tolerance, _STEPS)
        fresh = fresh._replace(error=np.where(is_wild, np.inf, fresh.error))
        interpolation = self.of(flow, concatenate([self.knots, fresh]), spread)
        return interpolation._replace(is_doubtful=not fresh.error.max() < _WILD), fresh


def nesting_through(
    structure: Structure, knots: Gaussians, weights: np.ndarray, noise: np.ndarray
) -> Nesting:
    """In the Fisher metric of the heaviest knot, as a row of `noise` sees it."""
    heaviest = take(knots, [weights.argmax()])
    metric, origin = structure.root(heaviest.precisions), heaviest.means[0]
    probe = metric.apply(noise[None])[0, 0]
    rows = np.stack([knots.means - origin, np.broadcast_to(probe, knots.means.shape)], axis=1)
    for part in chunks(len(rows), structure.width):
        root = structure.root(knots.precisions[part])
        rows[part] = root.solve_transpose(root.solve(rows[part]))
    whitened = metric.apply_transpose(rows.reshape(1, -1, len(origin))).reshape(rows.shape)
    stiffness, scales = (
        np.sqrt((whitened[:, 1] ** 2).mean(-1)),
        np.sqrt(weights / weights.sum() / 2),
    )
    terms = choose_terms(knots.hubs, whitened.reshape(len(rows), -1), scales / stiffness)

    def discounted(power: float) -> Nesting:
        smoother = terms.smoother(knots.hubs, scales / stiffness**power)
        return Nesting(structure, terms, origin, smoother @ knots.precisions, smoother @ rows[:, 0])

    if not stiffness.max() > _FUNNEL * stiffness.min():
        return discounted(_DISCOUNTS[0])
    return min(map(discounted, _DISCOUNTS), key=lambda own: weights @ _errors(own, knots, noise))


def _errors(nesting: Nesting, knots: Gaussians, noise: np.ndarray) -> np.ndarray:
    """About the KL at each knot."""
    structure, errors = nesting.structure, np.empty(len(knots.hubs))
    for part in chunks(len(errors), structure.width):
        hubs, means, precisions = take(knots, part)
        given = nesting.given(hubs)
        offsets = structure.field_of(nesting.place(given, noise)) - means[:, None]
        squares = ((structure.root(precisions).solve(offsets) - noise) ** 2).sum((1, 2))
        errors[part] = np.where(given.root.is_positive, squares / 2, np.inf)
    return np.fmin(errors, _MAX_ERROR)
