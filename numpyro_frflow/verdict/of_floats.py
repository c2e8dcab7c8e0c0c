"""Faults of the precision in which the model is computed. No sampler could mend them."""

from __future__ import annotations

import math

import numpy as np

from ..flow.arrays import Array, evenly
from ..flow.mixture import Mixture
from ..flow.scale_factors import ScaleFactor
from ..target import Target
from .inspection import Fault, Inspection

MAX_COARSENESS = 0.5  # the gap between neighbouring floats, in conditional sds
_COARSENESS_NODES = 16  # the sds are needed only roughly

MAX_SPACING = 0.5  # nats between floats; at this a quantile moves by 0.2 probits, at half by 0.1
_SPACING_POINTS = 4  # the least counts, since a stray draw may have any density

_MAX_ROUNDING = 0.3  # nats; a staircase with that error moves a quantile by about 0.1 probits
_STRIDES = 1 / 64, 1 / 8, 1.0  # in sds
_MISMATCH = 0.25  # of the change that a stride should bring, or that the gradient says it does
_UTTER = 1000.0  # nats, which are reported for any larger error, or an infinite one
SEGMENTS = 32  # their ends make one batch

_TAIL_LEVELS = 0.025, 0.1  # between which the length of an exponential tail is measured
_MAX_LOST = 0.004  # of the mass; with more, the quantile at 2.5% is off by 0.07 probits


def is_too_narrow(inspection: Inspection) -> Fault | None:
    """A fault if too few floats lie within the posterior."""
    found = coarseness(inspection.target, inspection.heaviest_gaussian, inspection.context.rng)
    return inspection.fault_in(found) if found.max() > MAX_COARSENESS else None


def coarseness(target: Target, gaussians: Mixture, rng: np.random.Generator) -> np.ndarray:
    """The distance between neighbouring floats, in conditional sds, in the shape of the means."""
    nodes = rng.standard_normal((_COARSENESS_NODES, target.dim))
    inverse_sds = gaussians.scale_factors.solve_transpose(nodes).std(-2)
    return np.finfo(target.storage).eps * np.abs(gaussians.means) * inverse_sds


def is_a_staircase(inspection: Inspection) -> Fault | None:
    """A fault if the log density is so large that the floats around it are far apart.

    One wild observation does that. Gradients keep their digits, so a fit with a bound is spared.
    """
    if inspection.draws.error_bound is not None:
        return None
    points = inspection.draws.points
    nats = np.fmin.reduce(inspection.target.spacing(points[evenly(_SPACING_POINTS, len(points))]))
    bits = np.finfo(inspection.target.dtype).bits
    return Fault([], (bits, nats)) if nats >= MAX_SPACING else None


def is_noisy(inspection: Inspection) -> Fault | None:
    """A fault if rounding changes the density, and the draws rest on its values."""
    if inspection.draws.error_bound is not None:
        return None
    points, scale_factor = inspection.draws.points, inspection.heaviest_gaussian.scale_factors
    nats = rounding_noise(
        inspection.target,
        scale_factor,
        points[evenly(SEGMENTS, len(points))],
        inspection.context.rng,
    )
    return Fault([], (float(nats),)) if nats else None


def rounding_noise(
    target: Target, scale_factor: ScaleFactor, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The nats by which values disagree with gradients, if they do over short strides and long.

    A true jump in the density spoils only the long ones, and slight rounding only the short.
    Leading axes are a batch.
    """
    if not target.order or target.dtype == np.float64:
        return np.zeros(starts.shape[:-2])
    directions = scale_factor.apply(rng.standard_normal(starts.shape)) / math.sqrt(target.dim)
    disagrees = np.ones(starts.shape[:-2], bool)
    for stride in _STRIDES:
        ends = np.stack([starts, starts + stride * directions], -3)
        ends = ends.astype(target.dtype).astype(float)
        values, slopes, _ = target(ends, 1)
        assert slopes is not None
        expected = np.vecdot(slopes.mean(-3, keepdims=True), np.diff(ends, axis=-3))
        errors = np.abs(np.diff(values, axis=-2) - expected)[..., 0, :]
        allowed: Array = min(_MISMATCH * stride, _MAX_ROUNDING)
        if stride < _STRIDES[-1]:  # draws that rounding has held together have gentle slopes
            allowed = np.fmin(allowed, 2 * _MISMATCH * np.median(np.abs(expected[..., 0, :]), -1))
        disagrees &= np.median(errors, -1) > allowed
        if not disagrees.any():
            break
    return disagrees * np.fmin(np.sqrt(np.mean(errors**2, -1) / 2), _UTTER)


def safe_reach(target: Target) -> float:
    """The unconstrained distance from zero within which no bijection runs out of floats."""
    return -math.log(target.precision) - 1


def underflows(inspection: Inspection) -> Fault | None:
    """A fault if a tail goes on to where a constrained value cannot change, or overflows."""
    target, points = inspection.target, inspection.draws.points
    axes = target.watched[target.is_constrained[target.watched]]
    outer, inner = (np.quantile(points[:, axes], [p, 1 - p], axis=0) for p in _TAIL_LEVELS)
    lengths = (outer - inner) / math.log(_TAIL_LEVELS[1] / _TAIL_LEVELS[0])
    ends = (outer + lengths * math.log(_TAIL_LEVELS[0] / _MAX_LOST)).ravel()
    suspects = np.flatnonzero(np.abs(ends) > safe_reach(target))
    if not len(suspects):
        return None
    suspects = suspects[np.argsort(-np.abs(ends[suspects]))[:SEGMENTS]]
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
