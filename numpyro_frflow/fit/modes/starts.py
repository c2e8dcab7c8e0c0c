"""Where descents start: at rough draws from the prior, and in NumPyro's box.

Either alone fails on ordinary models. The box misses a mode that only the prior knows of, and a
vague prior's draws are often not even finite. In many dimensions a whole flow from each start costs
too much, so each takes a few rough steps, and one of each basin goes on, as in clustering
multistart (Rinnooy Kan and Timmer, 1987).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...families import conditional_sds
from ...families.family import MAX_MIXTURE_DIM, Family
from ...families.low_rank import LowRank
from ...flow.arrays import take
from ...flow.mixture import Mixture
from ...flow.scale_factors import diagonal_factor
from ...importance.lines import along_lines
from ...target import Target
from ..context import Context
from ..descent import descend
from ..lbfgs import Place, is_level, minimise
from .basins import leaders_of

START_SCALE = 0.1  # narrow, so that a start falls into the basin where it lies
_BOX_RADIUS = 2.0  # as in NumPyro's init_to_uniform
# If too few points are finite: the box again, then its middle, then ever further out.
_RADII = (*[_BOX_RADIUS] * 4, 0.2, 6.0, 20.0)
_CAUTIOUS_RADIUS, _CAUTIOUS_SD = 3.0, 1.0  # a little beyond the box, and about its sd
_CAUTIOUS_SHIFT = 3.0  # in prior sds, so that a prior which knows better is still heard
_CAUTIOUS_SAMPLE = 32  # draws that give the prior's centre and spread
# Of the sds of a user's start, until the potential rises by no more than a nat for each coordinate.
_NARROWINGS = 0.1 ** np.arange(6)

_ROUGH = LowRank(0, pairs=2)  # so that four starts cost what one diagonal start does


class StartsTuning(NamedTuple):
    """How many starts there are, and how far they get before they are compared.

    Attributes:
        dense_starts: The starts in few dimensions, where none is screened.
        starts_without_gradient: Those in more dimensions, if they cannot be screened.
        screened_starts: Those that take a few rough steps. Half are from the prior, in mirrored
            pairs, which miss a basin that holds a fifth of a symmetric prior once in sixty times.
        costly_starts: Their number for a costly model.
        costly_work: The work of one point from which a model is costly.
        solver_starts: Their number under a solver, where each may be a hundred times as slow as a
            point near the mass.
        screening_steps: The most rough steps.
        screening_tolerance: The nats for each coordinate at which those end.
        margin: The nats behind the best within which a start goes on. A rough ELBO says little, so
            the next one does too.
        margin_for_each_dim: What each coordinate adds to that.
        descent_gradients: The most gradients of one descent by L-BFGS.
        level_gradients: The last gradients, whose gain decides whether it ends.
        level_nats: The gain below which it does.
    """

    dense_starts: int = 8
    starts_without_gradient: int = 4
    screened_starts: int = 32
    costly_starts: int = 16
    costly_work: float = 1e5
    solver_starts: int = 8
    screening_steps: int = 20
    screening_tolerance: float = 0.01
    margin: float = 30.0
    margin_for_each_dim: float = 0.1
    descent_gradients: int = 400
    level_gradients: int = 30
    level_nats: float = 1.0


class Starts(NamedTuple):
    """Diagonal Gaussians, from which any flow can start. A single one has no axis n."""

    means: np.ndarray  # (n, d)
    sds: np.ndarray  # (n, d)
    hits: np.ndarray  # the starting points that each stands for

    @classmethod
    def at(cls, target: Target, points: np.ndarray) -> Starts:
        """Narrow starts at `points`, (n, d).

        A user's own are so narrow that they do not smooth their mode away.
        """
        sds = np.full_like(points, START_SCALE)
        is_given = target.has_given_start | (points[:, None] == target.given_starts).all(-1).any(1)
        if is_given.any():
            sds[is_given] *= _narrowing(target, points[is_given])[:, None]
        return cls(points, sds, np.ones(len(points)))

    @classmethod
    def of(cls, mixture: Mixture) -> Starts:
        """A start for each component, heaviest first, with its conditional sds."""
        heaviest = mixture.heaviest(mixture.num_components)
        return cls(heaviest.means, conditional_sds(heaviest), np.ones(mixture.num_components))

    def gaussians(self, family: Family) -> Mixture:
        """The starts as a batch of one-component mixtures."""
        return family.start(self.means[..., None, :], self.sds[..., None, :])


def narrow(points: np.ndarray, family: Family) -> Mixture:
    """A one-component mixture at each point."""
    return family.start(points[..., None, :], START_SCALE)


def first_points(target: Target, count: int, rng: np.random.Generator) -> np.ndarray:
    """An even `count` of points, (count, d), which may not be finite."""
    draws = _prior_draws(target, _numbers(count, rng), 0)
    return np.vstack([_given(target, count), _candidates(target, draws, _BOX_RADIUS, rng)])[:count]


def finite_points(
    target: Target, count: int, rng: np.random.Generator, attempt: int = 0
) -> np.ndarray:
    """Up to `count` points of finite density, (n, d). Raises if it finds none.

    Under a solver they may lie further out at each `attempt`.
    """
    kept: list[np.ndarray] = []
    size = count + count % 2
    for shift, radius in enumerate(_RADII, attempt):
        if kept and target.has_solver and radius > _BOX_RADIUS:
            break
        draws = _prior_draws(target, _numbers(size, rng), shift)
        points = _candidates(target, draws, radius, rng)
        if shift == attempt:
            points = np.vstack([_given(target, count), points])
        kept += list(points[np.isfinite(target(points, 0).value)])
        if len(kept) >= count:
            break
    if not kept:
        raise target.no_finite_start(points[0])
    return np.array(kept[:count])


def _given(target: Target, count: int) -> np.ndarray:
    """The user's starts, which leave half of `count` places to the others."""
    return target.given_starts[: max(1, count // 2)]


def _candidates(
    target: Target, prior_draws: np.ndarray, radius: float, rng: np.random.Generator
) -> np.ndarray:
    """Prior draws and points of the box by turns, each soon followed by its mirror image.

    The box also fills the gaps in the prior draws, which come in mirrored pairs already.
    """
    count, dim = prior_draws.shape
    box = rng.uniform(-radius, radius, (count // 2, 1, dim))
    box = np.hstack([box, -box]).reshape(count, dim)
    from_prior = np.where(np.isfinite(prior_draws), prior_draws, rng.permutation(box))
    if target.has_given_start:
        return from_prior
    return np.stack([from_prior, box], 1).reshape(-1, dim)


def _numbers(count: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of an even `count` of prior draws, in their mirrored pairs."""
    return 2 * rng.integers(1 << 30) + np.arange(count)


def _prior_draws(target: Target, numbers: np.ndarray, attempt: int) -> np.ndarray:
    if target.has_given_start or not target.has_solver:
        return target.prior_draws(numbers)
    draws = target.prior_draws(np.r_[numbers, np.arange(_CAUTIOUS_SAMPLE)])
    return _cautious(draws, attempt)[: len(numbers)]


def _cautious(prior_draws: np.ndarray, attempt: int) -> np.ndarray:
    """Draws of a vague prior, narrowed and moved towards the box. Each attempt allows them more.

    Far out in such a prior an equation is stiff, and one start can outlast the whole fit.
    """
    finite = np.where(np.isfinite(prior_draws), prior_draws, 0.0)
    centre, sd = np.median(finite, axis=0), finite.std(0)
    radius, reach = _CAUTIOUS_RADIUS * (1 + attempt), _CAUTIOUS_SHIFT * sd
    shift = np.clip(np.clip(centre, -radius, radius) - centre, -reach, reach)
    shrink = 1 / np.maximum(1, sd / (_CAUTIOUS_SD * (1 + attempt)))
    return centre + shift + shrink * (prior_draws - centre)


def _narrowing(target: Target, points: np.ndarray) -> np.ndarray:
    """For each point, the first of `_NARROWINGS` at which the curvature is mild, or else one."""
    shares = np.outer(_NARROWINGS, [-1, 0, 1])
    moves = np.broadcast_to(START_SCALE * (-1) ** np.arange(target.dim), points.shape)
    potentials = along_lines(target, points, moves, shares.ravel()).reshape(-1, *shares.shape)
    return _NARROWINGS[(potentials @ [0.5, -1, 0.5] < target.dim).argmax(1)]


def draw_starts(context: Context, attempt: int = 0) -> Starts:
    """One round of starts. Many are screened, unless they are small."""
    target, tuning = context.target, context.tuning.starts
    is_small = target.dim <= MAX_MIXTURE_DIM
    if (is_small and context.family.is_complete) or not target.order:
        count = tuning.dense_starts if is_small else tuning.starts_without_gradient
        return Starts.at(target, finite_points(target, count, context.rng, attempt))
    return screen(context)


def screen(context: Context, stage: str | None = "starts") -> Starts:
    """A start for each basin that may matter, best first. `stage` is as in `descend`."""
    target, tuning = context.target, context.tuning.starts
    count = tuning.screened_starts if target.work < tuning.costly_work else tuning.costly_starts
    count = tuning.solver_starts if target.has_solver else count
    starts = Starts.at(target, finite_points(target, count, context.rng))
    outcome = descend(
        context,
        stage,
        starts.gaussians(_ROUGH),
        fine=False,
        tolerance=tuning.screening_tolerance * target.dim,
        max_steps=min(tuning.screening_steps, context.history.steps_left // 2),
        family=_ROUGH,
    )
    usable = np.flatnonzero(outcome.is_usable)
    if not len(usable):
        return take(starts, slice(2))
    ends = take(outcome, usable[np.argsort(outcome.negative_elbo[usable])])
    rough = Starts.of(take(ends.mixture, np.s_[:, 0]))  # equal weights keep their order
    return promising(target, rough, ends.negative_elbo, leaders_of(target, rough.means), tuning)


def descended(target: Target, starts: Starts, tuning: StartsTuning) -> Starts:
    """The starts, each moved down the potential by L-BFGS in the units of its sds."""

    def is_done(path: Sequence[Place]) -> bool:
        has_run_out = len(path) > tuning.descent_gradients
        return has_run_out or is_level(path, tuning.level_gradients, tuning.level_nats)

    ends = [
        minimise(target, mean, diagonal_factor(sds), 0.0, is_done).point
        for mean, sds in zip(starts.means, starts.sds, strict=True)
    ]
    return starts._replace(means=np.array(ends))


def promising(
    target: Target,
    rough: Starts,
    negative_elbo: np.ndarray,
    labels: np.ndarray,
    tuning: StartsTuning,
) -> Starts:
    """The first start with each label that may matter. They come in order of a rough ELBO."""
    leaders, places = np.unique(labels, return_index=True, return_inverse=True)[1:]
    behind = negative_elbo[leaders] - negative_elbo[0]
    count = 1 + (behind < tuning.margin + tuning.margin_for_each_dim * target.dim).sum()
    pooled = take(rough, leaders)._replace(hits=np.bincount(places, rough.hits))
    return take(pooled, slice(count))
