"""Descend from many starts, until no mode that matters is likely to be left.

In each round a few narrow Gaussians flow, and many points descend to peaks, from the best of which
Gaussians flow too. If all agree, one round is enough. Otherwise the points multiply, until each
mode that matters has been reached several times, and few starts were alone in reaching theirs. As
Good and Turing found, their share estimates that of the basins not yet seen.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...families import conditional_sds, family_of
from ...flow.approximation import Approximation
from ...flow.arrays import concatenate, select, take
from ...flow.mixture import Mixture
from ...target import Target
from .. import nan_gradients
from ..context import Context, Fit
from ..descent import Outcome, descend, size_factor
from ..nan_gradients import blocks_the_best
from . import peaks
from .basins import BARRIER, coincide, label_modes, lie_inside, originals_of, same_mode
from .neighbours import NEGLIGIBLE, neighbours
from .starts import Starts, descended, draw_starts, finite_points, promising

_ROUNDS, _ROUNDS_IF_LARGE = 8, 3  # without peaks; large is beyond their reach
_SECONDS, _OVERTIME = 1.0, 8  # of the budget, and a multiple of that
# The first round has a share of the budget or so many coordinates, if less, within bounds.
_FIRST_SHARE, _FIRST_COORDINATES, _FIRST_POINTS = 1 / 8, 512, (8, 32)
_GROWTH = 4  # of the points in a round, each of which lasts as long as its slowest descent
# Hits of a mode. After several a like one is missed once in twenty times, and points are cheap.
_SEVERAL, _MANY = 3, 10
_FEW_PEAKS = 0.1  # of the descents; where fewer find one, as in a funnel, only flows are counted
_COMPARABLE = 5 * NEGLIGIBLE  # nats; lone peaks further down say nothing of better ones
_SLIGHT = 0.05  # of the mass; modes that hold less are not worth another round
_MAY_BE_LEFT = 0.01  # of the mass; more would move a quantile at 2.5% by 0.2 probits
_UNSEEN = 0.4  # the share of unseen basins that is borne, times the share of the budget spent
_FEW_UNSEEN = 0.15  # at which several hits of one mode will do, once the budget is spent
_FLOWS, _MAX_MODES = 16, 32  # from peaks at once, and in all; a mixture costs their square
_MAX_EXPLORED = 8  # modes whose neighbours are tried; each may add as many

START_TOLERANCE = 0.02  # nats: enough to tell modes apart and weigh them
# A start that has had its grace retires unless some spans at its recent pace would catch the best.
_GRACE, _SPAN, _SPANS = 20, 10, 3
# The mean square of an end's whitened slope. Noise and skew leave up to 4 in a flow that is close.
_STEEP = 5.0
_MAX_DESCENTS = 10  # each has the sds that the last flow found, and a stiff model may take seven


class Modes(NamedTuple):
    """What the search has found."""

    ends: Ends  # of the flows
    labels: np.ndarray  # the mode of each of the first ends that are usable; the best is in mode 0
    is_complete: bool  # or others that matter may be left
    nan_gradients: np.ndarray | None = None  # (d,), whether each has kept the flows from the mass

    @property
    def leaders(self) -> Ends:
        """The best end of each mode. None need have converged."""
        return take(self.ends, np.unique(self.labels, return_index=True)[1])

    @property
    def unfinished(self) -> np.ndarray | None:
        """The means of the best two modes, (2, d), if the search is not complete."""
        return None if self.is_complete else self.leaders.gaussians.means[:2]

    def beyond(self, num_components: int) -> np.ndarray | None:
        """The means of the best mode and of one that so many components leave out, (2, d)."""
        first = take(self.ends, slice(len(self.labels)))
        weights = first.gaussians.weights * first.matters
        left = weights * ~np.isin(self.labels, self.labels[np.argsort(-weights)[:num_components]])
        return first.gaussians.means[[0, left.argmax()]] if left.sum() > _MAY_BE_LEFT else None

    def fit(self, context: Context) -> Fit:
        """The mixture of the ends that matter, with the figures of the best."""
        best, negative_elbo, converged, runaway = take(self.ends.outcome, 0)
        scheme = family_of(best).scheme(best, context.estimation, fine=False)
        fit = Fit(Approximation(best), float(negative_elbo), False, bool(runaway), scheme=scheme)
        if not fit.is_usable:
            return fit
        mixture = take(self.ends, self.ends.matters).gaussians
        return fit._replace(approximation=Approximation(mixture), converged=bool(converged))


def find_modes(context: Context, earlier: Modes | None = None, is_thorough: bool = True) -> Modes:
    """The modes that the flows end in. Unless it `is_thorough`, it stops after one round.

    The modes of an `earlier` search by diagonal Gaussians stand, unless dense ones are to flow.
    Those then start from them in the first round.
    """
    target, history = context.target, context.history
    if earlier is not None and len(earlier.labels) and not context.family.is_complete:
        return earlier
    counts = _counts(target)[: None if is_thorough else 1]
    ends = seen = minor = None  # of the flows; all peaks; and those from which none has flowed
    explored, drawn = np.empty((0, target.dim)), 0
    history.announce("starts")
    for done, (count, spent) in enumerate(counts):
        if earlier is not None and len(earlier.labels) and not done:
            starts, count = _resumed(target, earlier), 0  # its peaks are among them
        else:
            starts = draw_starts(context, done)
        ends = flow_from(context, starts).joined(ends)
        if count and ends.outcome.is_usable[0]:
            new = peaks_from(context, count)
            seen, (ends, minor) = new.joined(seen), _with_peaks(context, ends, new.joined(minor))
        ends, explored = _with_neighbours(context, ends, explored)

        modes = _labelled(target, ends)
        if not len(modes.labels):
            break
        if (blocked := nan_gradients.downhill_of(target, take(ends.outcome, 0))) is not None:
            return modes._replace(nan_gradients=blocked)
        is_done = bool(done or ends.outcome.converged.any() or not context.family.is_complete)
        drawn += count
        counted = seen if seen is not None and seen.hits.sum() > _FEW_PEAKS * drawn else None
        if _is_rugged(target, modes, counted):
            modes, is_done = _judged(modes, counted, minor, spent)
        if is_done or history.steps_left <= 0:
            break
    return modes


def first_count(target: Target) -> int:
    """The number of points that descend to peaks in the first round."""
    affordable = min(_FIRST_SHARE * _budget(target)[0], _FIRST_COORDINATES / target.dim)
    return int(np.clip(affordable, *_FIRST_POINTS))


def peaks_from(context: Context, count: int) -> Ends:
    """The distinct peaks that so many new points lead to."""
    found = peaks.find_peaks(context.target, finite_points(context.target, count, context.rng))
    return Ends.of(take(found, found.converged), np.ones(found.converged.sum()))


def _budget(target: Target, *, bounds: tuple[int, int] = (32, 2048)) -> tuple[int, int]:
    """The points that descend in all: as a rule, and while a mode has been reached too seldom."""
    usual = int(np.clip(_SECONDS / peaks.cost_of_a_descent(target), *bounds))
    return usual, min(_OVERTIME * usual, 2 * bounds[1])


def _counts(target: Target) -> list[tuple[int, float]]:
    """For each round, the points that descend to peaks, and the share of the budget then spent."""
    if not peaks.may_seek_peaks(target):
        rounds = _ROUNDS if target.dim <= peaks.MAX_DIM else _ROUNDS_IF_LARGE
        return [(0, (done + 1) / rounds) for done in range(rounds)]
    (budget, overtime), totals = _budget(target), [0, first_count(target)]
    for limit in budget, overtime:
        while totals[-1] < limit:
            totals.append(min(_GROWTH * totals[-1], limit))
    return [(total - last, total / budget) for last, total in itertools.pairwise(totals)]


def _resumed(target: Target, earlier: Modes) -> Starts:
    ends = take(earlier.ends, slice(len(earlier.labels)))
    return promising(target, ends.as_starts(), ends.outcome.negative_elbo, earlier.labels)


def _with_peaks(context: Context, ends: Ends, minor: Ends) -> tuple[Ends, Ends]:
    """The ends with the hits of the peaks that may matter, and the peaks that are left."""
    for _ in range(_MAX_MODES // _FLOWS):
        ends, minor = _credited(ends, minor)
        is_chosen = _may_matter(ends, minor)
        if ends.matters.sum() >= _MAX_MODES:
            is_chosen &= minor.outcome.negative_elbo < ends.outcome.negative_elbo[0] - BARRIER
        chosen = np.flatnonzero(is_chosen)[:_FLOWS]
        if not len(chosen) or context.history.steps_left <= 0:
            break
        ends = flow_from(context, take(minor, chosen).as_starts()).joined(ends)
        minor = take(minor, np.setdiff1d(np.arange(len(minor.hits)), chosen))
    return ends, minor


def _credited(ends: Ends, minor: Ends) -> tuple[Ends, Ends]:
    """The ends with the hits of the peaks that coincide with them, and the other peaks."""
    hits = ends.hits.copy()
    for index in np.flatnonzero(ends.matters & ends.outcome.converged):
        is_copy = coincide(take(ends.outcome.mixture, index), minor.outcome.mixture)
        hits[index] += minor.hits[is_copy].sum()
        minor = take(minor, ~is_copy)
    return ends._replace(hits=hits), minor


def _may_matter(ends: Ends, minor: Ends) -> np.ndarray:
    """Whether each peak may matter. Laplace's estimate may be off by half a nat a coordinate."""
    negative_elbo = minor.outcome.negative_elbo
    best = negative_elbo.min(initial=ends.outcome.negative_elbo[0])
    return negative_elbo < best + NEGLIGIBLE + ends.outcome.mixture.dim / 2


