"""Run the flow until it stops paying, on a batch of independent mixtures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...flow import step
from ...flow.approximation import Approximation, pull_back
from ...flow.arrays import take
from ...flow.estimators import Energy
from ...flow.mixture import Mixture
from ..families import Limits, Stepper, family_of
from ..fitted import Fit
from .search import Search

RUNAWAY = 1e15  # no proper posterior of ordinary data is this wide or this far out
_STALLED = 1e-6
_SMALL_DIM = 10
_WINDOW = 6
ROUNDING = 4  # units in the last place of the energy that a step may lose


class Outcome(NamedTuple):
    mixture: Mixture
    free_energy: np.ndarray
    converged: np.ndarray
    runaway: np.ndarray


Retire = Callable[[Outcome, np.ndarray], np.ndarray]  # (so far, free energy by step) -> give up


def size_factor(dim: int) -> float:
    """By which a tolerance grows, since the free energy is a sum over the dimensions."""
    return max(1.0, dim / _SMALL_DIM)


def descend(
    search: Search,
    stage: str | None,
    mixtures: Mixture,
    *,
    fine: bool,
    tolerance: float,
    max_steps: int,
    max_step: float = 1.0,
    retire: Retire | None = None,
    energies: Callable[[np.ndarray], Energy] | None = None,
    transform: Any = None,
) -> Outcome:
    """`tolerance` is in nats. `energies(members)` serves a batch whose targets differ.

    Steps with no `stage` are not steps of the fit, and stay out of its history.
    """
    count = len(mixtures.means)
    shared = pull_back(Approximation(mixtures, transform), search.target)
    energies = energies or (lambda members: shared)
    outcome = Outcome(
        jax.tree.map(np.array, mixtures), np.full(count, np.inf), *np.zeros((2, count), bool)
    )
    leash = 1.0 if search.target.has_solver else None
    limits = Limits(max_step, ROUNDING * search.target.precision, leash)
    family, estimation = family_of(mixtures), search.estimation
    flow = family.stepper(mixtures, estimation, limits, fine, search.rng)
    active, trace = np.arange(count), []
    state = flow.init(mixtures, energies(active))
    for _ in range(min(max_steps, search.journal.steps_left)):
        state, info = flow.step(state, energies(active))
        for whole, part in zip(
            *map(jax.tree.leaves, (outcome.mixture, state.mixture)), strict=True
        ):
            whole[active] = part
        outcome.free_energy[active] = np.nan_to_num(info.free_energy, nan=np.inf, posinf=np.inf)
        trace.append(outcome.free_energy.copy())
        earlier = trace[-_WINDOW - 1][active] if len(trace) > _WINDOW else np.inf
        done, outcome.converged[active] = _stops(
            state, info, earlier, tolerance, flow, family.is_noisy
        )
        done &= len(trace) > _WINDOW or not family.is_noisy  # probes take time to find what matters
        outcome.runaway[active] = _has_run_away(state.mixture)
        done |= outcome.runaway[active]
        if retire is not None:
            done |= retire(outcome, np.array(trace))[active]
        if stage is not None:
            best = np.argmin(outcome.free_energy)
            snapshot = jax.tree.map(np.copy, take(outcome.mixture, best))
            search.journal.record(
                stage, outcome.free_energy[best], Approximation(snapshot, transform)
            )
        if done.all():
            break
        if done.any():
            active, state = active[~done], take(state, ~done)
    return outcome


def refine(
    search: Search,
    stage: str,
    start: Approximation,
    tolerance: float,
    max_steps: int,
    max_step: float = 1.0,
) -> Fit:
    """Descend from one approximation on the fine rule, with its transform held fixed."""
    outcome = descend(
        search,
        stage,
        take(start.base, None),
        fine=True,
        tolerance=tolerance,
        max_steps=max_steps,
        max_step=max_step,
        transform=start.transform,
    )
    mixture, free_energy, converged, runaway = take(outcome, 0)
    approximation = Approximation(mixture, start.transform)
    return Fit(approximation, float(free_energy), bool(converged and not runaway), bool(runaway))


def _stops(
    state: Any,
    info: step.Info,
    earlier: np.ndarray | float,
    tolerance: float,
    flow: Stepper,
    is_noisy: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Who stops, and who has converged: at rest, or level with only the rule's error left."""
    mixture = state.mixture
    speed = (mixture.weights * info.speed).sum(-1)
    spent = speed * state.step_size.max(-1) < 10 * tolerance * mixture.num_components
    level = (np.abs(earlier - info.free_energy) < _WINDOW * tolerance / 2) & spent
    if is_noisy:
        level = earlier - info.free_energy < _WINDOW * tolerance / 2
    stalled = state.step_size.max(-1) < _STALLED
    slow = speed < 0.1 * mixture.num_components * max(1.0, mixture.dim / 10) + tolerance
    if (
        flow.is_stein
    ):  # its rates are not the gradient of the rule's free energy, so they need not vanish
        slow |= (speed < 2) & np.isfinite(info.gain).all(-1)
    converged = (speed < tolerance) | (slow & (level | stalled))
    shrunk_away = ~np.isfinite(speed) & (mixture.roots.log_det().max(-1) < -30 * mixture.dim)
    if is_noisy:  # a level stretch may be chance, unless the flow is slow too
        level &= slow
    return converged | level | stalled | shrunk_away, converged


def _has_run_away(mixture: Mixture) -> np.ndarray:
    reach = np.abs(mixture.means) + np.sqrt(mixture.roots.variances())
    return ~(reach.max((-2, -1)) < RUNAWAY)
