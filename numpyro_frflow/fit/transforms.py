"""Fit a transform jointly with its base, on nodes drawn afresh so that it cannot overfit them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..families.family import MAX_GRID_DIM, Scheme
from ..flow.approximation import Approximation, warp_of
from ..flow.joint import joint_rates, joint_step
from ..flow.maps import Map
from ..flow.mixture import Mixture
from ..flow.quadrature import Antithetic, Quadrature, Rule
from ..flow.transforms import Warp
from .context import Fit, Search
from .descent import RUNAWAY


class _Effort(NamedTuple):
    nodes: int
    round_steps: int
    tolerance: float  # nats that a round must gain
    halvings: int


class _Joint(NamedTuple):
    base: Mixture
    warp: Warp
    information: tuple[Map, ...] | None = None


_THOROUGH = _Effort(nodes=256, round_steps=40, tolerance=2e-4, halvings=5)
_QUICK = _Effort(nodes=128, round_steps=8, tolerance=0.02, halvings=2)
_NODES_FOR_EACH_DIM = 8  # in a thorough fit, since a map's parameters grow in number with d
_NOISY_DIM = 40  # from here, a quick fit's tolerance grows with the noise of its free energy
_MAX_ROUNDS = 60  # which leaves half of the default `max_steps` for the other stages
_FIRST_STEP = 0.5  # half of a Newton step, since base and maps move at once
_SETBACK = 1.0  # nats; a round that loses less may be noise, and one that loses more is undone
_RENEWAL = 0.3  # of the running average at each step, which keeps up with a moving fit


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


def fit_transform(
    search: Search, start: Approximation, gammas: Sequence[float], thorough: bool
) -> Fit:
    """Rounds of joint steps. When a round gains too little the step is halved, a few times over.

    A transform that the user asked for is fitted `thorough`ly. Another need only help the weights.
    """
    warp = warp_of(start)
    assert warp is not None
    effort = _thorough(search.target.dim) if thorough else _quick(search.target.dim)
    scheme = Scheme.of(_quadrature(search, effort), min(search.target.order, 1), search.target.dim)
    best, best_level = _Joint(start.base, warp), np.inf
    joint, step_size, halvings = best, _FIRST_STEP, 0
    for _ in range(min(_MAX_ROUNDS, math.ceil(search.journal.steps_left / effort.round_steps))):
        joint, level = _round(search, joint, gammas, step_size, effort)
        if not np.abs(joint.base.roots.dense().matrix).max() < RUNAWAY:
            return Fit(
                Approximation(joint.base, joint.warp), level, False, runaway=True, scheme=scheme
            )
        if not level < best_level - effort.tolerance:
            step_size, halvings = step_size / 2, halvings + 1
        if level < best_level + _SETBACK:
            best, best_level = joint, level
        else:
            joint = best._replace(information=None)
        if halvings > effort.halvings:
            break
    converged = halvings > effort.halvings and math.isfinite(best_level)
    return Fit(Approximation(best.base, best.warp), float(best_level), converged, scheme=scheme)


def _round(
    search: Search, joint: _Joint, gammas: Sequence[float], step_size: float, effort: _Effort
) -> tuple[_Joint, float]:
    """Where a round of steps ends, and the median of their free energies."""
    (base, warp, information), order, levels = joint, min(search.target.order, 1), []
    for _ in range(min(effort.round_steps, search.journal.steps_left)):
        rates = joint_rates(base, warp, search.target, _fresh_rule(search, effort), order)
        levels.append(base.weights @ rates.base.value)
        search.journal.record("transform", levels[-1], Approximation(base, warp))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(rates)):
            # A running average, since dividing by this step's own noise would bias the flow.
            information = jax.tree.map(
                lambda old, new: (1 - _RENEWAL) * old + _RENEWAL * new,
                information or rates.information,
                rates.information,
            )
            rates = rates._replace(information=information)
            base, warp = joint_step(base, warp, rates, gammas, step_size)
    level = np.nan_to_num(np.median(levels), nan=np.inf, posinf=np.inf)
    return _Joint(base, warp, information), level


def _quadrature(search: Search, effort: _Effort) -> Quadrature:
    dim = search.target.dim
    if search.options.quadrature != "auto" or (search.target.order == 0 and dim > MAX_GRID_DIM):
        return search.estimation.choice(dim, True)[0]
    return Antithetic(effort.nodes)


def _fresh_rule(search: Search, effort: _Effort) -> Rule:
    quadrature = _quadrature(search, effort)
    rule = quadrature.rule(search.target.dim, search.rng)
    return rule if isinstance(quadrature, Antithetic) else rule.rotated(search.rng)


def _thorough(dim: int) -> _Effort:
    nodes = max(_THOROUGH.nodes, _NODES_FOR_EACH_DIM * dim)
    return _THOROUGH._replace(nodes=nodes, tolerance=_THOROUGH.tolerance * dim)


def _quick(dim: int) -> _Effort:
    return _QUICK._replace(tolerance=_QUICK.tolerance * max(1, dim / _NOISY_DIM))