def _with_neighbours(context: Context, ends: Ends, explored: np.ndarray) -> tuple[Ends, np.ndarray]:
    """The ends with those from each heavy mode's neighbours, and the means explored.

    A mode that only a neighbour leads to is as well attested as the one that it came from.
    """
    target = context.target
    for _ in range(_MAX_EXPLORED):
        known = take(ends, ends.matters)
        is_new = ~lie_inside(known.outcome.mixture, explored).any(-1)
        is_due = is_new & (known.gaussians.weights > min(_SLIGHT, known.gaussians.weights[0] / 2))
        has_room = len(known.hits) < _FLOWS or is_new[0]
        if not (is_due.any() and has_room and ends.outcome.is_usable[0]):
            break
        (mode, *_), hits = take(known, is_due.argmax())
        explored = np.vstack([explored, mode.means])
        points = neighbours(target, mode, known.gaussians.means)
        if len(points) and context.history.steps_left > 0:
            ends = flow_from(context, _starts_at(target, points, mode)).joined(ends)
            ends = ends._replace(hits=np.where(ends.hits > 0, ends.hits, hits))
    return ends, explored


def _starts_at(target: Target, points: np.ndarray, mode: Mixture) -> Starts:
    """Starts at the peak that each point leads to, or else at the point, shaped like `mode`."""
    starts = Starts(points, conditional_sds(mode) + 0 * points, np.zeros(len(points)))
    if not peaks.may_seek_peaks(target):
        return starts
    found = Ends(peaks.find_peaks(target, points), starts.hits)
    return select(found.outcome.converged, found.as_starts(), starts)


