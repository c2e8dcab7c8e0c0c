"""The field between the design points, and how new ones check and improve it.

It is a least-squares fit. Every entry gets the same blend of the design points, so a direction that
they all leave soft stays soft.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..flow.arrays import chunks, concatenate, put, take
from ..flow.mixture import Mixture
from .basis import choose_terms
from .design_points import TOLERANCE, DesignPoints, converge_field, negative_elbos
from .field import FieldFlow, Gaussians
from .mixtures import POWER
from .sparse.precision import Structure
from .transform import Nesting

_STEPS = 12  # from the interpolation; a design point that needs more lies where nothing matters
_WILD = 5.0  # nats of error, from which the flow may take too many steps
_FORGOTTEN = 12.0  # nats below the design's peak, where a design point is dropped

# A design point deep in a funnel is stiff in some directions, where only its relative error
# matters. But if the terms are exact there, its other directions should count in full: nothing else
# keeps noise out of a term that grows so large. These powers of its stiffness are tried as a
# discount.
_DISCOUNTS = 1.0, 0.5, 0.0
_FUNNEL = 30  # a range of stiffness below which the first one serves
_MAX_ERROR = 5.0  # nats, beyond which a design point is simply missed


class Interpolation(NamedTuple):
    """The design points so far, and the transform that passes through them."""

    design_points: DesignPoints
    nesting: Nesting
    is_doubtful: bool = False  # the one before it was wild at some design point

    @classmethod
    def of(cls, flow: FieldFlow, design_points: DesignPoints, design: Mixture) -> Interpolation:
        """The interpolation of those design points.

        Each counts as far as it has converged, and lies within `design` or has mass.
        """
        is_finite = np.isfinite(design_points.negative_elbo + design_points.decrement)
        design_points = take(design_points, is_finite)
        closeness = design.log_prob(design_points.gaussians.hyperparameters)
        depth = design_points.negative_elbo - design_points.negative_elbo.min()
        closeness = np.maximum(closeness - closeness.max(), -POWER * depth)
        design_points, closeness = take((design_points, closeness), closeness > -_FORGOTTEN)
        errors = TOLERANCE + np.median(design_points.decrement) + design_points.decrement
        weights = np.exp(closeness / 2) / errors
        probe = np.sign(flow.nodes[:1])
        return cls(
            design_points, nesting_through(flow.structure, design_points.gaussians, weights, probe)
        )

    def extended(
        self, flow: FieldFlow, hyperparameters: np.ndarray, design: Mixture, tolerance: float
    ) -> tuple[Interpolation, DesignPoints]:
        """The interpolation with design points at `hyperparameters` too, and those points.

        Each starts from this interpolation, and so measures its error. Where the nearest design
        point is much the better start, the error counts as infinite.
        """
        given, old = self.nesting.given(hyperparameters), self.design_points.gaussians
        starts = self.nesting.gaussians(given)
        offsets = (hyperparameters[:, None] - old.hyperparameters) / design.moments()[1]
        nearest = take(old, (offsets**2).sum(-1).argmin(-1))
        nearest = nearest._replace(hyperparameters=hyperparameters)
        is_wild = ~given.scale_factor.is_positive
        if self.is_doubtful:
            is_wild |= ~(negative_elbos(flow, starts) < negative_elbos(flow, nearest) + _WILD)
        put(starts, is_wild, take(nearest, is_wild))
        fresh = converge_field(flow, starts, tolerance, _STEPS)
        fresh = fresh._replace(error=np.where(is_wild, np.inf, fresh.error))
        interpolation = self.of(flow, concatenate([self.design_points, fresh]), design)
        return interpolation._replace(is_doubtful=not fresh.error.max() < _WILD), fresh


def nesting_through(
    structure: Structure, design_points: Gaussians, weights: np.ndarray, noise: np.ndarray
) -> Nesting:
    """The transform that best fits the Gaussians at the design points, so weighted.

    Errors are measured in the Fisher metric of the heaviest, as a row of `noise` sees it.
    """
    heaviest = take(design_points, [weights.argmax()])
    metric, origin = structure.factorise(heaviest.precisions), heaviest.means[0]
    probe = metric.apply(noise[None])[0, 0]
    rows = np.stack(
        [design_points.means - origin, np.broadcast_to(probe, design_points.means.shape)], axis=1
    )
    for part in chunks(len(rows), structure.width):
        scale_factor = structure.factorise(design_points.precisions[part])
        rows[part] = scale_factor.solve_transpose(scale_factor.solve(rows[part]))
    whitened = metric.apply_transpose(rows.reshape(1, -1, len(origin))).reshape(rows.shape)
    stiffness = np.sqrt((whitened[:, 1] ** 2).mean(-1))
    scales = np.sqrt(weights / weights.sum() / 2)
    terms = choose_terms(
        design_points.hyperparameters, whitened.reshape(len(rows), -1), scales / stiffness
    )

    def discounted(power: float) -> Nesting:
        smoother = terms.smoother(design_points.hyperparameters, scales / stiffness**power)
        return Nesting(
            structure, terms, origin, smoother @ design_points.precisions, smoother @ rows[:, 0]
        )

    if not stiffness.max() > _FUNNEL * stiffness.min():
        return discounted(_DISCOUNTS[0])
    return min(
        map(discounted, _DISCOUNTS), key=lambda own: weights @ _errors(own, design_points, noise)
    )


def _errors(nesting: Nesting, design_points: Gaussians, noise: np.ndarray) -> np.ndarray:
    """About the KL from the transform's Gaussian to the true one at each design point."""
    structure, errors = nesting.structure, np.empty(len(design_points.hyperparameters))
    for part in chunks(len(errors), structure.width):
        hyperparameters, means, precisions = take(design_points, part)
        given = nesting.given(hyperparameters)
        offsets = structure.field_of(nesting.place(given, noise)) - means[:, None]
        squares = ((structure.factorise(precisions).solve(offsets) - noise) ** 2).sum((1, 2))
        errors[part] = np.where(given.scale_factor.is_positive, squares / 2, np.inf)
    return np.fmin(errors, _MAX_ERROR)
