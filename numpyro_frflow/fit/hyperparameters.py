"""Find the few coordinates that scale and bend the others, even in one flat vector.

A nested fit pays for each hyperparameter with more design points, and fails for lack of one. Names
and supports cannot tell an intercept from a log scale, but third derivatives can: a hyperparameter
changes the curvature of the others as it moves. Those are probed along random directions, as in
Hutchinson's estimator (1989).
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..flow.arrays import chunks, take
from ..flow.mixture import Mixture
from ..hierarchy import Hierarchy
from ..target import Span, Target
from .context import Context
from .modes.starts import screen

NUDGE = 0.25  # in sds, short enough to give a derivative and long enough for float32
_SIDES = np.array([1.0, -1.0])


class HyperparametersTuning(NamedTuple):
    """Which candidates are chosen, and which coordinates of a flat vector become candidates.

    Attributes:
        min_gain: The nats that a hyperparameter must gain. A scale gains a half or more, and an
            intercept some hundredths.
        max_count: The most hyperparameters. Their design points grow faster than their number.
        probes: The probes of a flat vector. Each scores half of its coordinates, so a score is
            within about a third.
        over_the_median: The multiple of the median score that a candidate needs, since in a
            regression all coordinates score alike.
        least_scores: The bounds on that. A scale scores up to 1, and an effect under Gaussian data
            0. A false candidate costs little.
        max_candidates: The most candidates of a flat vector.
        max_share: Their greatest share of it, which leaves the rest in runs long enough to be a
            field.
    """

    min_gain: float = 0.1
    max_count: int = 10
    probes: int = 64
    over_the_median: float = 3.0
    least_scores: tuple[float, float] = 0.005, 0.5
    max_candidates: int = 16
    max_share: float = 1 / 4


class Candidates(NamedTuple):
    """Coordinates that may become hyperparameters."""

    axes: Int[np.ndarray, " n"]
    covariances: Float[np.ndarray, "n d"]  # with all coordinates, given the hyperparameters so far
    # Nats that each gains by being a hyperparameter, whatever it bends.
    bonuses: Float[np.ndarray, " n"]


def choose_hyperparameters(
    context: Context,
    gaussian: Mixture,
    candidates: Candidates,
    hyperparameters: list[int],
    limit: int,
) -> list[int]:
    """Those given and the best candidates, from one to `limit`.

    Each is held fixed when the next are scored, lest they share its score. The scores are taken at
    the mean of `gaussian`, which is one component, and in its metric.
    """
    target, rng, tuning = context.target, context.rng, context.tuning.hyperparameters
    while len(candidates.axes) and len(hyperparameters) < limit:
        axes, covariances, bonuses = candidates
        directions = covariances / np.sqrt(covariances[np.arange(len(axes)), axes])[:, None]
        gains = _gains(target, gaussian, directions, hyperparameters, rng) + bonuses
        best = gains.argmax()
        if hyperparameters and gains.max() < tuning.min_gain:
            break
        hyperparameters = [*hyperparameters, int(axes[best])]
        given = covariances - np.outer(directions[best, axes], directions[best])
        is_left = (gains >= tuning.min_gain) & (axes != axes[best])
        candidates = take(candidates._replace(covariances=given), is_left)
    return hyperparameters


def _gains(
    target: Target,
    gaussian: Mixture,
    directions: Float[np.ndarray, "n d"],
    hyperparameters: list[int],
    rng: np.random.Generator,
) -> Float[np.ndarray, " n"]:
    """The nats that a fixed precision loses as each candidate moves by an sd and the rest follow.

    That is a quarter of the squared change of the whitened Hessian, which one probe estimates.
    """
    _, mean, scale_factor = take(gaussian, 0)
    units = 1.0 * (np.arange(len(mean)) == np.c_[hyperparameters])
    held = np.linalg.qr(scale_factor.apply_transpose(units).T).Q

    def without_hyperparameters(rows: np.ndarray) -> np.ndarray:
        return rows - rows @ held @ held.T

    probe = scale_factor.apply(without_hyperparameters(rng.choice([-1.0, 1.0], (1, len(mean)))))
    gains = np.empty(len(directions))
    for part in chunks(len(directions), len(_SIDES) ** 2 * len(mean)):
        offsets = _SIDES[:, None, None] * directions[part, None, None] + _SIDES[:, None] * probe
        gradients = target(mean + NUDGE * offsets, 1).gradient
        change = scale_factor.apply_transpose(_SIDES @ (_SIDES @ gradients)) / (2 * NUDGE) ** 2
        gains[part] = ((without_hyperparameters(change) / 2) ** 2).sum(-1)
    return np.nan_to_num(gains, nan=np.inf)


def with_scales_apart(context: Context) -> Target:
    """The target, or a copy whose sites are cut at each coordinate that bends the others."""
    target, tuning = context.target, context.tuning.hyperparameters
    is_one_site = sum(site.size > 0 for site in target.sites) == 1
    has_no_candidate = is_one_site or not Hierarchy.of(target.sites).candidates
    is_flat = target.is_bare and target.dim > 3 and has_no_candidate
    if not is_flat or target.order != 1 or target.has_solver or context.options.hubs:
        return target
    rough = screen(context)
    scores = _bending(target, rough.means[0], rough.sds[0], tuning.probes, context.rng)
    best = np.argsort(-scores)[: min(tuning.max_candidates, int(tuning.max_share * target.dim))]
    least = np.clip(tuning.over_the_median * np.median(scores), *tuning.least_scores)
    scales = best[scores[best] > least]
    return dataclasses.replace(
        target, sites=tuple(part for site in target.sites for part in _cut(site, scales))
    )


def _bending(
    target: Target, mean: np.ndarray, sds: np.ndarray, num_probes: int, rng: np.random.Generator
) -> Float[np.ndarray, " d"]:
    """Half the squared change in the others' whitened Hessian, as each coordinate moves by an sd.

    Third derivatives are symmetric, so a mixed difference of the gradient along two random
    directions probes that of every coordinate which both leave alone.
    """
    totals, counts = np.zeros((2, target.dim))
    for part in chunks(num_probes, len(_SIDES) ** 2 * target.dim, at_least=1):
        shape = part.stop - part.start, 1, 1, target.dim
        is_moved = rng.random(shape) < 1 / 2
        first, second = NUDGE * sds * is_moved * rng.choice(_SIDES, (2, *shape))
        offsets = _SIDES[:, None, None] * first + _SIDES[:, None] * second
        changes = sds * (_SIDES @ (_SIDES @ target(mean + offsets, 1).gradient)) / (2 * NUDGE) ** 2
        is_scored = ~is_moved[:, 0, 0] & np.isfinite(changes)
        totals += (changes**2).sum(0, where=is_scored)
        counts += is_scored.sum(0)
    return totals / np.maximum(counts, 1)  # half of the others have moved


def _cut(site: Span, scales: np.ndarray) -> list[Span]:
    own = scales[(scales >= site.part.start) & (scales < site.part.stop)]
    if not len(own):
        return [site]
    edges = np.unique(np.r_[site.part.start, own, own + 1, site.part.stop]).tolist()
    return [
        site._replace(part=slice(start, stop), shape=(stop - start,))
        for start, stop in itertools.pairwise(edges)
    ]