def _labelled(target: Target, ends: Ends) -> Modes:
    first = take(ends, slice(np.cumprod(ends.outcome.is_usable[: 2 * _MAX_MODES]).sum()))
    labels = label_modes(target, first.outcome) if len(first.hits) else np.zeros(0, int)
    return Modes(ends, labels, is_complete=True)


def _is_rugged(target: Target, modes: Modes, seen: Ends | None) -> bool:
    """Whether two flows or two descents have converged in different modes, however poor."""
    if modes.labels[modes.ends.outcome.converged[: len(modes.labels)]].any():
        return True
    if seen is None or len(seen.hits) < 2:
        return False
    means = seen.gaussians.means
    return not same_mode(target, means[0], means[1:]).all()


def _judged(
    modes: Modes, seen: Ends | None, minor: Ends | None, spent: float
) -> tuple[Modes, bool]:
    """The modes of a rugged posterior, and whether to stop with that share of the budget spent."""
    first = take(modes.ends, slice(len(modes.labels)))
    masses = np.bincount(modes.labels, first.gaussians.weights * first.matters)
    has_peaks = seen is not None
    # A plateau far below a peak lies in its mode too, but its starts say nothing of other peaks.
    hits = np.bincount(modes.labels, first.hits * (first.matters | (not has_peaks)))
    unseen = _unseen_share(modes.leaders if seen is None else seen, first)
    # Once little is unseen, the ends in a curved valley that few starts reach are no sign of more.
    is_exhausted = spent >= 1 and unseen < _FEW_UNSEEN
    borne = (1 - _SLIGHT if is_exhausted else _SLIGHT) * masses.sum()

    are_left = minor is not None and _may_matter(first, minor).any()
    is_crowded = are_left and first.matters.sum() >= _MAX_MODES
    # The peaks along one curved ridge can crowd a mixture too, but share a few labels.
    has_too_many = is_crowded and np.count_nonzero(masses) > _MAX_EXPLORED
    is_complete = masses[hits < _SEVERAL].sum() <= borne and not has_too_many

    is_sure = masses[hits < (_MANY if has_peaks else _SEVERAL)].sum() <= borne
    is_sure |= is_complete and is_exhausted
    is_thorough = spent >= 1 or (unseen <= _UNSEEN * spent and (is_crowded or not are_left))
    is_done = is_thorough and (is_sure or is_crowded)
    return modes._replace(is_complete=bool(is_complete)), bool(is_done)


