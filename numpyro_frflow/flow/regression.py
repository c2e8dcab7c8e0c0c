"""Fit a `Nesting` to the field's Gaussians at some knots, by least squares.

Every entry gets the same blend of the knots, so a direction that they all leave soft stays soft.
"""

from __future__ import annotations

import numpy as np

from .arrays import chunks, take
from .field import Gaussians
from .nesting import Nesting
from .sparse.precision import Structure
from .terms import choose_terms

# A knot deep in a funnel is stiff in some directions, where only its relative error matters. But
# if the terms are exact there, its other directions should count in full: nothing else keeps
# noise out of a term that grows so large. These powers of its stiffness are tried as a discount.
_DISCOUNTS = 1.0, 0.5, 0.0
_FUNNEL = 30  # a range of stiffness below which the first one serves
_MAX_ERROR = 5.0  # nats, beyond which a knot is simply missed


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
