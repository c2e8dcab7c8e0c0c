"""Design points: values of the hyperparameters at which the field's flow has really run.

The field's precision comes from a few nodes, so its steps are noisy and can swing or overshoot.
Each is damped and backtracked on the ELBO, as in a damped Newton method. Undamped, one wild node in
a Poisson field would spoil the whole interpolation.
"""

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
UNCONVERGED = 1.0  # nats; a design point that has more yet to gain is not believed
STEPS_FROM_A_GUESS = 40  # a far start sheds its potential by a factor of about e in each


class DesignPoints(NamedTuple):
    """A batch of them, each with the field's Gaussian and how its flow ended."""

    gaussians: Gaussians
    negative_elbo: np.ndarray  # infinite where the flow could not start
    decrement: np.ndarray  # in nats, before its last step
    error: np.ndarray  # of the Gaussian that it started from, in nats


class _State(NamedTuple):
    gaussians: Gaussians
    measured: Measured
    step_size: np.ndarray
    decrement: np.ndarray


def field_at(structure: Structure, starts: Starts) -> Gaussians:
    """Diagonal Gaussians over all coordinates, or a single one, as a batch of the field's."""
    means, sds = np.atleast_2d(starts.means, starts.sds)
    precisions = structure.from_diagonal(sds[:, structure.field] ** -2)
    return Gaussians(means[:, structure.hyperparameters], means[:, structure.field], precisions)


def with_field(structure: Structure, start: Starts, design_point: Gaussians) -> Starts:
    """A single start, moved to the field of a batch of one."""
    means = structure.join(design_point.hyperparameters, design_point.means[:, None])
    field_sds = structure.conditional_sds(design_point.precisions)
    sds = structure.join(start.sds[None, structure.hyperparameters], field_sds)
    return start._replace(means=means[0, 0], sds=sds[0, 0])


def converge_field(
    flow: FieldFlow, starts: Gaussians, tolerance: float, max_steps: int
) -> DesignPoints:
    """The design points that `starts` flow to, until a step gains under `tolerance` nats."""
    parts = chunks(len(starts.hyperparameters), flow.width, at_least=1)
    return concatenate(
        [_converge(flow, take(starts, part), tolerance, max_steps) for part in parts]
    )


def negative_elbos(flow: FieldFlow, gaussians: Gaussians) -> np.ndarray:
    """The negative ELBO of each Gaussian as it is, (batch,)."""
    parts = (
        take(gaussians, part)
        for part in chunks(len(gaussians.hyperparameters), flow.width, at_least=1)
    )
    return np.hstack(
        [flow.measure(own, flow.structure.factorise(own.precisions))[0] for own in parts]
    )


def _converge(flow: FieldFlow, starts: Gaussians, tolerance: float, max_steps: int) -> DesignPoints:
    first, count = flow.structure.factorise(starts.precisions), len(starts.hyperparameters)
    own = jax.tree.map(np.array, starts)
    state = _State(own, flow.measure(starts, first), np.ones(count), np.full(count, np.inf))
    sound = jax.tree.map(np.array, state)  # the last state but one, with the decrement found there
    is_active = np.isfinite(state.measured.negative_elbo)
    for _ in range(max_steps):
        if not is_active.any():
            break
        before, last = take((state, sound), is_active)
        after = _step(flow, before, tolerance)
        has_risen = before.measured.negative_elbo > last.measured.negative_elbo
        has_relapsed = has_risen & (after.decrement > flow.tuning.relapse * last.decrement)
        retry = last._replace(step_size=SHRINK * last.step_size)
        passed = before._replace(decrement=after.decrement)
        put(sound, is_active, select(has_relapsed, retry, passed))
        put(state, is_active, select(has_relapsed, retry, after))
        is_active &= (state.decrement >= tolerance) & (state.step_size > 0)
    final = flow.structure.factorise(own.precisions)
    error = flow.distance(first, final, (starts.means - own.means)[:, None])
    return DesignPoints(own, state.measured.negative_elbo, state.decrement, error)


def _step(flow: FieldFlow, state: _State, tolerance: float) -> _State:
    """The state after one step, which is shortened until the ELBO allows it.

    Its size is zero if the ELBO never does.
    """
    (gaussians, measured, step_size, last_decrement), tuning = state, flow.tuning
    scale_factor, before = flow.structure.factorise(gaussians.precisions), measured.negative_elbo
    inputs = gaussians, scale_factor, measured.slope, flow.curvatures(gaussians, measured)
    trial, trial_factor, decrement = flow.advance(*inputs, step_size)
    bound = before + tuning.slack + ROUNDING * np.finfo(flow.dtype).eps * np.abs(before)

    moved = jax.tree.map(np.array, _State(gaussians, measured, np.zeros_like(decrement), decrement))
    is_last = decrement < tolerance  # and not worth checking
    put(moved.gaussians, is_last, take(trial, is_last))
    moved.measured.negative_elbo[is_last] -= decrement[is_last]
    pending, size = np.flatnonzero(~is_last), step_size[~is_last]
    if is_last.any():
        trial, trial_factor = take((trial, trial_factor), pending)
    for retry in range(tuning.max_retries):
        if not len(pending):
            break
        if retry:
            trial, trial_factor, _ = flow.advance(*take(inputs, pending), size)
        found = flow.measure(trial, trial_factor)
        is_kept = found.negative_elbo <= bound[pending]
        put(moved[:3], pending[is_kept], take((trial, found, size), is_kept))
        pending, size = pending[~is_kept], SHRINK * size[~is_kept]
    is_slow = decrement > (1 - tuning.progress * step_size) * last_decrement
    swings = is_slow & (step_size > tuning.damping**2)
    factor = np.where(swings, tuning.damping, tuning.regrowth)
    return moved._replace(step_size=np.clip(factor * moved.step_size, 0, 1))
