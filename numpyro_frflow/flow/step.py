"""One step of the Fisher-Rao flow of a mixture, and the control of its size.

With the responsibilities r_k(x) = w_k q_k(x) / q(x) held fixed, the negative ELBO E_q[V] is
bounded above by a sum with one term for each component, and the bound is tight at the current
mixture. So each component keeps a step size of its own and accepts a step when its term falls.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float

from .arrays import Array, namespace, select
from .estimators import (
    NaturalGradient,
    Potential,
    ValueAndGrad,
    at_every_component,
    estimate,
    whitened_residual,
)
from .mixture import Mixture
from .quadrature import Rule
from .scale_factors import DenseFactor

MIN_PRECISION = 0.25  # no direction more than doubles in one step
MIN_LOG_WEIGHT = -20.0  # a component can always come back
SHRINK = 0.4  # of a step size; not a half, so that doubling it does not retry the failed one
_BACKTRACKING = 0.6  # of the sds of a component with nodes that are not finite
_RADIUS_DOUBLES_AT = 4  # far from zero, a mean may move by this part of itself
_TINY = 1e-12  # in case no node is finite


class State(NamedTuple):
    """The flow of a batch of mixtures, between two steps."""

    mixture: Mixture
    step_size: Float[Array, "*batch K"]
    potential: ValueAndGrad  # at the mixture's nodes, so that a step evaluates the model once


class Info(NamedTuple):
    """What one step found."""

    negative_elbo: Float[Array, "*batch"]  # before the step; the ELBO is its negative
    # See `NaturalGradient.decrement`; infinite if a node is not finite.
    decrement: Float[Array, "*batch K"]
    gain: Float[Array, "*batch K"]  # the fall of each component's term; -inf if not finite


def init(
    mixture: Mixture, potential: Potential, rule: Rule, order: int, step_size: float = 1
) -> State:
    """The state before the first step, with derivatives up to `order`."""
    step_sizes = namespace(mixture).full(mixture.log_weights.shape, float(step_size))
    return State(mixture, step_sizes, potential(mixture.place(rule.nodes), order))


def step(
    state: State,
    potential: Potential,
    rule: Rule,
    max_step: float = 1.0,
    precision: float = 0.0,
    trust_radius: float | None = None,
) -> tuple[State, Info]:
    """The state after each component has tried a step, and what that found.

    `precision` is the relative rounding error of the potential. With a `trust_radius`, no
    coordinate of a mean m moves by more than `trust_radius * (1 + |m| / 4)`.
    """
    mixture, step_size, current = state
    natural_gradient = estimate(rule, whitened_residual(mixture, rule.nodes, current))
    decrement = natural_gradient.decrement()
    healthy = namespace(decrement).isfinite(decrement + natural_gradient.value)
    calm = select(healthy, natural_gradient, NaturalGradient(0.0, 0.0, 0.0))
    trial = advance(mixture, calm, step_size)
    if trust_radius is not None:
        move = trial.means - mixture.means
        strain = (abs(move) / (trust_radius * (1 + abs(mixture.means) / _RADIUS_DOUBLES_AT))).max(
            -1, keepdims=True
        )
        trial = trial._replace(means=mixture.means + move / namespace(move).maximum(strain, 1))
    trial = select(healthy, trial, backtrack(mixture, rule, current))
    found = potential(trial.place(rule.nodes), current.order)
    mixture, step_size, accepted, info = accept_or_reject(
        mixture,
        trial,
        rule,
        natural_gradient.value,
        decrement,
        found,
        step_size,
        max_step,
        precision,
    )
    return State(mixture, step_size, select(accepted, found, current)), info


def advance(
    mixture: Mixture, natural_gradient: NaturalGradient, step_size: Float[Array, "*batch K"]
) -> Mixture:
    """The mixture after a time h, in which its whitened precision becomes I + h R.

    At h = 1 this lands on a Gaussian target in one step, up to the floor on the precision.
    """
    xp = namespace(mixture, natural_gradient)
    curvatures, axes = xp.linalg.eigh(natural_gradient.curvature)
    precision, damping = precisions(curvatures, step_size)
    rotated = mixture.scale_factors.dense().matrix @ axes
    along = (natural_gradient.slope[..., None, :] @ axes)[..., 0, :] / damping
    means = mixture.means - step_size[..., None] * (rotated @ along[..., None])[..., 0]
    scale_factors = DenseFactor((rotated / xp.sqrt(precision)[..., None, :]) @ axes.mT)
    return Mixture(mixture.log_weights, means, scale_factors)


def precisions(curvatures: Array, step_size: Array) -> tuple[Array, Array]:
    """The new whitened precisions, and the same with negative curvature reflected for the mean."""
    xp, h = namespace(curvatures, step_size), step_size[..., None]
    return (
        xp.maximum(1 + h * curvatures, MIN_PRECISION),
        xp.maximum(1 + h * (xp.abs(1 + curvatures) - 1), MIN_PRECISION),
    )


def reweight(mixture: Mixture, values: Float[Array, "*batch K"], step_size: float) -> Mixture:
    """The mixture with log w_k - h E_k[V] as its log weights, normalised."""
    xp = namespace(mixture, values)
    finite = xp.isfinite(values)
    lowest = xp.min(xp.where(finite, values, xp.inf), axis=-1, keepdims=True)
    log_weights = mixture.log_weights - step_size * xp.where(finite, values - lowest, 0.0)
    log_weights = log_weights - xp.max(log_weights, axis=-1, keepdims=True)
    return mixture._replace(log_weights=xp.maximum(log_weights, MIN_LOG_WEIGHT)).normalised()


def backtrack(mixture: Mixture, rule: Rule, potential: ValueAndGrad) -> Mixture:
    """The mixture shrunk, and moved towards the nodes at which the potential is finite."""
    good = _finite_nodes(potential) * rule.weights
    shift = (good[..., None, :] @ rule.nodes) / (good.sum(-1)[..., None, None] + _TINY)
    return Mixture(
        mixture.log_weights,
        mixture.place(shift)[..., 0, :],
        mixture.scale_factors.scaled(_BACKTRACKING),
    )


def accept_or_reject(
    mixture: Mixture,
    trial: Mixture,
    rule: Rule,
    before: Float[Array, "*batch K"],
    decrement: Float[Array, "*batch K"],
    found: ValueAndGrad,
    step_size: Float[Array, "*batch K"],
    max_step: float,
    precision: float,
) -> tuple[Mixture, Array, Bool[Array, "*batch K"], Info]:
    """The new mixture, the new step sizes, which steps were accepted, and their `Info`.

    A component of `trial` is accepted if it does no worse.
    """
    xp = namespace(mixture, found)
    after = found.value + trial.log_terms(rule.nodes) - _log_shares(mixture, trial, rule.nodes)
    after = after @ rule.weights
    after = xp.where(_finite_nodes(found).all(-1) & xp.isfinite(after), after, xp.inf)
    healthy = xp.isfinite(decrement + before)
    gain = xp.where(healthy, before - after, 0.0)
    accepted = ~healthy | (gain >= -precision * (1 + xp.abs(before)))
    negative_elbo = (mixture.weights * xp.where(healthy, before, xp.inf)).sum(-1)
    info = Info(negative_elbo, xp.where(healthy, decrement, xp.inf), gain)
    mixture = reweight(
        select(accepted, trial, mixture), xp.where(accepted, after, before), max_step
    )
    step_size = xp.where(accepted, xp.minimum(2 * step_size, max_step), SHRINK * step_size)
    return mixture, step_size, accepted, info


def _log_shares(mixture: Mixture, trial: Mixture, nodes: Array) -> Array:
    """log r_k of `mixture`, at the nodes of component k of `trial`."""
    if mixture.num_components == 1:
        return 0.0
    points = trial.place(nodes)
    own = mixture.log_terms(mixture.scale_factors.solve(points - mixture.means[..., None, :]))
    return own - at_every_component(mixture.log_prob, points)


def _finite_nodes(potential: ValueAndGrad) -> Bool[Array, "*batch K n"]:
    value, gradient, _ = potential
    total = value if gradient is None else value + gradient.sum(-1)
    return namespace(total).isfinite(total)
