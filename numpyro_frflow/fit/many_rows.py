"""The first try on many rows, where a pass is costly and the posterior is likely near a Gaussian.

Single gradients find the basin, and a few undamped steps of the flow finish, as Newton's method
would. At any doubt it gives up, and the fit begins afresh.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..families.family import Scheme
from ..flow import step
from ..flow.approximation import Approximation
from ..flow.arrays import symmetric_part
from ..flow.estimators import estimate, whitened_residual
from ..flow.mixture import Mixture
from ..flow.quadrature import default_quadrature
from ..flow.scale_factors import DenseFactor
from ..target import Target
from .context import Context, Fit
from .lbfgs import Place, minimise
from .modes.starts import finite_points

_STARTS = 8  # of which the best is followed
_STEPS = 4  # from the mode one is usual, and a rare category takes three
_CONVERGED = 0.05  # nats that a step gains, after which the next would gain about a hundredth of it

_ROUNDS = 6  # badly scaled columns take three or four
_FIRST_STRIDE = 100.0  # of a descent, in sds
_LEVEL_STEPS, _LEVEL = 4, 1.0  # a descent ends when so many gradients gain less than so many nats
_MIN_DESCENT = 30  # gradients; otherwise it may take as many as measuring the curvature does
_DIFFERENCE = 0.3  # in sds: short of any bend, and well above rounding
# In the units of the last round. Beyond these, its differences were too short or too long.
_FLATTEST, _STEEPEST = 1e-4, 1e3


def by_newton(context: Context, last: Approximation | None) -> Fit | None:
    """One Gaussian, from the `last` if there is one, or None if it does not converge."""
    target = context.target
    context.history.announce("newton")
    if last is None:
        starts = finite_points(target, _STARTS, context.rng)
        guess = context.family.start(starts[[target(starts, 0).value.argmin()]], target.rows**-0.5)
    else:
        guess = last.base
    mode = laplace(context, guess)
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
    target, _, rng, history = context
    quadrature = default_quadrature("gradient", target.dim, fine=False)
    rule, scheme = quadrature.rule(target.dim, rng), Scheme.of(quadrature, 1, target.dim)
    for _ in range(min(_STEPS, history.steps_left - 1)):
        found = target(gaussian.place(rule.nodes), 1)
        natural_gradient = estimate(rule, whitened_residual(gaussian, rule.nodes, found))
        if not np.isfinite(natural_gradient.decrement() + natural_gradient.value).all():
            return None
        negative_elbo = float(natural_gradient.value[0])
        history.record("newton", negative_elbo, Approximation(gaussian))
        gaussian = step.advance(gaussian, natural_gradient, np.ones(1))
        if natural_gradient.decrement()[0] < _CONVERGED:
            return Fit(Approximation(gaussian), negative_elbo, converged=True, scheme=scheme)
    return None


def laplace(context: Context, guess: Mixture) -> Mixture | None:
    """The Laplace approximation at the mode below `guess`, or None if none is found.

    Each round descends, and then measures the curvature by which the next is whitened.
    """
    target, history = context.target, context.history
    point, scale_factor = guess.means[0], guess.scale_factors.dense().matrix[0]
    for _ in range(min(_ROUNDS, history.steps_left // 2)):
        point, potential = _bottom(target, point, scale_factor)
        offsets = _DIFFERENCE * np.stack([scale_factor.T, -scale_factor.T])
        sides = target(point + offsets, 1).gradient
        assert sides is not None
        if not np.isfinite(sides).all():
            return None
        hessian = symmetric_part((sides[0] - sides[1]) @ scale_factor) / (2 * _DIFFERENCE)
        curvatures, axes = np.linalg.eigh(hessian)
        # Turned back again, since rounding alone picks the axes among equal curvatures.
        scaled_axes = axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
        scale_factor = scale_factor @ scaled_axes @ axes.T
        gaussian = Mixture.even(point[None], scale_factor)
        negative_elbo = potential + gaussian.log_terms(np.zeros((1, target.dim))).item()
        history.record("newton", negative_elbo, Approximation(gaussian))
        newton_step = -sides.mean((0, 1)) @ scale_factor
        is_measured = curvatures[0] > _FLATTEST and curvatures[-1] < _STEEPEST
        if is_measured and newton_step @ newton_step < target.dim:
            return gaussian._replace(means=gaussian.place(newton_step[None])[0])
    return None


def _bottom(target: Target, start: np.ndarray, scale_factor: np.ndarray) -> Place:
    limit = max(_MIN_DESCENT, 2 * target.dim)

    def is_done(path: Sequence[Place]) -> bool:
        has_window = len(path) > _LEVEL_STEPS
        fall = path[-_LEVEL_STEPS - 1].potential - path[-1].potential if has_window else np.inf
        return fall < _LEVEL or len(path) >= limit

    return minimise(target, start, DenseFactor(_FIRST_STRIDE * scale_factor), 0.0, is_done)
