"""From starts to a nested density, and what it is known to leave out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....flow.arrays import concatenate, take
from ....flow.field import FieldFlow
from ....flow.mixture import Mixture
from ....flow.nesting import Nesting
from ....target import Target
from ...fitted import Fit
from ...weights.proposing import log_defensive
from ..modes import lie_inside, round_of_starts
from ..search import Search
from .knots import TOLERANCE, Guess, field_flow, settle, steadied
from .locating import locate
from .reweighting import DEPTH
from .shaping import shape
from .split import split

MAX_LOST_MASS = 0.005  # it lies some six sds out, where that much moves an sd by a tenth
_STEPS = 40  # of the field's flow, from a diagonal start
_ELSEWHERE = 5.0  # nats by which a rival must beat what the fit expects of its place


class NestedFit(NamedTuple):
    fit: Fit
    target: Target  # with its angles centred
    lost_mass: float = 0.0  # as in `Shaped`
    rival: np.ndarray | None = None  # by coordinate, how many sds away another mode lies


def fit_nested(search: Search, warm: list[Guess], max_border: int) -> NestedFit | None:
    """From guesses, best first, or else from starts. None if none is usable. Raises `TooDense`."""
    guesses = warm or _ends_of_starts(search)
    if guesses and search.target.periodic.any():
        search = search.on_target_with(centres=guesses[0].mean[search.target.periodic])
        guesses = warm or _ends_of_starts(search)
    if not guesses:
        return None
    best, *others = guesses
    flow = field_flow(search, split(search, best, max_border))
    first = settle(flow, best.on(flow.structure), TOLERANCE, _STEPS)
    if not np.isfinite(first.free_energy + first.speed).all():
        return None
    if (steady := steadied(search, flow, first.gaussians)) is not flow:
        flow, first = steady, settle(steady, first.gaussians, TOLERANCE, _STEPS)
    interpolation, fit = locate(search, flow, first, best.sds[flow.structure.pattern.hubs])
    if not fit.converged:
        return NestedFit(fit, search.target)
    fit, lost_mass = shape(search, flow, interpolation, fit)
    return NestedFit(fit, search.target, lost_mass, _rival(flow, fit, others))


def _ends_of_starts(search: Search) -> list[Guess]:
    """Best first, without those that lie inside a better one. None of them need have converged."""
    outcome = round_of_starts(search)
    order = np.argsort(outcome.free_energy)
    if outcome.runaway[order[0]] or not np.isfinite(outcome.free_energy[order[0]]):
        return []
    ends, kept = take(outcome.mixture, (slice(None), 0)), order[:1].tolist()
    for index in order[1:]:
        is_usable = np.isfinite(outcome.free_energy[index]) and not outcome.runaway[index]
        if is_usable and not any(lie_inside(take(ends, [k]), ends.means[[index]]) for k in kept):
            kept.append(index)
    return list(map(Guess, ends.means[kept], np.sqrt(ends.roots.variances()[kept])))


def _heaviest(mixture: Mixture) -> Mixture:
    return take(mixture, [mixture.log_weights.argmax()])


def _rival(flow: FieldFlow, fit: Fit, others: list[Guess]) -> np.ndarray | None:
    """Flow the field on from where each other start ended, at its own hubs and at the fit's."""
    if not others:
        return None
    structure, fitted = flow.structure, fit.approximation
    nesting, centre = fitted.transform, _heaviest(fitted.base).means
    assert isinstance(nesting, Nesting)
    starts = [guess.on(structure) for guess in others]
    starts += [start._replace(hubs=centre) for start in starts]
    own = nesting.gaussians(nesting.given(centre))
    ends, free_energy, speed, _ = settle(flow, concatenate([own, *starts]), TOLERANCE, _STEPS)

    given = nesting.given(ends.hubs)
    offsets = ends.means - nesting.gaussians(given).means
    surprise = (given.root.solve(offsets[:, None]) ** 2).sum((1, 2)) / 2
    log_fit = log_defensive(fit, ends.hubs)
    behind, expected = free_energy - free_energy[0], log_fit[0] - log_fit + surprise
    is_rival = (behind < DEPTH) & (expected > np.maximum(behind, 0) + _ELSEWHERE + speed)
    if not is_rival.any():
        return None
    index = np.where(is_rival, behind, np.inf).argmin()
    points = structure.join(ends.hubs, ends.means[:, None])[:, 0]
    sds = np.sqrt(_heaviest(fitted.mixture).roots.variances()[0])
    return np.abs(points[index] - points[0]) / sds
