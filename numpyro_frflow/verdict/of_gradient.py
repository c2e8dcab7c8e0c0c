"""A gradient that is not the slope of the density, as from a wrong `custom_jvp`.

Along short segments of unequal steps, differences of the density are compared with the trapezoid
rule on its gradient. A wrong gradient leaves an error in the slope that changes smoothly from step
to step. The errors of rounding, of a jump and of the rule itself do not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..flow.arrays import evenly
from ..target import Target
from .inspection import Fault, Inspection

_STEPS = np.array([0.8, 1.7, 0.5, 1.3, 0.7])  # in strides


class GradientTuning(NamedTuple):
    """The segments, and the error that counts as wrong.

    Attributes:
        segments: Their number, at which their points fill a batch or two.
        min_wrong: The number that must show an error.
        strides: Their steps, in sds. The longer one is for a density that is rough over the
            shorter.
        smooth: The ratio of an error to its scatter, which noise reaches in about one segment of
            500.
        max_error: The error as a share of the typical slope: well under what would pass for
            rounding.
        max_error_of_a_coordinate: The same for one coordinate, of whose error a random direction
            sees 1 / sqrt(d).
        flat: The share of the gradient's slope below which the density counts as flat. Rounding can
            swallow the likelihood, and leave the prior.
    """

    segments: int = 21
    min_wrong: int = 5
    strides: tuple[float, float] = 1 / 64, 1 / 8
    smooth: int = 8
    max_error: float = 0.25
    max_error_of_a_coordinate: float = 2.0
    flat: float = 0.1


def disagrees_with_density(inspection: Inspection) -> Fault | None:
    """A fault if it does so at the draws, at the sites where it does so most often."""
    tuning = inspection.tuning.gradient
    target, points, rng = inspection.target, inspection.draws.points, inspection.context.rng
    if not target.order or inspection.draws.error_bound is not None:  # the bound compares them too
        return None
    starts = points[evenly(tuning.segments, len(points))].astype(float)
    noise = rng.standard_normal(starts.shape) / math.sqrt(target.dim)
    directions = inspection.heaviest_gaussian.scale_factors.apply(noise)
    if _count_wrong(target, starts, directions, tuning) < tuning.min_wrong:
        return None
    scores = np.zeros(target.dim)
    for site in target.sites:
        within = np.zeros_like(directions)
        within[:, site.part] = directions[:, site.part]
        scores[site.part] = _count_wrong(target, starts, within, tuning)
    return inspection.fault_in(scores)


def _count_wrong(
    target: Target, starts: np.ndarray, directions: np.ndarray, tuning: GradientTuning
) -> int:
    """The number of segments whose error in the slope is both large and smooth."""
    share = min(tuning.max_error, tuning.max_error_of_a_coordinate / math.sqrt(target.dim))
    flat = tuning.flat if target.dtype == np.float32 else 0.0
    ends = np.r_[0, _STEPS.cumsum()]
    line = np.vander(ends[1:] - _STEPS / 2, 2)
    off_the_line = np.eye(len(_STEPS)) - line @ np.linalg.pinv(line)
    for stride in tuning.strides:
        points = starts[:, None] + stride * ends[:, None] * directions[:, None]
        points = points.astype(target.dtype).astype(float)
        values, gradients, _ = target(points, 1)
        assert gradients is not None
        slopes = np.diff(values) / _STEPS
        expected = np.vecdot(gradients[:, 1:] + gradients[:, :-1], np.diff(points, axis=1)) / 2
        errors = slopes - expected / _STEPS
        size, scatter = np.abs(errors.mean(1)), (errors @ off_the_line).std(1, ddof=2)
        is_large = size > share * np.median(np.nan_to_num(np.abs(slopes)))
        # Between two steps of a staircase the density is flat, which is smooth enough.
        is_flat = np.abs(slopes) <= flat * np.abs(expected / _STEPS)
        is_wrong = is_large & (size > tuning.smooth * scatter) & ~is_flat.any(1)
        # So is a staircase in one partial sum, beside others that are smooth.
        if is_wrong.any():
            is_wrong &= size * _STEPS.sum() > target.spacing(starts)
        count = int(is_wrong.sum())
        if count >= tuning.min_wrong or is_large.sum() < tuning.min_wrong:
            break
    return count
