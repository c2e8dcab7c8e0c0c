"""NumPyro's NUTS on a target, in short compiled stretches that Ctrl-C can come between."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from ...flow.angles import confine_angles
from ...flow.arrays import Array, select, take
from ...flow.estimators import Energy
from ...flow.mixture import Mixture
from ...target import Target

CHAINS = 4
WARM_UP = 250  # transitions; the chains start in the mass, and with a fair metric
# Transitions in a stretch: the most for which trees of full depth still take only seconds.
_STRETCHES, _STRETCH_WORK = (50, 10, 1), 5e6
_FIRST_STEP = 0.25  # in a frame in which the posterior is roughly white


class Stretch(NamedTuple):
    points: np.ndarray  # (chain, transition, d)
    diverging: np.ndarray


class _Chain(NamedTuple):
    """All that a stretch depends on, so that one compiled function serves any fit of the model."""

    state: HMCState  # without its keys; at transition zero its adaptation starts afresh
    seed: Array
    acceptance: Array
    frame: Mixture
    centres: Array  # of the angles


class NutsChains:
    """They move in the whitened coordinates of one Gaussian, and adapt a diagonal metric there.

    They must `restart` before they first `advance`.
    """

    def __init__(
        self, target: Target, frame: Mixture, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._target, self._frame, self._rng = target, frame, rng
        fits = (n for n in _STRETCHES if n * target.work <= _STRETCH_WORK and not target.has_solver)
        self.length = next(fits, 1)
        point, scalar = (jax.ShapeDtypeStruct(shape, target.dtype) for shape in ([target.dim], []))
        shapes = jax.eval_shape(_first_state, point, scalar)
        blank = jax.tree.map(lambda a: np.ones((CHAINS, *a.shape), a.dtype), shapes)
        value, gradient, _ = target(starts, 1)
        self._state = blank._replace(
            z=frame.whiten(starts)[0],
            potential_energy=value,
            z_grad=frame.roots.apply_transpose(gradient)[0],
            adapt_state=blank.adapt_state._replace(step_size=np.full(CHAINS, _FIRST_STEP)),
        )
        self._acceptance, self.work = 0.0, 0
        rows = jax.tree.map(_shape_of_a_row, self._chains())
        name = "nuts", self.length, target.periodic.tobytes()
        self._run = target.compile(name, partial(_stretch, self.length, target.periodic), rows)

    def restart(self, acceptance: float) -> None:
        """The next `WARM_UP` transitions adapt to that target, from the present step and metric."""
        self._state, self._acceptance = self._state._replace(i=0 * self._state.i), acceptance

    def advance(self) -> Stretch:
        """By `length` transitions. A chain at which the model raises stays, and has diverged."""
        (state, z, diverging), gradients = self._run(self._chains())
        self.work += int(gradients.sum()) * self._target.work
        has_failed = np.isnan(state.potential_energy)
        z[has_failed], diverging[has_failed] = self._state.z[has_failed, None], True
        self._state = select(has_failed, self._state, state)
        return Stretch(take(self._frame, 0).place(z).astype(self._target.dtype), diverging)

    def _chains(self) -> _Chain:
        shared = np.array(self._acceptance), self._frame, self._target.centres
        seeds = self._rng.integers(1 << 32, size=(CHAINS, 2), dtype=np.uint32)
        each = jax.tree.map(lambda a: np.broadcast_to(a, (CHAINS, *a.shape)), shared)
        return _Chain(self._state, seeds, *each)


def _shape_of_a_row(rows: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(rows.shape[1:], jax.dtypes.canonicalize_dtype(rows.dtype))


def _first_state(z: Array, energy: Array) -> HMCState:
    return _kernel(jnp.sum, ParamInfo(z, energy, z))[0]


def _kernel(potential: Callable, start: ParamInfo, **settings: Any) -> tuple[HMCState, Callable]:
    """A first state, without keys, and the transition."""
    init, transition = hmc(potential)
    state = init(start, WARM_UP, trajectory_length=None, **settings)
    return state._replace(
        rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None)
    ), transition


def _stretch(length: int, periodic: np.ndarray, energy: Energy, chain: _Chain) -> tuple[Any, Array]:
    last, seed, acceptance, frame, centres = chain

    def potential(z: Array) -> Array:
        """The model's own gradient, which may be hand-written, is passed off as a linear term."""
        held = jax.lax.stop_gradient(z)
        found = energy(x := frame.place(held[None])[0, 0], 1)
        if periodic.any():
            found = confine_angles(found, x, periodic, centres)
        assert found.gradient is not None
        value = jnp.where(jnp.isfinite(found.value), found.value, jnp.inf)
        return value + frame.roots.apply_transpose(found.gradient[None])[0, 0] @ (z - held)

    fresh, transition = _kernel(
        potential,
        ParamInfo(last.z, last.potential_energy, last.z_grad),
        step_size=last.adapt_state.step_size,
        inverse_mass_matrix=last.adapt_state.inverse_mass_matrix,
        target_accept_prob=acceptance,
    )

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple]:
        state = transition(state)
        return state, (state.z, state.diverging, state.num_steps)

    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    first = select(last.i == 0, fresh, last)._replace(rng_key=key)
    state, (z, diverging, leaps) = jax.lax.scan(step, first, length=length)
    return (state._replace(rng_key=None), z, diverging), leaps.sum()
