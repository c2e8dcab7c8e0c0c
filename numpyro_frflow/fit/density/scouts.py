"""Proposals for the tails of a posterior.

A fit of KL(q || p) stops short of where a ridge bends away or a tail falls slowly, and weights
cannot report mass that no proposal reaches. So scouts are pulled far out along the coordinates,
flow to the mass there, and march on for as long as more lies ahead.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation, pull, pull_back
from ...flow.arrays import Array, chunks, concatenate, take
from ...flow.estimators import Energy
from ...flow.mixture import Mixture
from ..weights.proposals import Proposals
from .search import Search
from .springs import Scouts, Springs, moved_to, send_out

_SLACK = 0.6  # the give of a spring, in standard deviations
# In sds. Scouts propose just past where 4,000 draws end, and check well past that.
_SCOUTING_REACH, _CHECKING_REACH = 3.5, 5.5
_STEPS_FOR_EACH_SD, _STEPS_IN_PLACE = 10, 15
_WIDENING = 1.15  # of a scout, since a fit of KL(q || p) errs on the narrow side
_WORTH_KEEPING = 3.0  # nats by which a scout's mass may fall short of a Gaussian tail's

# In sds. Each window of a long tail overlaps the next, and leaves the bulk four slacks away.
_LONG_REACHES, _LONG_SLACK = 5.0 * 2 ** np.arange(5), 0.24
# A tail is long if the energy has risen less than this at the second reach. That is half of a
# Gaussian's rise, and allows some nats for the other coordinates being out of place.
_LONG_RISE = 25.0
_BULK, _MIN_VARIANCE = 3.0, 0.003  # the sds that a scout must be out, and the share it must hold
_COORDINATES, _MIN_SCOUTS, _MAX_SCOUTS = 2048, 4, 40  # of the scouts that go together, and how many

_STRIDE, _STRIDES, _MARCHES = 2.0, 4, 5  # in a scout's widths; so many at once; so many times
_AHEAD = 0.001  # of the mass; to leave it out moves the quantile at 2.5% by 0.02 probits
_COVERED = 1.5  # widths, beyond which a scout proposes too little
_SLIGHT = 3e-5  # of the mass, within a width of a scout that has marched too far


class _Frame(NamedTuple):
    """Where the mass lies, in the coordinates of the base."""

    mean: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, base: Mixture, points: np.ndarray, weights: np.ndarray) -> _Frame:
        mean = weights @ points
        return cls(mean, np.maximum(np.sqrt(weights @ (points - mean) ** 2), base.moments()[1]))

    def springs(self, axes: np.ndarray, reaches: np.ndarray, slacks: Array) -> Springs:
        """`reaches` and `slacks` are in sds."""
        sds = self.sds[axes]
        return Springs(axes, np.sign(reaches), self.mean[axes] + reaches * sds, slacks * sds)


def scout_tails(
    search: Search, fit: Approximation, proposals: Proposals, bent: np.ndarray
) -> Mixture | None:
    """Further proposals, or None if no tail holds enough mass to matter.

    Tails are probed along straight lines. Those of the axes `bent` get a scout in any case.
    """
    log_evidence, found = proposals.log_evidence, []
    if len(bent):
        has_weight = proposals.weights > 0
        points, weights = pull(fit, proposals.points[has_weight]), proposals.weights[has_weight]
        frame, reach = _Frame.of(fit.base, points, weights), _SCOUTING_REACH
        scouts = _at_both_ends(search, fit, log_evidence, frame, bent, reach)
        gaussian_tail = np.log(_SLACK / np.hypot(1, _SLACK)) - reach**2 / (2 * (1 + _SLACK**2))
        found.append(take(scouts, scouts.log_masses > gaussian_tail - _WORTH_KEEPING))
    if not search.target.has_solver:
        found += _along_long_tails(search, fit, log_evidence)
    if not any(len(scouts.log_masses) for scouts in found):
        return None
    gaussians = _marched(search, fit, log_evidence, concatenate(found)).gaussians
    return Mixture.even(gaussians.means, gaussians.roots.scaled(_WIDENING))


def unreached_variance(
    search: Search, fit: Approximation, draws: np.ndarray, log_evidence: float
) -> np.ndarray:
    """For each coordinate, a lower bound on the share of variance in a tail that the draws lack."""
    points, reach = pull(fit, draws), _CHECKING_REACH
    frame = _Frame.of(fit.base, points, np.full(len(draws), 1 / len(draws)))
    springs, _, log_masses = _at_both_ends(
        search, fit, log_evidence, frame, np.arange(fit.dim), reach
    )
    held = np.exp(-(springs.stretches(points[:, springs.axes]) ** 2) / 2).mean(0)
    return reach**2 * np.maximum(np.exp(log_masses) - held, 0).reshape(2, -1).sum(0)


def _at_both_ends(
    search: Search,
    fit: Approximation,
    log_evidence: float,
    frame: _Frame,
    axes: np.ndarray,
    reach: float,
) -> Scouts:
    springs = frame.springs(np.tile(axes, 2), np.repeat([reach, -reach], len(axes)), _SLACK)
    starts, steps = _outermost(fit.base, springs), int(_STEPS_FOR_EACH_SD * reach)
    return send_out(search, fit, log_evidence, springs, starts, steps)


def _along_long_tails(search: Search, fit: Approximation, log_evidence: float) -> list[Scouts]:
    """Such as that of a log scale, or of a parameter that a rare state leaves to its prior."""
    base, frame, count = fit.base, _Frame(*fit.base.moments()), _batch_size(fit)
    energy, watched = pull_back(fit, search.target), search.target.watched
    gates = frame.springs(
        np.tile(watched, 2), np.repeat([-1, 1], len(watched)) * _LONG_REACHES[1], 1
    )
    gates = take(gates, _lowest(_probed(energy, base, gates)[0], count))
    if not len(gates.axes):
        return []
    reaches = np.outer(gates.sides, _LONG_REACHES).ravel()
    axes = np.repeat(gates.axes, len(_LONG_REACHES))
    springs = frame.springs(axes, reaches, _LONG_SLACK * np.abs(reaches))
    rises, means = _probed(energy, base, springs)
    springs, means = take((springs, means), _lowest(rises, count))
    starts = _outermost(base, springs)._replace(means=means)
    scouts = send_out(search, fit, log_evidence, springs, starts, _STEPS_IN_PLACE)
    distances = np.abs(scouts.places - frame.mean[springs.axes]) / frame.sds[springs.axes]
    variances = distances**2 * np.exp(scouts.log_masses)
    return [take(scouts, (distances > _BULK) & (variances > _MIN_VARIANCE))]


def _probed(energy: Energy, base: Mixture, springs: Springs) -> tuple[np.ndarray, np.ndarray]:
    """The energy's rise at each anchor, and where: with the rest held, or following the fit."""
    lowest, found = energy(base.means, 0).value.min(), []
    labels = _furthest(base, springs)
    for part in chunks(len(labels), 2 * base.dim * base.num_components):
        own, axes, anchors = labels[part], springs.axes[part], springs.anchors[part]
        rows, held = np.arange(len(own)), np.arange(base.dim) == axes[:, None]
        following = base.roots.apply(base.roots.apply_transpose(1.0 * held))[own, rows]
        directions = np.stack([held, following / following[rows, axes, None]])
        points = base.means[own] + (anchors - base.means[own, axes])[:, None] * directions
        rises = np.nan_to_num(energy(points, 0).value - lowest, nan=np.inf)
        found.append((rises.min(0), points[rises.argmin(0), rows]))
    return concatenate(found)