def _unseen_share(counted: Ends, best: Ends) -> float:
    """Good and Turing's estimate of the unseen basins that are comparable with the best.

    It counts one lone start more than there were.
    """
    is_close = counted.outcome.negative_elbo < best.outcome.negative_elbo[0] + _COMPARABLE
    alone = (counted.hits == 1) & counted.outcome.converged & is_close
    return (1 + alone.sum()) / (1 + counted.hits.sum())


class Ends(NamedTuple):
    """The distinct places that flows or descents have reached, best first, and how often."""

    outcome: Outcome
    hits: np.ndarray  # the starts that reached each

    @classmethod
    def of(cls, outcome: Outcome, hits: np.ndarray) -> Ends:
        """The distinct ends of an outcome. Copies pool their hits."""
        originals, places = np.unique(originals_of(outcome), return_inverse=True)
        order = np.argsort(outcome.negative_elbo[originals], kind="stable")
        return cls(take(outcome, originals[order]), np.bincount(places, hits)[order])

    def joined(self, other: Ends | None) -> Ends:
        """The distinct ends of both."""
        return self if other is None else Ends.of(*concatenate([other, self]))

    @property
    def gaussians(self) -> Mixture:
        """The ends as the components of one mixture, weighted by their ELBOs."""
        components = take(self.outcome.mixture, np.s_[:, 0])
        return components._replace(log_weights=-self.outcome.negative_elbo).normalised()

    @property
    def matters(self) -> np.ndarray:
        """Whether each is the best, or has converged not far behind that."""
        negative_elbo, is_best = self.outcome.negative_elbo, np.arange(len(self.hits)) == 0
        return is_best | (self.outcome.converged & (negative_elbo < negative_elbo[0] + NEGLIGIBLE))

    def as_starts(self) -> Starts:
        """The ends as starts, with the sd of each coordinate given the others."""
        mixture = self.outcome.mixture
        return Starts(mixture.means[:, 0], conditional_sds(mixture)[:, 0], self.hits)


def flow_from(context: Context, starts: Starts, stage: str | None = "starts") -> Ends:
    """Where the Gaussian flow leads from each start. One that never was finite stays there.

    While even the best has stopped far from the mass, L-BFGS takes it on, and it flows again.
    """
    target, ends = context.target, _flowed(context, starts, stage)
    last, has_gained = ends, False
    for _ in range(_MAX_DESCENTS):
        if not (has_gained or _has_stopped_short(target, last)) or context.history.steps_left <= 0:
            break
        # It goes on from a worse end too, whose sds may be all that is amiss.
        last = _flowed(context, descended(target, take(last, [0]).as_starts()), stage)
        gain = ends.outcome.negative_elbo[0] - last.outcome.negative_elbo[0]
        has_gained = gain > target.dim and not last.outcome.converged[0]
        if gain > 0:
            ends = last.joined(take(ends, slice(1, None)))
    return ends


def _has_stopped_short(target: Target, ends: Ends) -> bool:
    """Whether the best end is still on a steep slope, in too many dimensions for peaks."""
    best = take(ends.outcome, 0)
    if target.dim <= peaks.MAX_DIM or not target.order or best.converged or not best.is_usable:
        return False
    gradient = target(best.mixture.means[:, None], 1).gradient
    return bool((best.mixture.scale_factors.apply_transpose(gradient) ** 2).mean() > _STEEP)


def _flowed(context: Context, starts: Starts, stage: str | None) -> Ends:
    def retire(outcome: Outcome, past: np.ndarray) -> np.ndarray:
        return _is_hopeless(outcome, past) | blocks_the_best(context.target, outcome, past)

    gaussians = starts.gaussians(context.family)
    outcome = descend(
        context,
        stage,
        gaussians,
        fine=False,
        tolerance=START_TOLERANCE * size_factor(gaussians.dim),
        max_steps=context.family.start_steps,
        retire=retire,
    )
    has_moved = np.isfinite(outcome.negative_elbo) | outcome.runaway
    mixture = select(has_moved, outcome.mixture, gaussians)
    return Ends.of(outcome._replace(mixture=mixture), starts.hits)


def _is_hopeless(outcome: Outcome, past: np.ndarray) -> np.ndarray:
    """Whether each start has joined another, or is too slow to catch the best."""
    if not outcome.converged.any():
        return np.zeros_like(outcome.converged)
    joined = originals_of(outcome) != np.arange(len(outcome.converged))
    if len(past) <= _GRACE:
        return joined
    behind = past[-1] - past[-1, outcome.converged].min() - NEGLIGIBLE
    pace = past[-_SPAN - 1] - past[-1]
    return joined | ~(behind <= _SPANS * pace)
