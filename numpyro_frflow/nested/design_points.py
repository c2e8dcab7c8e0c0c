"""Knots: values of the hubs at which the field's flow has really run."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from ..fit.descent import ROUNDING
from ..fit.modes.starts import Starts
from ..flow.arrays import chunks, concatenate, put, select, take
from ..flow.step import SHRINK
from .field import FieldFlow, Gaussians, Measured
from .sparse.precision import Structure

TOLERANCE = 0.05  # nats over the whole field, before a last step that gains most of them
UNSETTLED = 1.0  # nats; a knot that has more yet to gain is not believed
STEPS_FROM_A_GUESS = 40  # a far start sheds its energy by a factor of about e in each
_MAX_RETRIES = 8  # of one step, which leave it a thousandth of its length
# The Hessian's noise is not that of the free energy, which may so rise on the way to the fixed
# point: by some nats, and by a share of sqrt(size of the field * gain expected).
_SLACK, _SLACK_SHARE = 0.5, 0.2
# A step that sheds less than this share of the speed, for its length, is taken to swing.
_PROGRESS, _DAMPING, _REGROWTH = 0.4, 0.6, 1.25
_RELAPSE = 2.0  # a step is undone if it raised the free energy, and the speed by this factor
_STALLED = 0.1  # a step size that one wild node has left, and that should recover quickly


class Knots(NamedTuple):
    gaussians: Gaussians
    negative_elbo: np.ndarray  # infinite where the flow could not start
    speed: np.ndarray  # in nats, before its last step
    error: np.ndarray  # of the Gaussian that it started from, in nats


class _State(NamedTuple):
    gaussians: Gaussians
    measured: Measured
    step_size: np.ndarray
    speed: np.ndarray


def field_at(structure: Structure, starts: Starts) -> Gaussians:
    """Diagonal Gaussians over all coordinates, or a single one, as a batch of the field's."""
    means, sds = np.atleast_2d(starts.means, starts.sds)
    precisions = structure.from_diagonal(sds[:, structure.field] ** -2)
    return Gaussians(means[:, structure.pattern.hubs], means[:, structure.field], precisions)


def with_field(structure: Structure, start: Starts, knot: Gaussians) -> Starts:
    """A single start, moved to the field of a batch of one."""
    means = structure.join(knot.hubs, knot.means[:, None])
    field_sds = structure.conditional_sds(knot.precisions)
    sds = structure.join(start.sds[None, structure.pattern.hubs], field_sds)
    return start._replace(means=means[0, 0], sds=sds[0, 0])


def settle(flow: FieldFlow, starts: Gaussians, tolerance: float, max_steps: int) -> Knots:
    """Flow each until a step would gain less than `tolerance`, in nats."""
    parts = chunks(len(starts.hubs), flow.width, at_least=1)
    return concatenate([_settle(flow, take(starts, part), tolerance, max_steps) for part in parts])


def negative_elbos(flow: FieldFlow, gaussians: Gaussians) -> np.ndarray:
    """As they are, with no flow."""
    parts = (take(gaussians, part) for part in chunks(len(gaussians.hubs), flow.width, at_least=1))
    return np.hstack([flow.measure(own, flow.structure.root(own.precisions))[0] for own in parts])


def _settle(flow: FieldFlow, starts: Gaussians, tolerance: float, max_steps: int) -> Knots:
    first, count = flow.structure.root(starts.precisions), len(starts.hubs)
    own = jax.tree.map(np.array, starts)
    state = _State(own, flow.measure(starts, first), np.ones(count), np.full(count, np.inf))
    sound = jax.tree.map(np.array, state)  # the last state but one, with the speed found there
    is_active = np.isfinite(state.measured.negative_elbo)
    for _ in range(max_steps):
        if not is_active.any():
            break
        before, last = take((state, sound), is_active)
        after = _step(flow, before, tolerance)
        has_relapsed = (after.speed > _RELAPSE * last.speed) & (
            before.measured.negative_elbo > last.measured.negative_elbo
        )
        retry = last._replace(step_size=SHRINK * last.step_size)
        put(sound, is_active, select(has_relapsed, retry, before._replace(speed=after.speed)))
        put(state, is_active, select(has_relapsed, retry, after))
        is_active &= (state.speed >= tolerance) & (state.step_size > 0)
    final = flow.structure.root(own.precisions)
    error = flow.distance(first, final, (starts.means - own.means)[:, None])
    return Knots(own, state.measured.negative_elbo, state.speed, error)


def _step(flow: FieldFlow, state: _State, tolerance: float) -> _State:
    """A step is shortened until the free energy allows it, and has size zero if it never does."""
    gaussians, measured, step_size, last_speed = state
    root, before = flow.structure.root(gaussians.precisions), measured.negative_elbo
    inputs = gaussians, root, measured.slope, flow.curvatures(gaussians, measured)
    trial, trial_root, speed = flow.advance(*inputs, step_size)
    dim = flow.nodes.shape[1]
    slack = _SLACK + _SLACK_SHARE * np.sqrt(dim * np.fmin(speed, np.fmin(last_speed, dim)))
    bound = before + slack + ROUNDING * np.finfo(flow.dtype).eps * np.abs(before)

    moved = jax.tree.map(np.array, _State(gaussians, measured, np.zeros_like(speed), speed))
    is_last = speed < tolerance  # and not worth checking
    put(moved.gaussians, is_last, take(trial, is_last))
    moved.measured.negative_elbo[is_last] -= speed[is_last]
    pending, size = np.flatnonzero(~is_last), step_size[~is_last]
    if is_last.any():
        trial, trial_root = take((trial, trial_root), pending)
    for retry in range(_MAX_RETRIES):
        if not len(pending):
            break
        if retry:
            trial, trial_root, _ = flow.advance(*take(inputs, pending), size)
        found = flow.measure(trial, trial_root)
        is_kept = found.negative_elbo <= bound[pending]
        put(moved[:3], pending[is_kept], take((trial, found, size), is_kept))
        pending, size = pending[~is_kept], SHRINK * size[~is_kept]
    swings = (speed > (1 - _PROGRESS * step_size) * last_speed) & (step_size > _DAMPING**2)
    factor = np.where(swings, _DAMPING, np.where(step_size < _STALLED, 1 / SHRINK, _REGROWTH))
    return moved._replace(step_size=np.clip(factor * moved.step_size, 0, 1))
