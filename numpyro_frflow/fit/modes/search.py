"""Find the modes of the posterior, by descents from many random starts.

A flow from one start finds one mode, and no weight or chain would ever show the others. So this is
a multistart search with a stopping rule (Boender and Rinnooy Kan, 1987), in rounds of three parts:

1. A few narrow Gaussians flow (`flows`).
2. Many points descend to peaks (`peaks`), and a Gaussian flows from each new one that may matter.
3. Gaussians flow from the neighbours of each heavy mode, such as its mirror image (`neighbours`).

If all end in one mode, one round is enough. Otherwise the rounds grow until `coverage` is content.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...families import conditional_sds, family_of
from ...flow.approximation import Approximation
from ...flow.arrays import select, take
from ...flow.mixture import Mixture
from ...importance.weights import MAX_UNVISITED_MASS
from ...target import Target
from .. import nan_gradients
from ..context import Context, Fit
from . import peaks
from .basins import BARRIER, coincide, label_modes, lie_inside, same_mode
from .coverage import Coverage, unseen_share
from .ends import Ends
from .flows import flow_from
from .neighbours import neighbours
from .starts import Starts, draw_starts, finite_points, promising


class SearchTuning(NamedTuple):
    """The size of the search. Its budget counts the points that descend to peaks.

    Attributes:
        seconds: The nominal time that the budget may take.
        min_budget: The fewest points in the budget.
        max_budget: The most.
        overtime: The multiple of the budget that is allowed while a mode has been reached too
            seldom.
        first_share: The share of the budget in the first round.
        first_coordinates: A bound on that round's points times their dimension.
        min_first: The fewest points in that round.
        max_first: The most.
        growth: The factor on the points from round to round. A round lasts as long as its slowest
            descent, so there should be few.
        rounds_without_peaks: The rounds of flows alone, if the target suits no descent to peaks.
        min_peak_share: The share of descents that must find a peak for peaks to be counted. In a
            funnel few do.
        flows_at_once: The Gaussians that flow from peaks in one batch.
        max_modes: The most components, since a step of the mixture costs their square.
        max_explored: The modes whose neighbours are tried in a round. Each may add as many.
    """

    seconds: float = 1.0
    min_budget: int = 32
    max_budget: int = 2048
    overtime: int = 8
    first_share: float = 1 / 8
    first_coordinates: int = 512
    min_first: int = 8
    max_first: int = 32
    growth: int = 4
    rounds_without_peaks: int = 8
    min_peak_share: float = 0.1
    flows_at_once: int = 16
    max_modes: int = 32
    max_explored: int = 8


class Modes(NamedTuple):
    """What the search has found."""

    ends: Ends  # of the flows
    labels: np.ndarray  # the mode of each of the first ends that are usable; the best is in mode 0
    is_complete: bool  # or others that matter may be left
    nan_gradients: np.ndarray | None = None  # (d,), whether each has kept the flows from the mass

    @property
    def labelled(self) -> Ends:
        """The ends that have a label."""
        return take(self.ends, slice(len(self.labels)))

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
        first = self.labelled
        weights = first.gaussians.weights * first.matters
        left = weights * ~np.isin(self.labels, self.labels[np.argsort(-weights)[:num_components]])
        return (
            first.gaussians.means[[0, left.argmax()]] if left.sum() > MAX_UNVISITED_MASS else None
        )

    def fit(self, context: Context) -> Fit:
        """The mixture of the ends that matter, with the figures of the best."""
        best, negative_elbo, converged, runaway = take(self.ends.outcome, 0)
        scheme = family_of(best).scheme(best, context.estimation, fine=False)
        fit = Fit(Approximation(best), float(negative_elbo), False, bool(runaway), scheme=scheme)
        if not fit.is_usable:
            return fit
        mixture = take(self.ends, self.ends.matters).gaussians
        return fit._replace(approximation=Approximation(mixture), converged=bool(converged))


class _Round(NamedTuple):
    num_points: int  # that descend to peaks
    spent: float  # the share of the budget, at its end


class _Peaks(NamedTuple):
    """The peaks that all descents so far have found."""

    seen: Ends | None = None
    waiting: Ends | None = None  # those from which no Gaussian has flowed
    num_descents: int = 0


def find_modes(context: Context, earlier: Modes | None = None, is_thorough: bool = True) -> Modes:
    """The modes that the flows end in. Unless it `is_thorough`, it stops after one round.

    The modes of an `earlier` search by diagonal Gaussians stand, unless dense ones are to flow.
    Those then start from them in the first round.
    """
    tuning = context.tuning.search
    target, history, is_dense = context.target, context.history, context.family.is_complete
    earlier = earlier if earlier is not None and len(earlier.labels) else None
    if earlier is not None and not is_dense:
        return earlier
    ends, found, explored = None, _Peaks(), np.empty((0, target.dim))
    history.announce("starts")
    rounds = _rounds(target, tuning)[: None if is_thorough else 1]
    for number, (num_points, spent) in enumerate(rounds):
        if earlier is not None and not number:
            starts, num_points = _as_starts(context, earlier), 0  # its peaks are among them
        else:
            starts = draw_starts(context, number)
        ends = flow_from(context, starts).joined(ends)
        if num_points and ends.outcome.is_usable[0]:
            ends, found = _with_peaks(context, ends, found, num_points)
        ends, explored = _with_neighbours(context, ends, explored)

        modes = _labelled(target, ends, tuning)
        if not len(modes.labels):
            break
        if (blocked := nan_gradients.downhill_of(target, take(ends.outcome, 0))) is not None:
            return modes._replace(nan_gradients=blocked)
        counted = _counted(found, tuning)
        if _has_several_modes(target, modes, counted):
            coverage = _coverage(context, modes, counted, found.waiting, spent)
            modes, may_stop = modes._replace(is_complete=coverage.is_complete), coverage.may_stop
        else:  # dense flows of which none has converged get a second round
            may_stop = bool(number or ends.outcome.converged.any() or not is_dense)
        if may_stop or history.steps_left <= 0:
            break
    return modes


def first_count(target: Target, tuning: SearchTuning) -> int:
    """The number of points that descend to peaks in the first round."""
    share = tuning.first_share * _budget(target, tuning)
    affordable = min(share, tuning.first_coordinates / target.dim)
    return int(np.clip(affordable, tuning.min_first, tuning.max_first))


def peaks_from(context: Context, count: int) -> Ends:
    """The distinct peaks that so many new points lead to."""
    found = peaks.find_peaks(context.target, finite_points(context.target, count, context.rng))
    return Ends.of(take(found, found.converged), np.ones(found.converged.sum()))


def _budget(target: Target, tuning: SearchTuning) -> int:
    affordable = tuning.seconds / peaks.cost_of_a_descent(target)
    return int(np.clip(affordable, tuning.min_budget, tuning.max_budget))


def _rounds(target: Target, tuning: SearchTuning) -> list[_Round]:
    """All that the search may take. One of them ends just where the budget does."""
    if not peaks.may_seek_peaks(target):
        count = tuning.rounds_without_peaks
        return [_Round(0, (number + 1) / count) for number in range(count)]
    budget, totals = _budget(target, tuning), [0, first_count(target, tuning)]
    for limit in budget, min(tuning.overtime * budget, 2 * tuning.max_budget):
        while totals[-1] < limit:
            totals.append(min(tuning.growth * totals[-1], limit))
    return [_Round(total - last, total / budget) for last, total in itertools.pairwise(totals)]


def _as_starts(context: Context, modes: Modes) -> Starts:
    """A start in each mode that may matter."""
    ends, target, tuning = modes.labelled, context.target, context.tuning.starts
    return promising(target, ends.as_starts(), ends.outcome.negative_elbo, modes.labels, tuning)


def _with_peaks(
    context: Context, ends: Ends, found: _Peaks, num_points: int
) -> tuple[Ends, _Peaks]:
    """The ends and the peaks, after so many more points have descended.

    A peak at a known end adds to its hits. From any other that may matter a Gaussian flows, unless
    the mixture is full and the peak is not clearly the best.
    """
    new, tuning = peaks_from(context, num_points), context.tuning.search
    waiting = new.joined(found.waiting)
    for _ in range(tuning.max_modes // tuning.flows_at_once):
        ends, waiting = _with_hits_of(ends, waiting)
        is_chosen = waiting.may_rival(ends)
        if ends.matters.sum() >= tuning.max_modes:
            is_chosen &= waiting.outcome.negative_elbo < ends.outcome.negative_elbo[0] - BARRIER
        chosen = np.flatnonzero(is_chosen)[: tuning.flows_at_once]
        if not len(chosen) or context.history.steps_left <= 0:
            break
        ends = flow_from(context, take(waiting, chosen).as_starts()).joined(ends)
        waiting = take(waiting, np.setdiff1d(np.arange(len(waiting.hits)), chosen))
    return ends, _Peaks(new.joined(found.seen), waiting, found.num_descents + num_points)


def _with_hits_of(ends: Ends, waiting: Ends) -> tuple[Ends, Ends]:
    """The ends, each with the starts of any peak that coincides with it, and the other peaks."""
    hits = ends.hits.copy()
    for index in np.flatnonzero(ends.matters & ends.outcome.converged):
        is_copy = coincide(take(ends.outcome.mixture, index), waiting.outcome.mixture)
        hits[index] += waiting.hits[is_copy].sum()
        waiting = take(waiting, ~is_copy)
    return ends._replace(hits=hits), waiting


def _with_neighbours(context: Context, ends: Ends, explored: np.ndarray) -> tuple[Ends, np.ndarray]:
    """The ends after flows from the neighbours of each heavy mode, and the modes now `explored`.

    Those are means, (n, d). A mode that only a neighbour leads to gets the hits of its origin.
    """
    target, tuning = context.target, context.tuning
    for _ in range(tuning.search.max_explored):
        known = take(ends, ends.matters)
        weights = known.gaussians.weights
        is_new = ~lie_inside(known.outcome.mixture, explored).any(-1)
        is_due = is_new & (weights > min(tuning.coverage.slight_mass, weights[0] / 2))
        has_room = len(known.hits) < tuning.search.flows_at_once or is_new[0]
        if not (is_due.any() and has_room and ends.outcome.is_usable[0]):
            break
        (mode, *_), hits = take(known, is_due.argmax())
        explored = np.vstack([explored, mode.means])
        points = neighbours(target, mode, known.gaussians.means, tuning.neighbours)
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


def _labelled(target: Target, ends: Ends, tuning: SearchTuning) -> Modes:
    """The modes of the best ends, up to the first that is not usable."""
    first = take(ends, slice(np.cumprod(ends.outcome.is_usable[: 2 * tuning.max_modes]).sum()))
    labels = label_modes(target, first.outcome) if len(first.hits) else np.zeros(0, int)
    return Modes(ends, labels, is_complete=True)


def _counted(found: _Peaks, tuning: SearchTuning) -> Ends | None:
    """The peaks, if enough descents have found one for them to be a sample of the basins."""
    seen, least = found.seen, tuning.min_peak_share * found.num_descents
    return seen if seen is not None and seen.hits.sum() > least else None


def _has_several_modes(target: Target, modes: Modes, counted: Ends | None) -> bool:
    """Whether two flows or two descents have converged in different modes, however poor."""
    if modes.labels[modes.labelled.outcome.converged].any():
        return True
    if counted is None or len(counted.hits) < 2:
        return False
    means = counted.gaussians.means
    return not same_mode(target, means[0], means[1:]).all()


def _coverage(
    context: Context, modes: Modes, counted: Ends | None, waiting: Ends | None, spent: float
) -> Coverage:
    ends, counts_peaks, tuning = modes.labelled, counted is not None, context.tuning
    has_waiting_peaks = waiting is not None and bool(waiting.may_rival(ends).any())
    # A plateau far below a peak lies in its mode too, but its starts say nothing of other peaks.
    hits = ends.hits * ends.matters if counts_peaks else ends.hits
    return Coverage(
        masses=np.bincount(modes.labels, ends.gaussians.weights * ends.matters),
        hits=np.bincount(modes.labels, hits),
        counts_peaks=counts_peaks,
        unseen=unseen_share(modes.leaders if counted is None else counted, ends, tuning.coverage),
        spent=spent,
        has_waiting_peaks=has_waiting_peaks,
        is_full=has_waiting_peaks and bool(ends.matters.sum() >= tuning.search.max_modes),
        tuning=tuning.coverage,
    )
