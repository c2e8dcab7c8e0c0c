"""Look along every coordinate for mass that the draws lack, such as one group's second mode.

At a draw, the density of one coordinate given the others puts some mass beyond the range of the
draws, or in gaps within it. Its mean over draws is the posterior's own mass there, which should be
next to none.

Coordinates that are independent given the rest can move together, since each one's conditional
potential is the integral of its own gradient. Those of one site mostly are. So a few sweeps screen
them all, and the suspects are then measured alone, by the density's values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import exprel

from ..fit.cancellation import are_cancellation_errors
from ..fit.modes.basins import same_mode
from ..flow.arrays import chunks, concatenate, log_sum_exp, spaced_rows, take
from ..importance.weights import MAX_UNVISITED_MASS
from ..target import Target

# Beyond the last draw, in halves of the draws' range. The last is some 200 sds out.
_BEYOND = np.array([0, 0.3, 0.7, 1.3, 2, 3, 4.5, 7, 10, 15, 23, 35, 60])
# If the draws have a gap of this share of their range, the edges of so many bins join that grid.
_GAP, _BINS = 1 / 8, 24
_FOR_GAPS, _OUTLIERS = 256, 3  # draws, and those at each end among which a tail has gaps too
_PRIOR_DRAWS = 4  # join that grid, since a prior of several classes may lie further apart
_BISECTIONS, _RESOLVED = 16, 0.2  # at most, and until no interval is in doubt by so many nats
_ALONE, _STRIDE, _MAX_COLOURS = 32, 7, 64  # see `colours_of`
# The suspects that are measured, and at how many draws. The largest shares are then left out,
# since a draw at the end of the range has much of its conditional beyond.
_MEASUREMENTS = (8, 2, 0), (2, 14, 2)


class Unvisited(NamedTuple):
    """Mass that the draws lack."""

    mass: float
    places: Float[np.ndarray, "2 d"]  # a draw, and the same with one coordinate moved to that mass
    is_a_mode: bool  # or else a tail


class _Lines(NamedTuple):
    """Lines through draws, each along one coordinate and to both sides."""

    axes: Int[np.ndarray, " n"]
    origins: Int[np.ndarray, " n"]  # the draw
    colours: Int[np.ndarray, " n"]  # lines of one colour move together, and share their draw
    signs: Int[np.ndarray, "n 2"]  # of its two sides
    ends: Float[np.ndarray, "n 2"]  # how far it is to the last draw on each


class _Profile(NamedTuple):
    """The potential outwards along both sides of each line."""

    distances: Float[np.ndarray, "n 2 places"]
    slopes: Float[np.ndarray, "n 2 places"]
    values: Float[np.ndarray, "n 2 places"]  # with the other lines of its colour moved too


def find_unvisited(target: Target, draws: np.ndarray, rng: np.random.Generator) -> Unvisited | None:
    """The most such mass in one coordinate, if it matters. It needs gradients at far points."""
    if target.has_solver or not target.order:
        return None
    sweep, axes = _Sweep(target, draws, rng), np.arange(target.dim)
    origins = np.full(target.dim, rng.integers(len(draws)))
    masses, _ = sweep.masses(sweep.lines(axes, origins, colours_of(target)), are_alone=False)
    for count, size, left_out in _MEASUREMENTS:
        axes = axes[np.argsort(-masses)[: min(count, (masses > MAX_UNVISITED_MASS).sum())]]
        if not len(axes):
            return None
        origins = rng.integers(len(draws), size=len(axes) * size)
        lines = sweep.lines(np.repeat(axes, size), origins, np.arange(len(origins)))
        shares, moves = sweep.masses(lines, are_alone=True)
        kept = np.argsort(shares.reshape(-1, size))[:, : size - left_out]
        kept += size * np.arange(len(axes))[:, None]
        masses, typical = shares[kept].mean(1), kept[:, -1]

    for mass, line in sorted(zip(masses, typical, strict=True), reverse=True):
        origin = draws[origins[line]].astype(float)
        place = origin + moves[line] * (np.arange(target.dim) == lines.axes[line])
        matters = mass > MAX_UNVISITED_MASS
        if matters and not are_cancellation_errors(target, origin, place[None])[0]:
            is_a_mode = not same_mode(target, origin, place[None])[0]
            return Unvisited(float(mass), np.stack([origin, place]), is_a_mode)
    return None


def colours_of(target: Target) -> np.ndarray:
    """The colour of each coordinate, (d,). In a small model each has its own.

    Otherwise a site has seven, in turn.
    """
    colours, used = np.arange(target.dim), 0
    for site in target.sites if target.dim > _ALONE else ():
        colours[site.part] = used + np.arange(site.size) % _STRIDE
        used += min(site.size, _STRIDE)
    return colours % _MAX_COLOURS


class _Sweep:
    def __init__(self, target: Target, draws: np.ndarray, rng: np.random.Generator) -> None:
        self._target, self._draws, self._rng = target, draws, rng
        self._range = np.stack([draws.min(0), draws.max(0)], axis=1).astype(float)
        self._is_in_gap = _gaps(draws, self._range)
        self._prior_draws = target.prior_draws(np.arange(_PRIOR_DRAWS)).T

    def lines(self, axes: np.ndarray, origins: np.ndarray, colours: np.ndarray) -> _Lines:
        """Lines with random signs, so that the sum of a site moves little."""
        signs = self._rng.choice([-1, 1], (len(axes), 1)) * np.array([1, -1])
        edges = np.take_along_axis(self._range[axes], (signs + 1) // 2, axis=1)
        return _Lines(
            axes, origins, colours, signs, np.abs(edges - self._draws[origins, axes, None])
        )

    def masses(self, lines: _Lines, are_alone: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each line's share of mass where there is no draw, and the move to where that is densest.

        Unless they `are_alone`, it errs on the large side. The grid of a suspect is refined.
        """
        shares, moves = np.zeros((2, len(lines.axes)))
        active, profile = np.arange(len(shares)), self._profile(lines, self._grid(lines))
        for bisections in range(_BISECTIONS + 1):
            rises = _rises(profile, are_alone)
            is_unvisited = self._are_unvisited(lines, profile.distances)
            plain, hopeful = (np.exp(own) for own in _log_shares(profile, rises))
            if not are_alone:  # the integral overrates a mode past a gap, which would hide the rest
                hopeful *= is_unvisited | ~np.logical_or.accumulate(is_unvisited, -1)
                hopeful /= hopeful.sum((1, 2), keepdims=True)
            shares[active] = np.nan_to_num(
                ((plain if are_alone else hopeful) * is_unvisited).sum((1, 2))
            )
            lowest = (
                np.where(is_unvisited, rises[..., :-1], np.inf).reshape(len(active), -1).argmin(1)
            )
            signed = (lines.signs[..., None] * profile.distances[..., :-1]).reshape(len(active), -1)
            moves[active] = signed[np.arange(len(active)), lowest]

            errors = _errors(profile, hopeful)
            is_suspect = (hopeful * is_unvisited).sum((1, 2)) > MAX_UNVISITED_MASS
            goes_on = is_suspect & (errors.max((1, 2)) > _RESOLVED)
            if bisections == _BISECTIONS or not goes_on.any():
                break
            active, lines, profile = take((active, lines, profile), goes_on)
            profile = self._bisected(lines, profile, errors[goes_on].argmax(-1)[..., None])
        return shares, moves

    def _grid(self, lines: _Lines) -> np.ndarray:
        ends, halves = lines.ends[..., None], lines.ends.mean(1)[:, None, None]
        to_prior = self._prior_draws[lines.axes] - self._draws[lines.origins, lines.axes, None]
        to_prior = np.fmax(
            lines.signs[..., None] * np.nan_to_num(to_prior[:, None], posinf=0, neginf=0), ends
        )
        within = ends * [0, 0.5]
        if self._is_in_gap[lines.axes].any():
            low, high = self._range[lines.axes].T
            edges = np.linspace(low, high, _BINS, endpoint=False, axis=-1)
            edges -= self._draws[lines.origins, lines.axes, None]
            within = np.concatenate(
                [within, np.fmax(lines.signs[..., None] * edges[:, None], 0)], -1
            )
        return np.sort(np.concatenate([within, ends + halves * _BEYOND, to_prior], -1))

    def _are_unvisited(self, lines: _Lines, distances: np.ndarray) -> np.ndarray:
        """Whether each interval of a grid lies beyond the draws, or in a gap between them."""
        middles = lines.signs[..., None] * (distances[..., :-1] + distances[..., 1:]) / 2
        middles += self._draws[lines.origins, lines.axes, None, None]
        bins = _bins(middles.T, self._range[lines.axes]).T
        is_in_gap = self._is_in_gap[lines.axes[:, None, None], bins]
        return is_in_gap | (distances[..., :-1] >= lines.ends[..., None])

    def _bisected(self, lines: _Lines, profile: _Profile, intervals: np.ndarray) -> _Profile:
        bounds = np.take_along_axis(profile.distances, intervals + np.arange(2), -1)
        more = self._profile(lines, bounds.mean(-1, keepdims=True))
        joined = np.concatenate([profile, more], -1)
        return _Profile(*np.take_along_axis(joined, np.argsort(joined[:1], kind="stable"), -1))

    def _profile(self, lines: _Lines, distances: np.ndarray) -> _Profile:
        _, firsts, rows = np.unique(lines.colours, return_index=True, return_inverse=True)
        origins = self._draws[lines.origins[firsts]].astype(float)
        moves, found = (lines.signs[..., None] * distances).reshape(len(rows), -1).T, []
        for part in chunks(len(moves), origins.size, at_least=1):
            points = np.tile(origins, (len(moves[part]), 1, 1))
            points[:, rows, lines.axes] += moves[part]
            value, gradient, _ = self._target(points, 1)
            assert gradient is not None
            found.append((gradient[:, rows, lines.axes], value[:, rows]))
        gradients, values = (own.T.reshape(distances.shape) for own in concatenate(found))
        slopes = np.where(np.isfinite(gradients), lines.signs[..., None] * gradients, np.inf)
        return _Profile(distances, slopes, values)


