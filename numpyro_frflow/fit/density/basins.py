"""Which points lie in one basin of the energy. It takes no flow, and so no convergence."""

from __future__ import annotations

import numpy as np

from ...flow.arrays import chunks
from ...target import Target

_PLACES = np.linspace(0, 1, 9)[:, None]  # along a segment
_BARRIER = 2.0  # nats, which any sampler crosses often


def leaders_of(target: Target, points: np.ndarray) -> np.ndarray:
    """For each point, the first from which no barrier parts it on a straight path."""
    leaders, left = np.arange(len(points)), np.arange(len(points))
    while len(left) > 1:
        first, others = left[0], left[1:]
        is_parted = are_parted(target, points[first], points[others])
        leaders[others[~is_parted]], left = first, others[is_parted]
    return leaders


def are_parted(target: Target, origin: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether the energy rises and falls again on the straight path to each end."""
    energies = np.empty((len(ends), len(_PLACES)))
    for part in chunks(len(ends), len(_PLACES) * target.dim, at_least=1):
        energies[part] = target(origin + _PLACES * (ends[part] - origin)[:, None], 0).value
    before = np.minimum.accumulate(energies, axis=1)
    after = np.minimum.accumulate(energies[:, ::-1], axis=1)[:, ::-1]
    return (energies > np.maximum(before, after) + _BARRIER).any(1)
