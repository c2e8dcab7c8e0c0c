"""Faults of the precision in which the model is computed. No sampler could mend them."""

from __future__ import annotations

import math

import numpy as np

from ...flow.arrays import evenly
from .evidence import Evidence, Fault

_MAX_COARSENESS = 0.5  # the gap between neighbouring floats, in conditional sds
_COARSENESS_NODES = 16  # the sds are needed only roughly

_MAX_ROUNDING = 0.3  # nats; a staircase with that error moves a quantile by about 0.1 probits
_STRIDES = 1 / 64, 1 / 8, 1.0  # in sds
_MISMATCH = 0.25  # of the change that a stride should bring
_UTTER = 1000.0  # nats, which are reported for any larger error, or an infinite one
_SEGMENTS = 32  # their ends make one batch

_TAIL_LEVELS = 0.025, 0.1  # between which the length of an exponential tail is measured
_MAX_LOST = 0.004  # of the mass; with more, the quantile at 2.5% is off by 0.07 probits


def is_too_narrow(evidence: Evidence) -> Fault | None:
    """Too few floats lie within the posterior."""
    gaussian, target = evidence.heaviest_gaussian, evidence.target
    nodes = evidence.search.rng.standard_normal((_COARSENESS_NODES, target.dim))
    inverse_sds = gaussian.roots.solve_transpose(nodes).std(0)
    coarseness = target.precision * np.abs(gaussian.means) * inverse_sds
    return evidence.fault_in(coarseness) if coarseness.max() > _MAX_COARSENESS else None


def is_noisy(evidence: Evidence) -> Fault | None:
    """The density's values disagree with its gradient, over short strides as over long ones.

    A true jump in the density spoils only the long ones, and slight rounding only the short.
    """
    target, points, rng = evidence.target, evidence.draws.points, evidence.search.rng
    rests_on_gradients = evidence.draws.error_bound is not None
    if not target.order or target.dtype == np.float64 or rests_on_gradients:
        return None
    starts, gaussian = points[evenly(_SEGMENTS, len(points))], evidence.heaviest_gaussian
    directions = gaussian.roots.apply(rng.standard_normal(starts.shape)) / math.sqrt(target.dim)
    for stride in _STRIDES:
        ends = np.stack([starts, starts + stride * directions]).astype(target.dtype).astype(float)
        values, slopes, _ = target(ends, 1)
        assert slopes is not None
        errors = np.abs(values[1] - values[0] - (slopes.mean(0) * (ends[1] - ends[0])).sum(-1))
        if not np.median(errors) > min(_MISMATCH * stride, _MAX_ROUNDING):
            return None
    return Fault([], (float(np.fmin(np.sqrt(np.mean(errors**2) / 2), _UTTER)),))


def underflows(evidence: Evidence) -> Fault | None:
    """A tail goes on to where a constrained value can no longer change, or overflows."""
    target, points = evidence.target, evidence.draws.points
    axes = target.watched[target.is_constrained[target.watched]]
    outer, inner = (np.quantile(points[:, axes], [p, 1 - p], axis=0) for p in _TAIL_LEVELS)
    lengths = (outer - inner) / math.log(_TAIL_LEVELS[1] / _TAIL_LEVELS[0])
    ends = (outer + lengths * math.log(_TAIL_LEVELS[0] / _MAX_LOST)).ravel()
    # No bijection runs out of floats before it has covered their relative precision.
    suspects = np.flatnonzero(np.abs(ends) > -math.log(target.precision) - 1)
    if not len(suspects):
        return None
    suspects = suspects[np.argsort(-np.abs(ends[suspects]))[:_SEGMENTS]]
    axes, ends = np.tile(axes, 2)[suspects], ends[suspects]
    probes = np.tile(np.median(points, axis=0).astype(float), (2, len(axes), 1))
    probes[:, np.arange(len(axes)), axes] = ends, ends + np.sign(ends)
    near, far = np.split(target.latent_values(probes.reshape(-1, target.dim)), 2)
    is_stuck = (near == far).all(1) | (np.isfinite(near) & (near != 0) & (far == 0)).any(1)
    overflows = 2 * np.abs(ends) > math.log(np.finfo(target.dtype).max)  # a density may square it
    is_stuck |= overflows & np.isinf(target(probes[0], 0).value)
    if not is_stuck.any():
        return None
    return evidence.fault_in(np.isin(np.arange(target.dim), axes[is_stuck]))
