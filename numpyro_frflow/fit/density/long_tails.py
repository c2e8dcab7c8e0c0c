"""Scouts for tails that fall slowly along a straight line, which cheap probes pick out."""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation, pull_back
from ...flow.arrays import chunks, concatenate, take
from ...flow.estimators import Energy
from ...flow.mixture import Mixture
from .mirages import are_mirages
from .search import Search
from .springs import (
    STEPS_IN_PLACE,
    Frame,
    Scouts,
    Springs,
    batch_size,
    furthest,
    outermost,
    send_out,
)

# In sds. Each window of a long tail overlaps the next, and leaves the bulk four slacks away.
_LONG_REACHES, _LONG_SLACK = 5.0 * 2 ** np.arange(5), 0.24
# A tail is long if the energy has risen less than this at the second reach. That is half of a
# Gaussian's rise, and allows some nats for the other coordinates being out of place.
_LONG_RISE = 25.0
_BULK, _MIN_VARIANCE = 3.0, 0.003  # the sds that a scout must be out, and the share it must hold


def along_long_tails(search: Search, fit: Approximation, log_evidence: float) -> Scouts | None:
    """Such as that of a log scale, or of a parameter that a rare state leaves to its prior."""
    base, frame, count = fit.base, Frame(*fit.base.moments()), batch_size(fit)
    energy, watched = pull_back(fit, search.target), search.target.watched
    gates = frame.springs(
        np.tile(watched, 2), np.repeat([-1, 1], len(watched)) * _LONG_REACHES[1], 1
    )
    gates = take(gates, _lowest(_probed(energy, base, gates)[0], count))
    if not len(gates.axes):
        return None
    reaches = np.outer(gates.sides, _LONG_REACHES).ravel()
    axes = np.repeat(gates.axes, len(_LONG_REACHES))
    springs = frame.springs(axes, reaches, _LONG_SLACK * np.abs(reaches))
    rises, means = _probed(energy, base, springs)
    springs, means = take((springs, means), _lowest(rises, count))
    starts = outermost(base, springs)._replace(means=means)
    scouts = send_out(search, fit, log_evidence, springs, starts, STEPS_IN_PLACE)
    distances = np.abs(scouts.places - frame.mean[springs.axes]) / frame.sds[springs.axes]
    variances = distances**2 * np.exp(scouts.log_masses)
    scouts = take(scouts, (distances > _BULK) & (variances > _MIN_VARIANCE))
    points = fit.push(np.vstack([base.heaviest().means, scouts.gaussians.means]))
    return take(scouts, ~are_mirages(search.target, points[0], points[1:]))


def _probed(energy: Energy, base: Mixture, springs: Springs) -> tuple[np.ndarray, np.ndarray]:
    """The energy's rise at each anchor, and where: with the rest held, or following the fit."""
    lowest, found = energy(base.means, 0).value.min(), []
    labels = furthest(base, springs)
    for part in chunks(len(labels), 2 * base.dim * base.num_components):
        own, axes, anchors = labels[part], springs.axes[part], springs.anchors[part]
        rows, held = np.arange(len(own)), np.arange(base.dim) == axes[:, None]
        following = base.roots.apply(base.roots.apply_transpose(1.0 * held))[own, rows]
        directions = np.stack([held, following / following[rows, axes, None]])
        points = base.means[own] + (anchors - base.means[own, axes])[:, None] * directions
        rises = np.nan_to_num(energy(points, 0).value - lowest, nan=np.inf)
        found.append((rises.min(0), points[rises.argmin(0), rows]))
    return concatenate(found)


def _lowest(rises: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(rises)[: min(count, (rises < _LONG_RISE).sum())]
