"""The Gaussian at a mode, with the curvature there. Single gradients lead to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import symmetric_part
from ...flow.mixture import Mixture
from ...flow.roots import DenseRoot
from ...target import Target
from .downhill import Place, downhill
from .search import Search

_ROUNDS = 6  # badly scaled columns take three or four
_FIRST_STRIDE = 100.0  # of a descent, in sds
_LEVEL_STEPS, _LEVEL = 4, 1.0  # a descent ends when so many gradients gain less than so many nats
_MIN_DESCENT = 30  # gradients; otherwise it may take as many as measuring the curvature does
_DIFFERENCE = 0.3  # in sds: short of any bend, and well above rounding
# In the units of the last round. Beyond these, its differences were too short or too long.
_FLATTEST, _STEEPEST = 1e-4, 1e3


def laplace(search: Search, guess: Mixture) -> Mixture | None:
    """Each round descends, and then measures the curvature by which the next is whitened."""
    target, journal = search.target, search.journal
    point, root = guess.means[0], guess.roots.dense().matrix[0]
    for _ in range(min(_ROUNDS, journal.steps_left // 2)):
        point, energy = _bottom(target, point, root)
        sides = target(point + _DIFFERENCE * np.stack([root.T, -root.T]), 1).gradient
        assert sides is not None
        if not np.isfinite(sides).all():
            return None
        hessian = symmetric_part((sides[0] - sides[1]) @ root) / (2 * _DIFFERENCE)
        curvatures, axes = np.linalg.eigh(hessian)
        # Turned back again, since rounding alone picks the axes among equal curvatures.
        root = root @ (axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))) @ axes.T
        gaussian = Mixture.even(point[None], root)
        free_energy = energy + gaussian.log_terms(np.zeros((1, target.dim))).item()
        journal.record("newton", free_energy, Approximation(gaussian))
        newton_step = -sides.mean((0, 1)) @ root
        is_measured = curvatures[0] > _FLATTEST and curvatures[-1] < _STEEPEST
        if is_measured and newton_step @ newton_step < target.dim:
            return gaussian._replace(means=gaussian.place(newton_step[None])[0])
    return None


def _bottom(target: Target, start: np.ndarray, root: np.ndarray) -> Place:
    limit = max(_MIN_DESCENT, 2 * target.dim)

    def is_done(path: Sequence[Place]) -> bool:
        fall = path[-_LEVEL_STEPS - 1].energy - path[-1].energy if path[_LEVEL_STEPS:] else np.inf
        return fall < _LEVEL or len(path) >= limit

    return downhill(target, start, DenseRoot(_FIRST_STRIDE * root), 0.0, is_done)
