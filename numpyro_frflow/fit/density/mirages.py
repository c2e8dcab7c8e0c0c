"""Mass that rounding invents far out on a log scale.

A negative binomial of huge concentration is one case: the terms of its density cancel, and what
is left rises without end. That can be smooth, but the way there is not.
"""

from __future__ import annotations

import math

import numpy as np

from ...flow.arrays import chunks
from ...target import Target

_PLACES = np.linspace(0, 1, 128)[:, None]  # along a path
# A place is rough if the energy bends by so many nats, and by this share of its rise.
_ROUGH, _ROUGH_SHARE = 3.0, 0.25
_ENDED = 7.0  # nats by which the tail must have fallen before that, or it may truly go on


def are_mirages(target: Target, origin: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether, on the straight path to each end, the mass runs out and the density turns rough.

    Only where a scale has changed by half of a float's digits. Elsewhere a jump may be real.
    """
    lengths = np.abs(ends - origin).max(1, where=target.is_constrained, initial=0)
    nearest = -math.log(target.precision) / 2
    found = lengths > nearest
    for index in np.flatnonzero(found):
        rises = _rises(target, origin, ends[index])
        bends = np.r_[0, np.abs(np.diff(rises, 2)), 0]
        is_rough = np.isfinite(bends) & (bends > _ROUGH + _ROUGH_SHARE * np.abs(rises))
        first = (is_rough & (_PLACES[:, 0] * lengths[index] > nearest)).argmax()
        found[index] = (rises[:first] > _ENDED).any()
    return found


def _rises(target: Target, origin: np.ndarray, end: np.ndarray) -> np.ndarray:
    parts = chunks(len(_PLACES), target.dim)
    energies = np.hstack(
        [target(origin + _PLACES[part] * (end - origin), 0).value for part in parts]
    )
    return energies - energies[0]
