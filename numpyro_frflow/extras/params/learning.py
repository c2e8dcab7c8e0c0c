"""Learn the `param` sites: the values at which the best Gaussian has the best ELBO.

L-BFGS moves the params, and at each place the Gaussian flows to convergence. There its own change
costs nothing, so the gradient of the ELBO is the mean gradient of the log density. Steps that
alternate between the two would crawl wherever the latents say much about the params.
"""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...compile.precision import users_float
from ...compile.traced import TracedModel
from ...errors import ModelError, warn
from ...families import FAMILIES
from ...fit.context import Context
from ...fit.history import History
from ...fit.lbfgs import Place, is_level, minimise
from ...fit.modes.search import find_modes
from ...flow.arrays import Array, take
from ...flow.estimators import ValueAndGrad
from ...flow.mixture import Mixture
from ...inference import compile_model
from ...model.params import Params
from ...results.progress import progress
from ...settings import Settings
from ...target import EvaluationCounter
from ...threads import numerics
from .gaussian import refittable
from .learnable import Learnable

# Nats in the last tenth of the trials. Under one changes no comparison of models. And each param
# gains a half from noise alone, which a network with many goes on collecting for long.
_MAX_PACE, _PACE_OF_A_PARAM = 1.0, 0.05

STEPS_OF_A_TRIAL = 5  # of `max_steps`, which each value of the params counts for
_WINDOW, _LEVEL = 20, 0.01  # the search ends when so many trials gain less than so many nats
# Pairs that L-BFGS keeps, as far as they fit in so many floats. With a third as many, a small
# network takes twice the trials.
_MEMORY, _MEMORY_FLOATS = 120, 10_000_000
_STEEP = 0.1  # nats for each unit of an unconstrained param

# (params, points, weights) -> the potential, and the weighted sum of its slopes in the params
Joint = Callable[[np.ndarray, Array, Array], tuple[ValueAndGrad, np.ndarray]]


def learn_params(
    traced: TracedModel, settings: Settings, rng: np.random.Generator, counter: EvaluationCounter
) -> Params:
    """The best values of the params, found from those that they have in `traced`."""
    if not traced.layout.params:
        return {}
    if settings.options.estimator == "stein":
        raise ValueError('params="fit" needs the gradient of the model. Use estimator="auto".')
    counter.begin("params")
    learnable = Learnable(traced)
    compiled = compile_model(traced, settings.on_xla("the slopes in the params come from it too"))
    options = dataclasses.replace(settings.options, num_components=1)

    def counted(
        theta: np.ndarray, points: np.ndarray, weights: Array
    ) -> tuple[ValueAndGrad, np.ndarray]:
        counter.gradients += points.size // compiled.dim
        return learnable(theta, points, weights)

    with progress(settings.progress_bar) as show, numerics(compiled.dim, compiled.calls_lapack):
        # The params must stay within the user's floats, so their slopes are computed in those.
        target = dataclasses.replace(compiled.target(), dtype=users_float())
        context = Context(
            counter.attached_to(target),
            options,
            rng,
            History(options.max_steps, show),
            settings.tuning,
        )
        theta, modes = learnable.start(), find_modes(context).fit(context)
        if not modes.is_usable:
            raise ModelError(
                "At the initial values of the param sites no density fits the posterior. Run "
                'without params="fit" to see why, or change those values.'
            )
        context = context._replace(history=History(options.max_steps, show))
        learnt = _learn(
            context, counted, theta, modes.approximation.base.heaviest(), settings.deadline
        )
    _judge(learnt, learnable.steepest(learnt.slope))
    return learnable.params(learnt.theta)


