"""Faults of the precision in which the model is computed. No sampler could mend them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..fit.context import Context
from ..flow.arrays import Array, evenly
from ..flow.mixture import Mixture
from ..flow.scale_factors import ScaleFactor
from ..target import Target
from .inspection import Fault, Inspection

_UTTER = 1000.0  # nats, which are reported for any larger error, or an infinite one


class FloatsTuning(NamedTuple):
    """How much harm rounding may do, and how that is measured.

    Attributes:
        max_coarseness: The gap between neighbouring floats, in conditional sds.
        coarseness_nodes: The nodes that give those sds, which are needed only roughly.
        max_spacing: The nats between floats of the log density. At this a quantile moves by 0.2
            probits, and at half by 0.1.
        spacing_draws: The draws of which the least spacing counts, since a stray one may have any
            density.
        segments: Those along which values are compared with gradients. Their ends make one batch.
        strides: Their lengths, in sds.
        mismatch: The share of the change along one that may be in error.
        max_rounding: The nats that may be in any case. A staircase with that error moves a quantile
            by about 0.1 probits.
        tail_levels: The quantiles between which the length of an exponential tail is measured.
        max_lost: The mass that may lie beyond the floats. With more, the quantile at 2.5% is off by
            0.07 probits.
    """

    max_coarseness: float = 0.5
    coarseness_nodes: int = 16
    max_spacing: float = 0.5
    spacing_draws: int = 4
    segments: int = 32
    strides: tuple[float, ...] = 1 / 64, 1 / 8, 1.0
    mismatch: float = 0.25
    max_rounding: float = 0.3
    tail_levels: tuple[float, float] = 0.025, 0.1
    max_lost: float = 0.004


def is_too_narrow(inspection: Inspection) -> Fault | None:
    """A fault if too few floats lie within the posterior."""
    found = coarseness(inspection.context, inspection.heaviest_gaussian)
    is_narrow = found.max() > inspection.tuning.floats.max_coarseness
    return inspection.fault_in(found) if is_narrow else None


def coarseness(context: Context, gaussians: Mixture) -> np.ndarray:
    """The distance between neighbouring floats, in conditional sds, in the shape of the means."""
    target = context.target
    nodes = context.rng.standard_normal((context.tuning.floats.coarseness_nodes, target.dim))
    inverse_sds = gaussians.scale_factors.solve_transpose(nodes).std(-2)
    return np.finfo(target.storage).eps * np.abs(gaussians.means) * inverse_sds


def is_a_staircase(inspection: Inspection) -> Fault | None:
    """A fault if the log density is so large that the floats around it are far apart.

    One wild observation does that. Gradients keep their digits, so a fit with a bound is spared.
    """
    if inspection.draws.error_bound is not None:
        return None
    points, tuning = inspection.draws.points, inspection.tuning.floats
    some = points[evenly(tuning.spacing_draws, len(points))]
    nats = np.fmin.reduce(inspection.target.spacing(some))
    bits = np.finfo(inspection.target.dtype).bits
    return Fault([], (bits, nats)) if nats >= tuning.max_spacing else None


def is_noisy(inspection: Inspection) -> Fault | None:
    """A fault if rounding changes the density, and the draws rest on its values."""
    if inspection.draws.error_bound is not None:
        return None
    points, scale_factor = inspection.draws.points, inspection.heaviest_gaussian.scale_factors
    starts = points[evenly(inspection.tuning.floats.segments, len(points))]
    nats = rounding_noise(inspection.context, scale_factor, starts)
    return Fault([], (float(nats),)) if nats else None


def rounding_noise(context: Context, scale_factor: ScaleFactor, starts: np.ndarray) -> np.ndarray:
    """The nats by which values disagree with gradients, if they do over short strides and long.

    A true jump in the density spoils only the long ones, and slight rounding only the short.
    Leading axes are a batch.
    """
    target, rng, tuning = context.target, context.rng, context.tuning.floats
    if not target.order or target.dtype == np.float64:
        return np.zeros(starts.shape[:-2])
    directions = scale_factor.apply(rng.standard_normal(starts.shape)) / math.sqrt(target.dim)
    disagrees = np.ones(starts.shape[:-2], bool)
    for stride in tuning.strides:
        ends = np.stack([starts, starts + stride * directions], -3)
        ends = ends.astype(target.dtype).astype(float)
        values, slopes, _ = target(ends, 1)
        assert slopes is not None
        expected = np.vecdot(slopes.mean(-3, keepdims=True), np.diff(ends, axis=-3))
        errors = np.abs(np.diff(values, axis=-2) - expected)[..., 0, :]
        allowed: Array = min(tuning.mismatch * stride, tuning.max_rounding)
        if stride < tuning.strides[-1]:  # draws that rounding has held together have gentle slopes
            usual = np.median(np.abs(expected[..., 0, :]), -1)
            allowed = np.fmin(allowed, 2 * tuning.mismatch * usual)
        disagrees &= np.median(errors, -1) > allowed
        if not disagrees.any():
            break
    return disagrees * np.fmin(np.sqrt(np.mean(errors**2, -1) / 2), _UTTER)


def safe_reach(target: Target) -> float:
    """The unconstrained distance from zero within which no bijection runs out of floats."""
    return -math.log(target.precision) - 1


def underflows(inspection: Inspection) -> Fault | None:
    """A fault if a tail goes on to where a constrained value cannot change, or overflows."""
    target, points, tuning = inspection.target, inspection.draws.points, inspection.tuning.floats
    levels = tuning.tail_levels
    axes = target.watched[target.is_constrained[target.watched]]
    outer, inner = (np.quantile(points[:, axes], [p, 1 - p], axis=0) for p in levels)
    lengths = (outer - inner) / math.log(levels[1] / levels[0])
    ends = (outer + lengths * math.log(levels[0] / tuning.max_lost)).ravel()
    suspects = np.flatnonzero(np.abs(ends) > safe_reach(target))
    if not len(suspects):
        return None
    suspects = suspects[np.argsort(-np.abs(ends[suspects]))[: tuning.segments]]
    axes, ends = np.tile(axes, 2)[suspects], ends[suspects]
    probes = np.tile(np.median(points, axis=0).astype(float), (2, len(axes), 1))
    probes[:, np.arange(len(axes)), axes] = ends, ends + np.sign(ends)
    sites = target.latent_values(probes.reshape(-1, target.dim)).values()
    near, far = np.concatenate([own.reshape(2, len(axes), -1) for own in sites], -1)
    is_stuck = (near == far).all(1) | (np.isfinite(near) & (near != 0) & (far == 0)).any(1)
    overflows = 2 * np.abs(ends) > math.log(np.finfo(target.dtype).max)  # a density may square it
    is_stuck |= overflows & np.isinf(target(probes[0], 0).value)
    if not is_stuck.any():
        return None
    return inspection.fault_in(np.isin(np.arange(target.dim), axes[is_stuck]))
