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

MIN_GAIN = 0.1  # nats; a scale gains a half or more, and an intercept some hundredths
NUDGE = 0.25  # in sds, short enough to give a derivative and long enough for float32
_SIDES = np.array([1.0, -1.0])

_PROBES = 64  # each scores half of the coordinates, so a score is within about a third
# A scale scores up to 1, and an effect under Gaussian data 0. These are only candidates for
# hyperparameters, so a false one costs little, but in a regression all coordinates score alike.
_OVER_THE_MEDIAN, _LEAST_SCORES = 3.0, (0.005, 0.5)
_MAX_SCALES, _MAX_SHARE = 16, 1 / 4  # the rest must be left in runs long enough to be a field


class Candidates(NamedTuple):
    """Coordinates that may become hyperparameters."""

    axes: Int[np.ndarray, " n"]
    covariances: Float[np.ndarray, "n d"]  # with all coordinates, given the hyperparameters so far
    # Nats that each gains by being a hyperparameter, whatever it bends.
    bonuses: Float[np.ndarray, " n"]


def choose_hyperparameters(
    target: Target,
    gaussian: Mixture,
    candidates: Candidates,
    hyperparameters: list[int],
    limit: int,
    rng: np.random.Generator,
) -> list[int]:
    """Those given and the best candidates, from one to `limit`.

    Each is held fixed when the next are scored, lest they share its score. The scores are taken at
    the mean of `gaussian`, which is one component, and in its metric.
    """
    while len(candidates.axes) and len(hyperparameters) < limit:
        axes, covariances, bonuses = candidates
        directions = covariances / np.sqrt(covariances[np.arange(len(axes)), axes])[:, None]
        gains = _gains(target, gaussian, directions, hyperparameters, rng) + bonuses
        best = gains.argmax()
        if hyperparameters and gains.max() < MIN_GAIN:
            break
        hyperparameters = [*hyperparameters, int(axes[best])]
        given = covariances - np.outer(directions[best, axes], directions[best])
        is_left = (gains >= MIN_GAIN) & (axes != axes[best])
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
    target = context.target
    is_one_site = sum(site.size > 0 for site in target.sites) == 1
    has_no_candidate = is_one_site or not Hierarchy.of(target.sites).candidates
    is_flat = target.is_bare and target.dim > 3 and has_no_candidate
    if not is_flat or target.order != 1 or target.has_solver or context.options.hubs:
        return target
    rough = screen(context)
    scores = _bending(target, rough.means[0], rough.sds[0], context.rng)
    best = np.argsort(-scores)[: min(_MAX_SCALES, int(_MAX_SHARE * target.dim))]
    scales = best[scores[best] > np.clip(_OVER_THE_MEDIAN * np.median(scores), *_LEAST_SCORES)]
    return dataclasses.replace(
        target, sites=tuple(part for site in target.sites for part in _cut(site, scales))
    )


def _bending(
    target: Target, mean: np.ndarray, sds: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, " d"]:
    """Half the squared change in the others' whitened Hessian, as each coordinate moves by an sd.

    Third derivatives are symmetric, so a mixed difference of the gradient along two random
    directions probes that of every coordinate which both leave alone.
    """
    totals, counts = np.zeros((2, target.dim))
    for part in chunks(_PROBES, len(_SIDES) ** 2 * target.dim, at_least=1):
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
