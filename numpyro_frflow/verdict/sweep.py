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

_MAX_DIM_ALONE = 32  # up to which each coordinate has a colour of its own
_COLOURS_OF_A_SITE = 7  # a prime, so that neighbours in a matrix of few columns differ
_MAX_COLOURS = 64  # one batch of the model


class Measurement(NamedTuple):
    """One round in which suspect coordinates are measured alone."""

    suspects: int  # the most coordinates
    draws: int  # at which each is measured
    # The largest shares that do not count, since a draw at the end of the range has much of its
    # conditional beyond.
    left_out: int


class SweepTuning(NamedTuple):
    """The grid along each line, and how suspects are measured.

    Attributes:
        beyond: Its places past the last draw, in halves of the draws' range. The last is some 200
            sds out.
        prior_draws: The prior's values that join it, since its classes may lie further apart.
        gap: The share of the draws' range that counts as a gap among them.
        bins: The bins of that range, whose edges join the grid if there is a gap.
        gap_draws: The draws among which gaps are sought.
        outliers: Those at each end that are left out, since a tail has gaps too.
        bisections: The most places that are added to a suspect's grid.
        resolved: The nats by which an interval may be in doubt, and not be bisected.
        measurements: The rounds, each on the worst of the last.
        min_draws: The fewest draws that are swept. Beyond so many lies a fifth of the mass that is
            allowed.
    """

    beyond: tuple[float, ...] = 0, 0.3, 0.7, 1.3, 2, 3, 4.5, 7, 10, 15, 23, 35, 60
    prior_draws: int = 4
    gap: float = 1 / 8
    bins: int = 24
    gap_draws: int = 256
    outliers: int = 3
    bisections: int = 16
    resolved: float = 0.2
    measurements: tuple[Measurement, ...] = Measurement(8, 2, 0), Measurement(2, 14, 2)
    min_draws: int = 1000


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


