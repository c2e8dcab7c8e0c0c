"""Tell mass that cancellation error invents, far out on a log scale, from a real tail.

A negative binomial of huge concentration is one case: the terms of its density cancel, and what is
left rises without end. The checks would then call a sound posterior improper. The false part can be
smooth, but second differences show that the way there is not.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..flow.approximation import Approximation, pull_back
from ..importance.defensive import MAX_TAILS
from ..importance.lines import along_lines
from ..importance.probes import ProbesTuning, in_long_tails
from ..target import Target

_PLACES = np.linspace(0, 1, 128)  # along a path
# A place is rough if the potential bends by so many nats, and by this share of its rise.
_ROUGH, _ROUGH_SHARE = 3.0, 0.25
_ENDED = 7.0  # nats by which the tail must have fallen before that, or it may truly go on
_REACH = 2  # of a search for one, in the digits of a float; no proposal goes further


def are_cancellation_errors(target: Target, origin: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Whether, on the straight path to each end, the mass runs out and the density turns rough."""
    return _sound_shares(target, origin, ends) < 1


def without_cancellation_errors(target: Target, fit: Approximation, probes: ProbesTuning) -> Target:
    """The target, cut off where a long tail of a constrained site turns rough."""
    axes = target.watched[target.is_constrained[target.watched]]
    tails = in_long_tails(target, pull_back(fit, target), fit.base, probes, axes)
    if not 0 < len(tails) <= MAX_TAILS:
        return target
    origin = fit.push(fit.base.heaviest().means)[0]
    steps = (fit.push(tails) - origin) * target.is_constrained
    steps = np.sign(steps) * (np.abs(steps).argmax(1)[:, None] == np.arange(target.dim))
    steps *= -_REACH * math.log(target.precision)
    shares = _sound_shares(target, origin, origin + steps)
    if (shares == 1).all():
        return target
    steps = (shares[:, None] * steps)[shares < 1]
    bounds = (origin + np.where(side * steps > 0, steps, side * np.inf) for side in (-1, 1))
    lower, upper = (pick(own, axis=0) for pick, own in zip((np.max, np.min), bounds, strict=True))
    return replace(target, bounds=np.stack([lower, upper]))


def _sound_shares(target: Target, origin: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The share of the straight path to each end that is free of cancellation error.

    That begins only where a scale has changed by half of its digits. Nearer, a jump may be real.
    """
    lengths = np.abs(ends - origin).max(1, where=target.is_constrained, initial=0)
    nearest, shares = -math.log(target.precision) / 2, np.ones(len(ends))
    for index in np.flatnonzero(lengths > nearest):
        (potentials,) = along_lines(target, origin, ends[[index]] - origin, _PLACES)
        rises = potentials - potentials[0]
        bends = np.r_[0, np.abs(np.diff(rises, 2)), 0]
        is_rough = np.isfinite(bends) & (bends > _ROUGH + _ROUGH_SHARE * np.abs(rises))
        first = (is_rough & (_PLACES * lengths[index] > nearest)).argmax()
        if (rises[:first] > _ENDED).any():
            shares[index] = _PLACES[first - 1]
    return shares
