"""Several narrow Gaussians flow at once, and those that reach different modes are kept."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import concatenate, take
from ...flow.mixture import Mixture
from ...target import Target
from ..families import conditional_sds, family_of
from ..fitted import Fit
from .basins import leaders_of
from .descent import Outcome, descend
from .mirrors import mirror_images
from .ridges import isolated
from .screening import screen
from .search import Search
from .starts import Starts, finite_points
from .stopping import size_factor

START_TOLERANCE = 0.02  # nats: enough to tell modes apart and weigh them
NEGLIGIBLE = 10.0  # nats of free energy behind the best mode
# The highest dimension, the starts in a round, and the most rounds. A start's cost grows with d.
_EFFORT = (2, 16, 8), (16, 8, 8), (128, 4, 3), (math.inf, 2, 3)
_SCREENED_DIM = 16  # above it, dense starts cost more than many rough ones
_REFLECTIONS = 6  # in a row, each of which must find a better mode
_INSIDE = 4  # two sds, squared, beyond a Gaussian's own shell
_UNSEEN_MASS = 0.05  # less than that is not worth another round
# A start that has had its grace retires unless some spans at its recent pace would catch the best.
_GRACE, _SPAN, _SPANS = 20, 10, 3


class Round(NamedTuple):
    starts: Mixture
    ends: Outcome
    hits: np.ndarray  # the starts that each stands for


def find_modes(search: Search, first: Starts | None = None) -> tuple[Fit, bool]:
    """A mixture of the modes found, and whether there seem to be more.

    It goes on from the `first` starts while new ones may still find some.
    """
    rounds, known = [], 1
    for attempt in range(_effort(search)[1]):
        starts = draw_starts(search, attempt) if attempt or first is None else first
        rounds.append(round_from(search, starts))
        found, hits = _distinct(concatenate(rounds))
        best, free_energy, converged, runaway = take(found, 0)
        fit = Fit(Approximation(best), float(free_energy), bool(converged), bool(runaway))
        fit = fit._replace(scheme=family_of(best).scheme(best, search.estimation, fine=False))
        if not fit.is_usable:
            last = best if runaway else take(rounds[-1].starts, 0)
            return fit._replace(approximation=Approximation(last), converged=False), False
        matters = found.converged & (found.free_energy < fit.free_energy + NEGLIGIBLE)
        matters[0] = True
        modes = _joined(take(found, matters))
        once, twice = _rarely_reached_mass(search.target, modes, hits[matters])
        optima = take(found.mixture, (found.converged, 0))
        is_news = len(optima.means) > known and isolated(optima).any()
        known = max(known, len(optima.means))
        is_lost = search.family.is_complete and not found.converged.any() and attempt == 0
        if not (twice > _UNSEEN_MASS or is_news or is_lost) or search.journal.steps_left <= 0:
            break
    return fit._replace(approximation=Approximation(modes)), once > _UNSEEN_MASS


def draw_starts(search: Search, attempt: int = 0) -> Starts:
    """Others at each attempt. Many are screened, unless they are small or a solver is costly."""
    search.journal.announce("starts")
    target = search.target
    is_small = search.family.is_complete and target.dim <= _SCREENED_DIM
    if is_small or not target.order or target.has_solver:
        return Starts.at(finite_points(target, _effort(search)[0], search.rng, attempt))
    return screen(search, attempt)


def round_from(search: Search, first: Starts) -> Round:
    """Flow the starts, and then the mirror images of the best end, while those do better."""
    search.journal.announce("starts")
    starts = search.family.start(first.means[:, None], first.sds[:, None])
    found = Round(starts, _flow_starts(search, starts), first.hits)
    for _ in range(_REFLECTIONS):
        best = take(found.ends, found.ends.free_energy.argmin())
        if not best.is_usable or search.journal.steps_left <= 0:
            break
        known = take(found.ends.mixture, found.ends.free_energy < best.free_energy + NEGLIGIBLE)
        images = _new_images(search.target, best.mixture, known)
        if not len(images):
            break
        starts = search.family.start(images[:, None], conditional_sds(best.mixture))
        ends = _flow_starts(search, starts)
        found = concatenate([found, Round(starts, ends, np.ones(len(images)))])
        if not ends.free_energy.min() < best.free_energy - NEGLIGIBLE:
            break
    return found


def has_new_images(target: Target, modes: Mixture) -> bool:
    """Whether the heaviest has a mirror image that is not among them."""
    return bool(len(_new_images(target, modes.heaviest(), take(modes, (slice(None), None)))))


def lie_inside(gaussian: Mixture, points: np.ndarray) -> np.ndarray:
    """Whether points belong to the mode of a one-component mixture."""
    distances = (gaussian.whiten(points)[..., 0, :, :] ** 2).sum(-1)
    return distances < _INSIDE + gaussian.dim


def _new_images(target: Target, mode: Mixture, known: Mixture) -> np.ndarray:
    """`known` is a batch of one-component mixtures."""
    images = mirror_images(target, mode)
    return images[~lie_inside(known, images).any(0)]


def _effort(search: Search) -> list[int]:
    return next(effort for dim, *effort in _EFFORT if search.target.dim <= dim)


def _flow_starts(search: Search, starts: Mixture) -> Outcome:
    return descend(
        search,
        "starts",
        starts,
        fine=False,
        tolerance=START_TOLERANCE * size_factor(starts.dim),
        max_steps=search.family.start_steps,
        retire=_hopeless,
    )


def _joined(gaussians: Outcome) -> Mixture:
    """As one mixture, weighted by their free energies."""
    components = take(gaussians.mixture, (slice(None), 0))
    return components._replace(log_weights=-gaussians.free_energy).normalised()


def _rarely_reached_mass(target: Target, modes: Mixture, hits: np.ndarray) -> tuple[float, float]:
    """That of the true modes reached once, and at most twice.

    As Good and Turing found, they stand for those not reached at all.
    """
    leaders = leaders_of(target, modes.means)
    apart = isolated(modes) & (np.bincount(leaders)[leaders] == 1) & (modes.num_components > 1)
    return modes.weights[apart & (hits <= 1)].sum(), modes.weights[apart & (hits <= 2)].sum()


def _leaders(outcome: Outcome) -> np.ndarray:
    """For each start, the better converged one that it lies inside, or else itself."""
    mixture, free_energy = outcome.mixture, outcome.free_energy
    own = np.arange(len(free_energy))
    leaders = own.copy()
    for leader in np.argsort(free_energy, kind="stable"):
        if outcome.converged[leader] and leaders[leader] == leader:
            inside = lie_inside(take(mixture, leader), mixture.means[:, 0])
            leaders[inside & (leaders == own) & (free_energy >= free_energy[leader])] = leader
    return leaders


def _hopeless(outcome: Outcome, trace: np.ndarray) -> np.ndarray:
    """Give up on a start that has joined another, or is too slow to catch the best."""
    if not outcome.converged.any():
        return np.zeros_like(outcome.converged)
    joined = _leaders(outcome) != np.arange(len(outcome.converged))
    if len(trace) <= _GRACE:
        return joined
    behind = trace[-1] - trace[-1, outcome.converged].min() - NEGLIGIBLE
    pace = trace[-_SPAN - 1] - trace[-1]
    return joined | ~(behind <= _SPANS * pace)


def _distinct(found: Round) -> tuple[Outcome, np.ndarray]:
    """One start for each mode, best first, and how many reached it."""
    outcome = found.ends
    leaders, places = np.unique(_leaders(outcome), return_inverse=True)
    hits = np.bincount(places, found.hits)
    order = np.argsort(outcome.free_energy[leaders], kind="stable")
    return take(outcome, leaders[order]), hits[order]