def find_unvisited(
    target: Target, draws: np.ndarray, rng: np.random.Generator, tuning: SweepTuning
) -> Unvisited | None:
    """The most such mass in one coordinate, if it matters. It needs gradients at far points."""
    if target.has_solver or not target.order:
        return None
    sweep, axes = _Sweep(target, draws, rng, tuning), np.arange(target.dim)
    origins = np.full(target.dim, rng.integers(len(draws)))
    masses, _ = sweep.masses(sweep.lines(axes, origins, colours_of(target)), are_alone=False)
    for count, size, left_out in tuning.measurements:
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

    Otherwise the coordinates of a site take a few in turn, and those of one colour move together.
    """
    colours, used = np.arange(target.dim), 0
    for site in target.sites if target.dim > _MAX_DIM_ALONE else ():
        colours[site.part] = used + np.arange(site.size) % _COLOURS_OF_A_SITE
        used += min(site.size, _COLOURS_OF_A_SITE)
    return colours % _MAX_COLOURS


class _Sweep:
    """The mass along lines through the draws, from the potential on a grid."""

    def __init__(
        self, target: Target, draws: np.ndarray, rng: np.random.Generator, tuning: SweepTuning
    ) -> None:
        self._target, self._draws, self._rng, self._tuning = target, draws, rng, tuning
        self._range = np.stack([draws.min(0), draws.max(0)], axis=1).astype(float)
        self._is_in_gap = _gaps(draws, self._range, tuning)
        self._prior_draws = target.prior_draws(np.arange(tuning.prior_draws)).T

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
        for bisections_left in range(self._tuning.bisections, -1, -1):
            rises = _rises(profile, are_alone)
            is_unvisited = self._are_unvisited(lines, profile.distances)
            linear, with_dips = (np.exp(own) for own in _log_shares(profile, rises))
            if not are_alone:  # the integral overrates a mode past a gap, which would hide the rest
                with_dips *= is_unvisited | ~np.logical_or.accumulate(is_unvisited, -1)
                with_dips /= with_dips.sum((1, 2), keepdims=True)
            least, most = ((own * is_unvisited).sum((1, 2)) for own in (linear, with_dips))
            shares[active] = np.nan_to_num(least if are_alone else most)
            moves[active] = _to_the_densest(lines, profile, rises, is_unvisited)

            errors = _errors(profile, with_dips)
            goes_on = (most > MAX_UNVISITED_MASS) & (errors.max((1, 2)) > self._tuning.resolved)
            if not (bisections_left and goes_on.any()):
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
            edges = np.linspace(low, high, self._tuning.bins, endpoint=False, axis=-1)
            edges -= self._draws[lines.origins, lines.axes, None]
            within = np.concatenate(
                [within, np.fmax(lines.signs[..., None] * edges[:, None], 0)], -1
            )
        beyond = ends + halves * self._tuning.beyond
        return np.sort(np.concatenate([within, beyond, to_prior], -1))

    def _are_unvisited(self, lines: _Lines, distances: np.ndarray) -> np.ndarray:
        """Whether each interval of a grid lies beyond the draws, or in a gap between them."""
        middles = lines.signs[..., None] * (distances[..., :-1] + distances[..., 1:]) / 2
        middles += self._draws[lines.origins, lines.axes, None, None]
        bins = _bins(middles.T, self._range[lines.axes], self._tuning.bins).T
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


def _bins(
    values: Float[np.ndarray, "... d"], ranges: Float[np.ndarray, "d 2"], count: int
) -> np.ndarray:
    """The bin of each value. The first and the last also hold all beyond them."""
    shares = np.nan_to_num((values - ranges[:, 0]) / np.ptp(ranges, axis=1))
    return np.clip(count * shares, 0, count - 1).astype(int)


def _gaps(draws: np.ndarray, ranges: Float[np.ndarray, "d 2"], tuning: SweepTuning) -> np.ndarray:
    """Whether each bin, (d, bins), is empty, in the coordinates whose draws have a wide gap."""
    central = np.sort(spaced_rows(draws, tuning.gap_draws), 0)[tuning.outliers : -tuning.outliers]
    has_gap = np.diff(central, axis=0).max(0) > tuning.gap * np.ptp(ranges, axis=1)
    is_empty = np.zeros((len(ranges), tuning.bins), bool)
    for axis in np.flatnonzero(has_gap):
        visited = _bins(draws[:, [axis]], ranges[[axis]], tuning.bins)
        is_empty[axis] = ~np.isin(np.arange(tuning.bins), visited)
    return is_empty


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


def _to_the_densest(
    lines: _Lines, profile: _Profile, rises: np.ndarray, is_unvisited: np.ndarray
) -> Float[np.ndarray, " n"]:
    """The signed move along each line to the unvisited interval with the least potential."""
    count = len(lines.axes)
    lowest = np.where(is_unvisited, rises[..., :-1], np.inf).reshape(count, -1).argmin(1)
    moves = (lines.signs[..., None] * profile.distances[..., :-1]).reshape(count, -1)
    return moves[np.arange(count), lowest]


def _log_shares(profile: _Profile, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's log share of its line's mass, in two ways.

    The first takes the potential as linear. The second allows for a mode within the interval, as
    deep as the parabola through the slopes at its ends.
    """
    widths = np.diff(profile.distances)
    left, right = profile.slopes[..., :-1], profile.slopes[..., 1:]
    lower = np.minimum(rises[..., :-1], rises[..., 1:])
    linear = np.log(widths * exprel(-np.abs(np.diff(rises)))) - lower
    bottom = rises[..., :-1] - left**2 * widths / (2 * (right - left))
    with_dips = np.where((left < 0) & (right > 0), np.fmax(np.log(widths) - bottom, linear), linear)
    both = np.nan_to_num([linear, with_dips], nan=-np.inf, neginf=-np.inf)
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
