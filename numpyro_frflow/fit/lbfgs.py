"""Descend the potential from one point, a single gradient at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..flow.arrays import take
from ..flow.estimators import ValueAndGrad
from ..flow.scale_factors import ScaleFactor
from ..target import Target

_MEMORY = 40  # pairs that L-BFGS keeps, which cost nothing beside a pass over the data
_WALL = 1000.0  # stands for an infinite potential, and is above the arsinh of any float


class Place(NamedTuple):
    """A point, (d,), with its potential."""

    point: np.ndarray
    potential: float


class _Stop(Exception):
    pass


def is_level(path: Sequence[Place], gradients: int, nats: float) -> bool:
    """Whether the last so many gradients of a descent have gained less than so many nats."""
    return len(path) > gradients and path[-gradients - 1].potential - path[-1].potential < nats


def minimise(
    target: Target,
    start: np.ndarray,
    scale_factor: ScaleFactor,
    floor: float,
    is_done: Callable[[Sequence[Place]], bool],
    memory: int = _MEMORY,
) -> Place:
    """The lowest place that L-BFGS reaches from `start`.

    It is whitened by `scale_factor`, whose size is also that of the first step. `is_done` sees the
    lowest place after each gradient. `floor` is a guess at the lowest potential. From a nat a row
    above it, the potential is taken by its logarithm, which makes a slope of an exponential wall.
    """
    lowest = [Place(start, np.inf)]

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        point = start + scale_factor.apply(z[None])
        potential, gradient, _ = target(point, 1)
        assert gradient is not None
        height = (potential[0] - floor) / target.rows
        is_finite = np.isfinite(potential + gradient).all()
        is_lower = is_finite and potential[0] < lowest[-1].potential
        lowest.append(Place(point[0], potential[0]) if is_lower else lowest[-1])
        if is_done(lowest[1:]):
            raise _Stop
        if not is_finite:
            return _WALL * target.rows, np.zeros_like(z)
        slope = scale_factor.apply_transpose(gradient)[0] / np.hypot(1, height)
        return target.rows * np.arcsinh(height), slope

    options = {"maxcor": memory, "ftol": 0, "gtol": 0}
    with contextlib.suppress(_Stop):
        minimize(objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options)
    return lowest[-1]


def in_lockstep(target: Target, descents: Sequence[Callable[[Target], Place]]) -> list[Place]:
    """Where each descent ends. Their gradients are taken together, in one pass over the data.

    SciPy's loop cannot be stepped, so each waits for its gradients on a thread of its own.
    """
    asked, answered = ([SimpleQueue[Any]() for _ in descents] for _ in range(2))

    def run(number: int) -> Place:
        def potential(point: np.ndarray, _: int) -> ValueAndGrad:
            asked[number].put(point)
            if (found := answered[number].get()) is None:
                raise _Stop
            return found

        try:
            with np.errstate(all="ignore"):
                return descents[number](replace(target, potential=potential))
        finally:
            asked[number].put(None)

    with ThreadPoolExecutor(len(descents)) as pool:
        try:
            ends, running = pool.map(run, range(len(descents))), list(range(len(descents)))
            while points := {i: own for i in running if (own := asked[i].get()) is not None}:
                found, running = target.potential(np.vstack([*points.values()]), 1), list(points)
                for row, number in enumerate(running):
                    answered[number].put(take(found, slice(row, row + 1)))
        finally:
            for queue in answered:  # after an interrupt, this ends those that wait
                queue.put(None)
        return list(ends)
