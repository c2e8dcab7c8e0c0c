"""Find the few coordinates, the hubs, that scale and bend the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...flow.arrays import chunks, take
from ...flow.mixture import Mixture
from ...target import Target

MIN_GAIN = 0.1  # nats; a scale gains a half or more, and an intercept some hundredths
NUDGE = 0.25  # in sds, short enough to give a derivative and long enough for float32
_SIDES = np.array([1.0, -1.0])


class Candidates(NamedTuple):
    axes: Int[np.ndarray, " n"]
    covariances: Float[np.ndarray, "n d"]  # with all coordinates, given the hubs so far
    bonuses: Float[np.ndarray, " n"]  # nats that each gains by being a hub, whatever it bends


def choose_hubs(
    target: Target,
    gaussian: Mixture,
    candidates: Candidates,
    hubs: list[int],
    limit: int,
    rng: np.random.Generator,
    precedence: float = 1.0,
) -> tuple[list[int], float]:
    """`hubs` and the best candidates, between one and `limit` in all, and their gain in nats.

    Each is held fixed when the next are scored, lest they share its score. The scores are taken
    at the mean of `gaussian`, which is one component, and in its metric. A candidate goes before
    later ones unless they gain `precedence` times as much.
    """
    total = 0.0
    while len(candidates.axes) and len(hubs) < limit:
        axes, covariances, bonuses = candidates
        directions = covariances / np.sqrt(covariances[np.arange(len(axes)), axes])[:, None]
        gains = _gains(target, gaussian, directions, hubs, rng) + bonuses
        best = (precedence * gains >= gains.max()).argmax()
        if hubs and gains.max() < MIN_GAIN:
            break
        hubs, total = [*hubs, int(axes[best])], total + gains[best]
        given = covariances - np.outer(directions[best, axes], directions[best])
        is_left = (gains >= MIN_GAIN) & (axes != axes[best])
        candidates = take(candidates._replace(covariances=given), is_left)
    return hubs, total


def _gains(
    target: Target,
    gaussian: Mixture,
    directions: Float[np.ndarray, "n d"],
    hubs: list[int],
    rng: np.random.Generator,
) -> Float[np.ndarray, " n"]:
    """The nats that a fixed precision loses as each candidate moves by an sd and the rest follow.

    That is a quarter of the squared change of the whitened Hessian, which one probe estimates.
    """
    _, mean, root = take(gaussian, 0)
    held = np.linalg.qr(root.apply_transpose(1.0 * (np.arange(len(mean)) == np.c_[hubs])).T).Q

    def without_hubs(rows: np.ndarray) -> np.ndarray:
        return rows - rows @ held @ held.T

    probe = root.apply(without_hubs(rng.choice([-1.0, 1.0], (1, len(mean)))))
    gains = np.empty(len(directions))
    for part in chunks(len(directions), len(_SIDES) ** 2 * len(mean)):
        offsets = _SIDES[:, None, None] * directions[part, None, None] + _SIDES[:, None] * probe
        gradients = target(mean + NUDGE * offsets, 1).gradient
        change = root.apply_transpose(_SIDES @ (_SIDES @ gradients)) / (2 * NUDGE) ** 2
        gains[part] = ((without_hubs(change) / 2) ** 2).sum(-1)
    return np.nan_to_num(gains, nan=np.inf)
