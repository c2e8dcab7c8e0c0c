"""Functions of the hyperparameters, a few of which span how a field's natural parameters vary.

A scale enters a precision as a power, which is an exponential of its unconstrained value; so does
a correlation. Products of such exponentials are then exact, however deep the funnel. Powers of a
saturating ramp take up what is left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_RAMP = 2.5  # in sds of the design points, so that it bends within their range
_MARGIN = 8.0  # beyond the design points, past which the terms stay as they are, and so finite
_MAX_EXPONENT = 150  # within that range; a hyperparameter in large units has no exponentials
_RATE_STEPS = -2, -1, 1, 2
_MAX_TERMS, _MAX_SHARE = 40, 0.75  # in all, and of the design points, which must also check them
_NEW = 1e-6  # the least share of a term that earlier ones may leave, or it is rounding
_EXACT = 1e-4  # nats; no term is added to gain less


class Basis(NamedTuple):
    """exp(rates . (t - centre)) times the product of the ramps to their `powers`."""

    centre: Float[np.ndarray, " h"]
    scale: Float[np.ndarray, " h"]
    low: Float[np.ndarray, " h"]
    high: Float[np.ndarray, " h"]
    rates: Int[np.ndarray, "terms h"]
    powers: Int[np.ndarray, "terms h"]

    def __call__(self, hyperparameters: Float[np.ndarray, "n h"]) -> Float[np.ndarray, "n terms"]:
        offsets = np.clip(hyperparameters, self.low, self.high) - self.centre
        ramps = np.tanh(offsets / self.scale)
        return np.exp(offsets @ self.rates.T) * (ramps[:, None] ** self.powers).prod(-1)

    def smoother(
        self, design_points: np.ndarray, weights: np.ndarray
    ) -> Float[np.ndarray, "terms n"]:
        """The matrix that takes values at the design points to least-squares coefficients."""
        columns = weights[:, None] * self(design_points)
        norms = np.linalg.norm(columns, axis=0)
        return np.linalg.pinv(columns / norms) / norms[:, None] * weights


def choose_terms(
    design_points: Float[np.ndarray, "n h"], values: Float[np.ndarray, "n m"], weights: np.ndarray
) -> Basis:
    """The terms that best predict a design point's values from the other design points'.

    The weighted squared error should be in nats. Terms grow out of earlier ones and are then
    pruned, as in Friedman's MARS (1991).
    """
    shares = weights**2 / (weights**2).sum()
    centre, margin = shares @ design_points, np.maximum(_MARGIN, np.ptp(design_points, axis=0))
    scale = _RAMP * np.sqrt(shares @ (design_points - centre) ** 2)
    low, high = design_points.min(0) - margin, design_points.max(0) + margin
    box = centre, np.where(scale > 0, scale, 1.0), low, high

    def terms_of(shapes: np.ndarray) -> Basis:
        return Basis(*box, *np.split(shapes, 2, axis=1))

    def columns_of(shapes: np.ndarray) -> np.ndarray:
        columns = weights[:, None] * terms_of(shapes)(design_points)
        return columns / np.linalg.norm(columns, axis=0)

    targets = weights[:, None] * np.linalg.qr(values.T, mode="r").T
    reach = np.maximum(high - centre, centre - low)
    shapes = _grown(columns_of, targets, reach)
    return terms_of(shapes[_pruned(columns_of(shapes), targets)])


def _grown(
    columns_of: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Rows of rates and powers. Each is a step away from an earlier one."""
    dim = len(reach)
    steps = np.vstack([*(k * np.eye(dim, 2 * dim) for k in _RATE_STEPS), np.eye(dim, 2 * dim, dim)])
    shapes, basis = np.zeros((0, 2 * dim), int), np.zeros((len(targets), 0))
    offers = np.zeros((1, 2 * dim), int)
    columns = columns_of(offers)
    while len(shapes) < max(1, min(_MAX_TERMS, int(_MAX_SHARE * len(targets)))):
        for _ in range(2):  # once leaves too much of the basis in a column that is nearly in it
            columns = columns - basis @ (basis.T @ columns)
        norms = np.linalg.norm(columns, axis=0)
        gains = np.where(norms > _NEW, ((targets.T @ columns / norms) ** 2).sum(0), 0.0)
        best = gains.argmax()
        if len(shapes) and not gains[best] > _EXACT:
            break
        shapes = np.vstack([shapes, offers[best]])
        basis = np.c_[basis, columns[:, best] / norms[best]]
        more = shapes[-1] + steps.astype(int)
        more = more[np.abs(more[:, :dim]) @ reach < _MAX_EXPONENT]
        offers, columns = np.vstack([offers, more]), np.hstack([columns, columns_of(more)])
    return shapes


def _pruned(columns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The columns to keep: the least useful go one by one, and the best set on the way wins."""
    kept, best, least = np.arange(columns.shape[1]), np.arange(1), np.inf
    while len(kept):
        inverse = np.linalg.pinv(columns[:, kept])
        coefficients = inverse @ targets
        leverages = np.einsum("nk,kn->n", columns[:, kept], inverse)
        residuals = targets - columns[:, kept] @ coefficients
        # The error of each design point when it is left out.
        error = ((residuals**2).sum(1) / (1 - leverages) ** 2).sum()
        if error < least + _EXACT:
            best, least = kept, min(least, error)
        kept = np.delete(kept, ((coefficients**2).sum(1) / (inverse**2).sum(1)).argmin())
    return best