def _bins(values: Float[np.ndarray, "... d"], ranges: Float[np.ndarray, "d 2"]) -> np.ndarray:
    """The bin of each value. The first and the last also hold all beyond them."""
    shares = np.nan_to_num((values - ranges[:, 0]) / np.ptp(ranges, axis=1))
    return np.clip(_BINS * shares, 0, _BINS - 1).astype(int)


def _gaps(draws: np.ndarray, ranges: Float[np.ndarray, "d 2"]) -> np.ndarray:
    """Whether each bin, (d, bins), is empty, in the coordinates whose draws have a wide gap."""
    some = spaced_rows(draws, _FOR_GAPS)
    central = np.sort(some, axis=0)[_OUTLIERS:-_OUTLIERS]
    found = np.zeros((len(ranges), _BINS), bool)
    for axis in np.flatnonzero(np.diff(central, axis=0).max(0) > _GAP * np.ptp(ranges, axis=1)):
        found[axis] = ~np.isin(np.arange(_BINS), _bins(draws[:, [axis]], ranges[[axis]]))
    return found


def _rises(profile: _Profile, are_alone: bool) -> np.ndarray:
    """The rise of the potential from the draw at each place of the profile.

    An integral takes the lesser slope where it is concave.
    """
    distances, slopes, values = profile
    if are_alone:
        return values - values[..., :1]
    means = np.minimum((slopes[..., :-1] + slopes[..., 1:]) / 2, slopes[..., 1:])
    steps = np.nan_to_num(means * np.diff(distances), nan=0, posinf=np.inf)
    return np.concatenate([np.zeros_like(steps[..., :1]), steps.cumsum(-1)], -1)