def _judge(learnt: Learnt, steepest: str) -> None:
    """Raise or warn unless the params have converged.

    `steepest` is the site in which the bound changes most, or has no finite slope.
    """
    if not learnt.is_finite:
        raise ModelError(
            f"The bound or its gradient in the param site '{steepest}' is not finite at the "
            "initial values. Look for a sqrt or a norm at zero, as on a kernel's diagonal, and "
            "guard the argument of each jnp.where."
        )
    if learnt.is_at_wall:
        warn(
            f"The params have no best value: the bound rises with '{steepest}' until the density "
            "is not finite. Give that site a prior, or a tighter constraint."
        )
    elif not learnt.pace <= max(_MAX_PACE, _PACE_OF_A_PARAM * learnt.theta.size):
        warn(
            f"The params have not settled: the last tenth of their search gained {learnt.pace:.1f} "
            "nats. The draws hold for flow.params as they stand. Raise max_steps, or give them "
            "priors."
        )


class Learnt(NamedTuple):
    theta: np.ndarray
    pace: float  # the nats that the last tenth of the trials gained, if they ran out; else zero
    slope: np.ndarray
    is_finite: bool  # or else no value of the params had a finite negative ELBO and slope
    is_at_wall: bool  # a step down the slope meets a density that is not finite


def _learn(
    context: Context, joint: Joint, theta: np.ndarray, gaussian: Mixture, deadline: float
) -> Learnt:
    """Where L-BFGS ends, from `theta` and a one-component mixture that is roughly fitted there.

    It is stopped at the `deadline`, of which the verdict on the fit that follows then tells.
    """
    profile = _Profile(context, joint, gaussian)
    target = dataclasses.replace(context.target, potential=profile, centres=np.empty(0))
    scale_factor = take(FAMILIES["diagonal"].start(theta[None], 1.0).scale_factors, 0)
    budget = max(1, context.options.max_steps // STEPS_OF_A_TRIAL)

    def may_go_on() -> bool:
        return len(profile.lowest) < budget and time.perf_counter() < deadline

    def is_done(path: Sequence[Place]) -> bool:
        return is_level(path, _WINDOW, _LEVEL) or not may_go_on()

    def descend(start: np.ndarray, floor: float) -> Place:
        memory = int(np.clip(_MEMORY_FLOATS // theta.size, 1, _MEMORY))
        return minimise(target, start, scale_factor, floor, is_done, memory)

    # Rounding or a kink can end a line search early, so it starts again until that gains nothing.
    last, end = np.inf, descend(theta, 0.0)
    while last - end.potential > _LEVEL and may_go_on():
        last, end = end.potential, descend(end.point, end.potential)
    has_run_out = len(profile.lowest) >= budget
    pace = profile.lowest[budget * 9 // 10 - 1] - end.potential if has_run_out else 0.0
    slope, is_finite = profile.slope, bool(np.isfinite(end.potential))
    return Learnt(end.point, pace, slope, is_finite, is_finite and _is_at_wall(profile, end.point))


class _Profile:
    """The least negative ELBO, as a `Potential` of the params. It flows from the best so far."""

    def __init__(self, context: Context, joint: Joint, gaussian: Mixture) -> None:
        self._context, self._joint, self._best = context, joint, refittable(context, gaussian)
        self.lowest: list[float] = []
        self.slope = np.empty(0)  # at the best, or else at the first

    def __call__(self, thetas: np.ndarray, order: int) -> ValueAndGrad:
        (theta,), lowest = thetas, self.lowest[-1] if self.lowest else np.inf
        context = self._context.on_target_with(potential=lambda x, _: self._joint(theta, x, 1.0)[0])
        gaussian = self._best.under(context.target)
        points, weights, entropy = gaussian.rule()
        found, slope = self._joint(theta, points, weights)
        value = found.value @ weights - entropy
        if not self.lowest:
            self.slope = slope
        if value < lowest and np.isfinite(slope).all():
            self._best, self.slope, lowest = gaussian, slope, value
        self.lowest.append(lowest)
        context.history.record("params", lowest, None)
        return ValueAndGrad(np.array([value]), slope[None])


def _is_at_wall(profile: _Profile, theta: np.ndarray) -> bool:
    """Whether a step on meets no density, as when a bound rises until floating point gives out."""
    if (size := float(np.linalg.norm(profile.slope))) < _STEEP:
        return False
    value, slope, _ = profile((theta - profile.slope / size / max(1, size))[None], 1)
    return not np.isfinite(value + slope).all()
