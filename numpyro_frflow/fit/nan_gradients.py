"""Gradients that are NaN where the density is finite, as after a `where` or in an ODE's adjoint.

Neither a flow nor a trajectory can enter such a region. Far from the mass that is harmless, and
overflow makes it common. These tests find where it is not.
"""

from __future__ import annotations

import numpy as np

from ..flow.arrays import Array, take
from ..flow.estimators import ValueAndGrad
from ..importance.resampling import dispersed
from ..target import Target
from .context import AssessedFit, Context
from .descent import Outcome

REMEDY = (
    "Guard the argument as well as the result of each jnp.where, and replace odeint, whose "
    "gradient solves backwards in time, by Diffrax. Or use estimator='stein', which needs none."
)

_STRIDES = 0.5 ** np.arange(8)[:, None]  # downhill, in unconstrained units
_DRAWS, _MAX_SHARE = 128, 0.01  # chains that lacked more would be off by 0.2 probits


def downhill_of(target: Target, end: Outcome) -> np.ndarray | None:
    """The coordinates, (d,), whose NaN gradient has kept a flow far from the mass, if any has.

    It is far if a step downhill gains more than a nat for each coordinate.
    """
    if end.converged or not (end.is_usable and target.order):
        return None
    mean = take(end.mixture, 0).means
    level, slope, _ = target(mean[None], 1)
    assert slope is not None
    if not 0 < (norm := np.linalg.norm(slope)) < np.inf:
        return None
    found = target(mean - _STRIDES * slope / norm, 1)
    is_nan = _are_nan(found)[found.value < level - target.dim].any(0)
    return is_nan if is_nan.any() else None


def are_common(assessed: AssessedFit, rng: np.random.Generator) -> bool:
    """Whether the flow has met them, and they hold too much of the mass for chains to leave out."""
    fit, target, proposals, _ = assessed
    if fit.findings.nan_gradients is None or not (target.order and proposals.ess):
        return False
    found = target(dispersed(proposals, rng, _DRAWS).astype(float), 1)
    return bool(_are_nan(found).any(1).mean() > _MAX_SHARE)


class NanWatch:
    """Its `context` notes the coordinates in which it meets them."""

    def __init__(self, context: Context) -> None:
        self._potential, self.seen = context.target.potential, np.zeros(context.target.dim, bool)
        self.context = context.on_target_with(potential=self._watched)

    def _watched(self, points: Array, order: int) -> ValueAndGrad:
        found = self._potential(points, order)
        if found.gradient is not None and np.isnan(found.gradient).any():
            self.seen |= _are_nan(found).reshape(-1, len(self.seen)).any(0)
        return found


def _are_nan(found: ValueAndGrad) -> np.ndarray:
    """Whether each entry of the gradients is NaN at a finite density."""
    assert found.gradient is not None
    return np.isnan(found.gradient) & np.isfinite(found.value)[..., None]
