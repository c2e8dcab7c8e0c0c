"""Several narrow Gaussians flow at once, and those that reach different modes are kept."""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation
from ...flow.arrays import concatenate, take
from ...flow.mixture import Mixture
from ...target import Target
from ..families import Family
from ..fitted import Fit
from .descent import Outcome, descend, size_factor
from .ridges import isolated
from .search import Search

BOX_RADIUS = 2.0  # as in NumPyro's init_to_uniform
START_SCALE = 0.1
START_TOLERANCE = 0.02
NEGLIGIBLE = 10.0  # nats of free energy behind the best mode
_CAUTIOUS_RADIUS, _CAUTIOUS_SPREAD = 3.0, 1.0  # a little beyond the box, and about its sd
_CAUTIOUS_SHIFT = 3.0  # in prior sds, so that a prior which knows better is still heard
_UNSEEN_MASS = 0.05
_MAX_ROUNDS = 8


def num_starts(dim: int) -> int:
    return 16 if dim <= 2 else 8 if dim <= 16 else 4 if dim <= 128 else 2


def narrow(points: np.ndarray, family: Family) -> Mixture:
    """A one-component mixture at each point."""
    return family.start(points[..., None, :], START_SCALE)


def candidates(
    prior_draws: np.ndarray, rng: np.random.Generator, explicit: bool, radius: float = BOX_RADIUS
) -> np.ndarray:
    """Prior draws and points of the box by turns, each soon followed by its mirror image.

    The box also fills the gaps in the prior draws, which come in mirrored pairs already.
    """
    count, dim = prior_draws.shape
    box = rng.uniform(-radius, radius, (count // 2, 1, dim))
    box = np.hstack([box, -box]).reshape(count, dim)
    from_prior = np.where(np.isfinite(prior_draws), prior_draws, rng.permutation(box))
    return from_prior if explicit else np.stack([from_prior, box], 1).reshape(-1, dim)


def cautious(prior_draws: np.ndarray, attempt: int) -> np.ndarray:
    """Draws of a vague prior, narrowed and moved towards the box. Each attempt allows them more.

    Far out in such a prior an equation is stiff, and one start can outlast the whole fit.
    """
    finite = np.where(np.isfinite(prior_draws), prior_draws, 0.0)
    centre, spread = np.median(finite, axis=0), finite.std(0)
    radius, reach = _CAUTIOUS_RADIUS * (1 + attempt), _CAUTIOUS_SHIFT * spread
    shift = np.clip(np.clip(centre, -radius, radius) - centre, -reach, reach)
    shrink = 1 / np.maximum(1, spread / (_CAUTIOUS_SPREAD * (1 + attempt)))
    return centre + shift + shrink * (prior_draws - centre)


def starting_draws(target: Target, attempt: int = 0) -> np.ndarray:
    draws = target.prior_draws()
    careful = target.has_solver and not target.has_given_start
    return cautious(draws, attempt) if careful else draws


def finite_starts(
    target: Target, count: int, rng: np.random.Generator, attempt: int = 0
) -> np.ndarray:
    kept: list[np.ndarray] = []
    for shift, radius in enumerate((BOX_RADIUS,) * 4 + (0.2, 6.0, 20.0), attempt):
        if kept and target.has_solver and radius > BOX_RADIUS:
            break
        size = count + count % 2
        rows = np.arange(shift * size, (shift + 1) * size)
        draws = starting_draws(target, shift)
        prior_draws = draws.take(rows, axis=0, mode="wrap")
        if shift * size >= len(draws):  # they have all been used: mix them
            prior_draws = rng.permuted(draws, axis=0)[np.arange(size) % len(draws)]
        points = candidates(prior_draws, rng, target.has_given_start, radius)
        kept += list(points[np.isfinite(target(points, 0).value)])
        if len(kept) >= count:
            break
    if not kept:
        raise target.no_finite_start(points[0])
    return np.array(kept[:count])


def find_modes(search: Search) -> tuple[Fit, bool]:
    """A mixture of the modes found. It goes on starting while new starts may still find more."""
    dim, family = search.target.dim, search.family
    outcomes: list[Outcome] = []
    known = 1
    for attempt in range(_MAX_ROUNDS if dim <= 16 else 3):
        starts = narrow(finite_starts(search.target, num_starts(dim), search.rng, attempt), family)
        outcome = descend(
            search,
            "starts",
            starts,
            fine=False,
            tolerance=START_TOLERANCE * size_factor(dim),
            max_steps=family.start_steps,
            retire=_hopeless,
        )
        outcomes.append(outcome)
        found, hits = _distinct(concatenate(outcomes))
        if found.runaway[0] or not np.isfinite(found.free_energy[0]):
            best = take(found.mixture if found.runaway[0] else starts, 0)
            return Fit(Approximation(best), found.free_energy[0], False, found.runaway[0]), False
        matters = found.converged & (found.free_energy < found.free_energy[0] + NEGLIGIBLE)
        matters[0] = True
        modes = take(take(found.mixture, matters), (slice(None), 0))
        modes = modes._replace(log_weights=-found.free_energy[matters]).normalised()
        # As Good and Turing: modes that were reached once stand for those not reached at all.
        apart = isolated(modes) & (len(modes.means) > 1)
        once, twice = (modes.weights[apart & (hits[matters] <= n)].sum() for n in (1, 2))
        more_modes = once > _UNSEEN_MASS
        optima = take(found.mixture, (found.converged, 0))
        is_news = len(optima.means) > known and isolated(optima).any()
        known = max(known, len(optima.means))
        is_lost = family.is_complete and not found.converged.any() and attempt == 0
        if not (twice > _UNSEEN_MASS or is_news or is_lost) or search.journal.steps_left <= 0:
            break
    return Fit(Approximation(modes), found.free_energy[0], found.converged[0]), more_modes


def lie_inside(gaussian: Mixture, points: np.ndarray) -> np.ndarray:
    """Whether points belong to the mode of a one-component mixture."""
    return (gaussian.whiten(points)[..., 0, :, :] ** 2).sum(-1) < 4 + gaussian.dim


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
    if len(trace) <= 20:
        return joined
    behind = trace[-1] - trace[-1, outcome.converged].min() - NEGLIGIBLE
    return joined | ~(behind <= 3 * (trace[-11] - trace[-1]))


def _distinct(outcome: Outcome) -> tuple[Outcome, np.ndarray]:
    """One start for each mode, best first, and how many reached it."""
    leaders, hits = np.unique(_leaders(outcome), return_counts=True)
    order = np.argsort(outcome.free_energy[leaders], kind="stable")
    return take(outcome, leaders[order]), hits[order]
