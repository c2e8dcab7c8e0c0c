"""The first try on many rows, where a pass is costly and the posterior is likely near a Gaussian.

That is the Bernstein-von Mises theorem. Single gradients find the mode, Laplace's approximation
gives a Gaussian, and a few undamped steps of the flow finish, as Newton's method would. The usual
search and damped flow take some twenty times the passes. At any doubt it gives up, and the fit
begins afresh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..families.family import Scheme
from ..flow import step
from ..flow.approximation import Approximation
from ..flow.arrays import take
from ..flow.estimators import estimate, whitened_residual
from ..flow.mixture import Mixture
from ..flow.quadrature import default_quadrature
from ..flow.scale_factors import DenseFactor
from ..target import Target
from .context import Context, Fit
from .laplace import laplace
from .lbfgs import Place, is_level, minimise
from .modes.starts import finite_points


class NewtonTuning(NamedTuple):
    """The limits on its descents, its rounds and its steps.

    Attributes:
        starts: The points of which the best is followed.
        rounds: The most rounds of descent and curvature. Badly scaled columns take three or four.
        first_stride: The first step of a descent, in sds.
        level_gradients: The last gradients, whose gain decides whether a descent ends.
        level_nats: The gain below which it does.
        min_gradients: The gradients that a descent may always take. In more dimensions it may take
            as many as the curvature does.
        difference: The step for the curvature, in sds: short of any bend, and well above rounding.
        flattest: The curvature, in the last round's units, below which that step was too short.
        steepest: The one above which it was too long.
        steps: The most steps of the flow. From the mode one is usual, and a rare category takes
            three.
        converged_gain: The nats of a step after which the next would gain about a hundredth of it.
    """

    starts: int = 8
    rounds: int = 6
    first_stride: float = 100.0
    level_gradients: int = 4
    level_nats: float = 1.0
    min_gradients: int = 30
    difference: float = 0.3
    flattest: float = 1e-4
    steepest: float = 1e3
    steps: int = 4
    converged_gain: float = 0.05


def by_newton(context: Context, last: Approximation | None) -> Fit | None:
    """One Gaussian, from the `last` if there is one, or None if it does not converge."""
    target, tuning = context.target, context.tuning.newton
    context.history.announce("newton")
    if last is None:
        starts = finite_points(target, tuning.starts, context.rng)
        guess = context.family.start(starts[[target(starts, 0).value.argmin()]], target.rows**-0.5)
    else:
        guess = last.base
    mode = _at_the_mode(context, guess)
    return None if mode is None else _by_full_steps(context, mode)


def suits_newton(context: Context, last: Approximation | None) -> bool:
    """Whether the target has many rows, and the options and the `last` fit allow one Gaussian."""
    target = context.target
    if last is not None:
        is_gaussian = last.transform is None and last.base.num_components == 1
        if not (is_gaussian and context.family.holds(last.base)):
            return False
    is_smooth = target.order == 1 and not (target.has_solver or target.periodic.any())
    is_allowed = context.options.may_be_one_gaussian and context.family.is_complete
    return target.has_many_rows and is_smooth and is_allowed


def _by_full_steps(context: Context, gaussian: Mixture) -> Fit | None:
    """The fit after a few steps of length one, or None if they do not converge.

    The coarse rule is exact for a cubic potential, and no step is checked but by the next.
    """
    target, _, rng, history, tuning = context
    quadrature = default_quadrature("gradient", target.dim, fine=False)
    rule, scheme = quadrature.rule(target.dim, rng), Scheme.of(quadrature, 1, target.dim)
    for _ in range(min(tuning.newton.steps, history.steps_left - 1)):
        found = target(gaussian.place(rule.nodes), 1)
        natural_gradient = estimate(rule, whitened_residual(gaussian, rule.nodes, found))
        if not np.isfinite(natural_gradient.decrement() + natural_gradient.value).all():
            return None
        negative_elbo = float(natural_gradient.value[0])
        history.record("newton", negative_elbo, Approximation(gaussian))
        gaussian = step.advance(gaussian, natural_gradient, np.ones(1))
        if natural_gradient.decrement()[0] < tuning.newton.converged_gain:
            return Fit(Approximation(gaussian), negative_elbo, converged=True, scheme=scheme)
    return None


def _at_the_mode(context: Context, guess: Mixture) -> Mixture | None:
    """The Laplace approximation at the mode below `guess`, or None if none is found.

    Each round descends, and then measures the curvature by which the next is whitened.
    """
    target, history, tuning = context.target, context.history, context.tuning.newton
    point, scale_factor = guess.means[0], guess.scale_factors.dense().matrix[0]
    for _ in range(min(tuning.rounds, history.steps_left // 2)):
        point = _bottom(target, point, scale_factor, tuning).point
        steps = tuning.difference, tuning.flattest
        found = take(laplace(target, point[None], scale_factor[None], *steps), 0)
        if not found.is_finite:
            return None
        gaussian, curvatures, newton_step = found.gaussians, found.curvatures, found.newton_steps
        history.record("newton", float(found.negative_elbo), Approximation(gaussian))
        is_measured = curvatures[0] > tuning.flattest and curvatures[-1] < tuning.steepest
        if is_measured and newton_step @ newton_step < target.dim:
            return gaussian._replace(means=gaussian.place(newton_step[None])[0])
        scale_factor = gaussian.scale_factors.dense().matrix[0]
    return None


def _bottom(
    target: Target, start: np.ndarray, scale_factor: np.ndarray, tuning: NewtonTuning
) -> Place:
    limit = max(tuning.min_gradients, 2 * target.dim)

    def is_done(path: Sequence[Place]) -> bool:
        return is_level(path, tuning.level_gradients, tuning.level_nats) or len(path) >= limit

    return minimise(target, start, DenseFactor(tuning.first_stride * scale_factor), 0.0, is_done)
