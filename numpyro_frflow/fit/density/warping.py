"""Fit a transform jointly with its base, on nodes drawn afresh so that it cannot overfit them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import numpy as np

from ...flow.approximation import Approximation, pull_back
from ...flow.estimators import Energy
from ...flow.joint import joint_rates, joint_step
from ...flow.maps import Map, ShearMap, TriangularMap
from ...flow.mixture import Mixture
from ...flow.quadrature import Antithetic, Rule
from ...flow.transforms import Warp
from ..fitted import Fit
from .growth import heaviest
from .search import Search
from .stopping import RUNAWAY

MAX_HUBS = 4
_FIRST_STEP = 0.5


def framed(mixture: Mixture, maps: Sequence[Map], first: Sequence[int] = ()) -> Approximation:
    """`mixture` as the base of `maps`, in its Cholesky frame with the coordinates `first` first."""
    mean, sd = mixture.moments()
    order = np.r_[first, np.setdiff1d(np.arange(mixture.dim), first)].astype(int)
    # QR of the stacked roots gives the factor without squaring the condition number.
    spread = np.concatenate([mixture.roots.dense().matrix.mT, (mixture.means - mean)[:, None]], 1)
    rows = (np.sqrt(mixture.weights)[:, None, None] * spread / sd).reshape(-1, mixture.dim)
    upper = np.linalg.qr(rows[:, order], mode="r")
    frame = sd[:, None] * (upper.T * np.sign(upper.diagonal()))[np.argsort(order)]
    warp = Warp(mean, frame, np.log(sd * np.abs(upper.diagonal())).sum(), tuple(maps))
    return Approximation(warp.enter(mixture), warp)


def around_hubs(
    energy: Energy, mixture: Mixture, rng: np.random.Generator
) -> tuple[Approximation, float]:
    """Maps that let a few hubs scale and bend the other coordinates, and the nats at stake.

    A hub's score is the squared gradient of the free energy in its entries of the maps, at the
    identity, over twice their information, with the gradient's noise taken off.
    """
    dim = mixture.dim
    gaussian = framed(heaviest(mixture, 1), ())
    nodes = Antithetic(min(1024, 32 * dim)).rule(dim, rng).nodes
    value, gradient, _ = pull_back(gaussian, energy)(nodes, 1)
    residual = gradient - nodes
    residual[~np.isfinite(value + residual.sum(-1))] = 0

    def gains(effects: np.ndarray, causes: np.ndarray) -> np.ndarray:
        slope, noise = effects.T @ causes / len(nodes), (effects**2).T @ causes**2 / len(nodes)
        return (slope**2 - 2 * noise / len(nodes)) / (2 * (2 + noise))

    scaling, bending = gains(residual * nodes, nodes), gains(residual, nodes**2 - 1)
    # A parent nearly always comes before its children in the model.
    scores = (np.tril(scaling + bending, -1) + 0.25 * np.triu(scaling, 1)).sum(0)
    hubs = np.argsort(-scores)[: min(MAX_HUBS, dim - 1)]
    hubs = np.sort(hubs[scores[hubs] >= scores.max() / 10])
    maps = TriangularMap.identity(dim, len(hubs)), ShearMap(np.zeros((dim, len(hubs), len(hubs))))
    return framed(mixture, maps, hubs.tolist()), float(scores[hubs].sum())


def _fresh_rule(search: Search, thorough: bool) -> Rule:
    dim = search.target.dim
    if search.options.quadrature != "auto" or (search.target.order == 0 and dim > 3):
        return search.estimation.scheme(dim, True, search.rng)[0].rotated(search.rng)
    return Antithetic(max(256, 8 * dim) if thorough else 128).rule(dim, search.rng)


def fit_transform(
    search: Search, start: Approximation, gammas: Sequence[float], thorough: bool
) -> Fit:
    """Rounds of joint steps. When a round gains too little the step is halved, a few times over."""
    dim, order = search.target.dim, min(search.target.order, 1)
    length, halvings, tolerance = (
        (40, 5, 2e-4 * dim) if thorough else (8, 2, 0.02 * max(1, dim / 40))
    )
    best, best_level, step_size = start, np.inf, _FIRST_STEP
    assert start.transform is not None
    base, warp, information = start.base, start.transform, None
    for _ in range(min(60, math.ceil(search.journal.steps_left / length))):
        levels = []
        for _ in range(min(length, search.journal.steps_left)):
            rates = joint_rates(base, warp, search.target, _fresh_rule(search, thorough), order)
            levels.append(base.weights @ rates.base.value)
            search.journal.record("transform", levels[-1], Approximation(base, warp))
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(rates)):
                # A running average, since dividing by this step's own noise would bias the flow.
                information = jax.tree.map(
                    lambda old, new: 0.7 * old + 0.3 * new,
                    information or rates.information,
                    rates.information,
                )
                rates = rates._replace(information=information)
                base, warp = joint_step(base, warp, rates, gammas, step_size)
        level = np.nan_to_num(np.median(levels), nan=np.inf, posinf=np.inf)
        if not np.abs(base.roots.dense().matrix).max() < RUNAWAY:
            return Fit(Approximation(base, warp), level, False, runaway=True)
        if not level < best_level - tolerance:
            step_size, halvings = step_size / 2, halvings - 1
        if level < best_level + 1:
            best, best_level = Approximation(base, warp), level
        else:
            base, warp, information = best.base, best.transform or warp, None
        if halvings < 0:
            break
    return Fit(best, float(best_level), bool(halvings < 0 and np.isfinite(best_level)))