def _marched(search: Search, fit: Approximation, log_evidence: float, scouts: Scouts) -> Scouts:
    """With more beyond each foremost one, in a neck that is too narrow for one to cover."""
    front = scouts
    for _ in range(0 if search.target.has_solver else _MARCHES):
        front = _foremost(front)
        ahead = _mass_ahead(front)
        count = min(int((ahead > _AHEAD).sum()), _batch_size(fit) // _STRIDES)
        if not count:
            break
        front = take(front, np.repeat(np.argsort(-ahead)[:count], _STRIDES))
        (axes, sides, _, slacks), widths = front.springs, front.widths
        slopes = np.maximum(front.slopes, 0)
        slacks = np.maximum(slacks, np.minimum(_STRIDE * widths, 1 / slopes))
        places = front.places + sides * _STRIDE * widths * np.tile(1 + np.arange(_STRIDES), count)
        springs = Springs(axes, sides, places + sides * slopes * slacks**2, slacks)
        starts = moved_to(front.gaussians, axes, places)
        front = send_out(search, fit, log_evidence, springs, starts, _STEPS_IN_PLACE)
        front = take(front, front.log_densities + np.log(front.widths) > np.log(_SLIGHT))
        scouts = concatenate([scouts, front])
    return scouts


def _foremost(scouts: Scouts) -> Scouts:
    """Of each tail."""
    springs = scouts.springs
    order = np.argsort(-springs.sides * scouts.places)
    return take(
        scouts, order[np.unique((springs.axes + springs.sides / 4)[order], return_index=True)[1]]
    )


def _mass_ahead(scouts: Scouts) -> np.ndarray:
    """Beyond what each covers, if the tail goes on as it falls there."""
    slopes = np.maximum(scouts.slopes, 0)
    return np.nan_to_num(np.exp(scouts.log_densities - slopes * _COVERED * scouts.widths) / slopes)


def _furthest(base: Mixture, springs: Springs) -> np.ndarray:
    return (springs.sides * base.means[:, springs.axes]).argmax(0)


def _outermost(base: Mixture, springs: Springs) -> Mixture:
    """The component that lies furthest towards each anchor."""
    return take(base, _furthest(base, springs))


def _lowest(rises: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(rises)[: min(count, (rises < _LONG_RISE).sum())]


def _batch_size(fit: Approximation) -> int:
    return int(np.clip(_COORDINATES // fit.dim, _MIN_SCOUTS, _MAX_SCOUTS))