def _log_shares(profile: _Profile, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's log share of its line's mass: with a linear potential, and with any dip."""
    widths = np.diff(profile.distances)
    left, right = profile.slopes[..., :-1], profile.slopes[..., 1:]
    lower = np.minimum(rises[..., :-1], rises[..., 1:])
    plain = np.log(widths * exprel(-np.abs(np.diff(rises)))) - lower
    bottom = rises[..., :-1] - left**2 * widths / (2 * (right - left))
    hopeful = np.where((left < 0) & (right > 0), np.fmax(np.log(widths) - bottom, plain), plain)
    both = np.nan_to_num([plain, hopeful], nan=-np.inf, neginf=-np.inf)
    first, second = both - log_sum_exp(both.reshape(2, len(widths), -1))[..., None, None]
    return first, second


def _errors(profile: _Profile, shares: np.ndarray) -> np.ndarray:
    """The nats by which each interval may mislead: as to its own mass, or as to all beyond."""
    bends = np.diff(profile.slopes) * np.diff(profile.distances)
    onwards = shares[..., ::-1].cumsum(-1)[..., ::-1]
    own = np.where(shares > MAX_UNVISITED_MASS / 10, bends / 8, 0)
    return np.nan_to_num(
        np.maximum(own, np.where(onwards > MAX_UNVISITED_MASS, -bends / 2, 0)), posinf=0
    )
