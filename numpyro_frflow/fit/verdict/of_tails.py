"""Mass that lies beyond the draws, or that a few of them stand for."""

from __future__ import annotations

import numpy as np

from ...target import Target
from ..density.ridges import is_thin_ridge
from ..density.scouts import unreached_variance
from .evidence import Evidence, Fault

_MAX_UNREACHED_VARIANCE = 0.02  # small, since scouts give only a lower bound
_MAX_KURTOSIS = 120.0  # there, the log sd of 4,000 exact draws has a standard error near 0.09
_MAX_COLUMNS = 512  # of one site whose kurtosis is worked out

_ONE_SD = 0.84, 0.16  # the quantiles of a Gaussian
_RADII = np.array([-256.0, -32.0, 32.0, 256.0])  # in sds
# The log of the variance that a tail may hold at each radius. Very far out it should hold none.
_MAX_LOG_VARIANCE = np.array([-2, 1, 1, -2])
_VARIANCE_POWER = 3  # a tail's variance is about its density times the radius to this power
_ORIGINS = 6  # a heavy tail must show from each
_PROBED_ELEMENTS = 4096  # axes times dimensions, which bounds the cost
_SOLVER_REACH = 4  # in unconstrained units, within which a solver is likely to finish


def has_far_mass(evidence: Evidence) -> Fault | None:
    """Look along each axis, far beyond any draw, for a tail with most of the variance."""
    target, points = evidence.target, evidence.draws.points
    stride = max(1, len(target.watched) * target.dim // _PROBED_ELEMENTS)
    axes = target.watched[::stride]
    spread = np.subtract(*np.quantile(points[:, axes], _ONE_SD, axis=0)) / 2
    is_far = spread > 0
    if target.has_solver:
        is_far &= _RADII.max() * spread < _SOLVER_REACH
    # From draws, not the mean, since the density at the middle of a funnel's neck is unbounded.
    for origin in points[np.linspace(0, len(points) - 1, _ORIGINS).astype(int)].astype(float):
        is_far[is_far] = _holds_variance(target, origin, axes[is_far], spread[is_far])
        if not is_far.any():
            return None
    scores = np.zeros(target.dim)
    scores[axes] = is_far
    return evidence.fault_in(scores)


def ridge_goes_on(evidence: Evidence) -> Fault | None:
    """Scouts find mass along a thin ridge, past the last draws."""
    approximation, draws = evidence.density.fit.approximation, evidence.draws
    if not is_thin_ridge(approximation):
        return None
    log_evidence = draws.proposals.log_evidence
    beyond = unreached_variance(evidence.search, approximation, draws.points, log_evidence)
    return evidence.fault_in(beyond) if beyond.max() > _MAX_UNREACHED_VARIANCE else None


def has_heavy_tails(evidence: Evidence) -> Fault | None:
    """Even exact draws give a poor sd when a few of them make most of it."""
    kurtoses = {name: _highest_kurtosis(values) for name, values in evidence.latents.items()}
    heavy = [name for name, kurtosis in kurtoses.items() if kurtosis > _MAX_KURTOSIS]
    return Fault(sorted(heavy, key=lambda name: -kurtoses[name])) if heavy else None


def _holds_variance(
    target: Target, origin: np.ndarray, axes: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """For each axis, whether the density falls too slowly along it from `origin`."""
    probes = np.tile(origin, (len(_RADII), len(axes), 1))
    probes[:, np.arange(len(axes)), axes] += _RADII[:, None] * spread
    energies = target(np.vstack([origin, *probes]), 0).value
    rise = energies[1:].reshape(len(_RADII), -1) - energies[0]
    log_variance = _VARIANCE_POWER * np.log(np.abs(_RADII))[:, None] - rise
    return (log_variance > _MAX_LOG_VARIANCE[:, None]).any(0)


def _highest_kurtosis(values: np.ndarray) -> float:
    columns = values.reshape(len(values), -1)
    columns = columns[:, :: max(1, columns.shape[1] // _MAX_COLUMNS)].astype(float)
    squares = (columns - columns.mean(0)) ** 2
    varies = squares.any(0)
    kurtoses = (squares**2).mean(0)[varies] / squares.mean(0)[varies] ** 2
    return np.nan_to_num(kurtoses, nan=np.inf).max(initial=0)
