"""Fit a transform jointly with its base, by the paper's joint flow.

Maps have so many parameters that they would overfit fixed nodes, and bend the density between them.
So the nodes are drawn afresh at each step, and the step is halved whenever progress stalls, as in
stochastic approximation (Robbins and Monro, 1951).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..families.family import Scheme
from ..flow.approximation import Approximation, bijector_of
from ..flow.joint import joint_gradient, joint_step
from ..flow.maps import Map
from ..flow.mixture import Mixture
from ..flow.quadrature import MAX_GRID_DIM, Antithetic, Quadrature, Rule
from ..flow.transforms import Bijector
from .context import Context, Fit
from .descent import RUNAWAY


class TransformsTuning(NamedTuple):
    """The nodes, the rounds, and when the step is halved.

    Attributes:
        min_nodes: The fewest nodes of a step.
        nodes_for_each_dim: Those for each coordinate, since a map's parameters grow in number with
            d.
        round_steps: The steps of a round.
        max_rounds: The most rounds, which leaves half of the default `max_steps` for other stages.
        first_step: Half of a Newton step, since the base and the maps move at once.
        tolerance: The nats for each coordinate that a round must gain, or the step is halved.
        max_halvings: The halvings after which it has converged.
        setback: The nats that a round may lose as noise. One that loses more is undone.
        renewal: The share of the running average that each step renews, to keep up with the fit.
    """

    min_nodes: int = 256
    nodes_for_each_dim: int = 8
    round_steps: int = 40
    max_rounds: int = 60
    first_step: float = 0.5
    tolerance: float = 2e-4
    max_halvings: int = 5
    setback: float = 1.0
    renewal: float = 0.3


class _Joint(NamedTuple):
    base: Mixture
    bijector: Bijector
    information: tuple[Map, ...] | None = None


def in_whitened_coordinates(mixture: Mixture, maps: Sequence[Map]) -> Approximation:
    """`mixture` as the base of `maps`, whitened by its own Cholesky factor."""
    mean, sd = mixture.moments()
    # QR of the stacked scale factors gives the factor without squaring the condition number.
    offsets = np.concatenate(
        [mixture.scale_factors.dense().matrix.mT, (mixture.means - mean)[:, None]], 1
    )
    rows = (np.sqrt(mixture.weights)[:, None, None] * offsets / sd).reshape(-1, mixture.dim)
    upper = np.linalg.qr(rows, mode="r")
    cholesky = sd[:, None] * upper.T * np.sign(upper.diagonal())
    bijector = Bijector(mean, cholesky, np.log(sd * np.abs(upper.diagonal())).sum(), tuple(maps))
    return Approximation(bijector.enter(mixture), bijector)


def fit_transform(context: Context, start: Approximation, gammas: Sequence[float]) -> Fit:
    """The fit after rounds of joint steps.

    When a round gains too little the step is halved, a few times over.
    """
    bijector, dim, tuning = bijector_of(start), context.target.dim, context.tuning.transforms
    assert bijector is not None
    scheme = Scheme.of(_quadrature(context), min(context.target.order, 1), dim)
    best, best_level = _Joint(start.base, bijector), np.inf
    joint, step_size, halvings = best, tuning.first_step, 0
    affordable = math.ceil(context.history.steps_left / tuning.round_steps)
    for _ in range(min(tuning.max_rounds, affordable)):
        joint, level = _round(context, joint, gammas, step_size)
        if not np.abs(joint.base.scale_factors.dense().matrix).max() < RUNAWAY:
            return Fit(
                Approximation(joint.base, joint.bijector), level, False, runaway=True, scheme=scheme
            )
        if not level < best_level - tuning.tolerance * dim:
            step_size, halvings = step_size / 2, halvings + 1
        if level < best_level + tuning.setback:
            best, best_level = joint, level
        else:
            joint = best._replace(information=None)
        if halvings > tuning.max_halvings:
            break
    converged = halvings > tuning.max_halvings and math.isfinite(best_level)
    return Fit(Approximation(best.base, best.bijector), float(best_level), converged, scheme=scheme)


def _round(
    context: Context, joint: _Joint, gammas: Sequence[float], step_size: float
) -> tuple[_Joint, float]:
    """Where a round of steps ends, and the median of their negative ELBOs."""
    tuning = context.tuning.transforms
    (base, bijector, information), order, levels = joint, min(context.target.order, 1), []
    for _ in range(min(tuning.round_steps, context.history.steps_left)):
        natural_gradient = joint_gradient(
            base, bijector, context.target, _fresh_rule(context), order
        )
        levels.append(base.weights @ natural_gradient.base.value)
        context.history.record("transform", levels[-1], Approximation(base, bijector))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(natural_gradient)):
            # A running average, since dividing by this step's own noise would bias the flow.
            information = jax.tree.map(
                lambda old, new: (1 - tuning.renewal) * old + tuning.renewal * new,
                information or natural_gradient.information,
                natural_gradient.information,
            )
            natural_gradient = natural_gradient._replace(information=information)
            base, bijector = joint_step(base, bijector, natural_gradient, gammas, step_size)
    level = np.nan_to_num(np.median(levels), nan=np.inf, posinf=np.inf)
    return _Joint(base, bijector, information), level


def _quadrature(context: Context) -> Quadrature:
    dim, tuning = context.target.dim, context.tuning.transforms
    if context.options.quadrature != "auto" or (context.target.order == 0 and dim > MAX_GRID_DIM):
        return context.estimation.choice(dim, True)[0]
    return Antithetic(max(tuning.min_nodes, tuning.nodes_for_each_dim * dim))


def _fresh_rule(context: Context) -> Rule:
    quadrature = _quadrature(context)
    rule = quadrature.rule(context.target.dim, context.rng)
    return rule if isinstance(quadrature, Antithetic) else rule.rotated(context.rng)
