"""Find the site at fault when a density is not finite. It compiles, so only on suspicion."""

from __future__ import annotations

import contextlib
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from ..guards import MAX_ITERATIONS, guarded
from ..threads import process_state
from . import replay
from .callbacks import raised_by_model, unlogged
from .traced import TracedModel

_START = "If the model is right, start it with init_strategy=init_to_value(values=...)."
_SOLVER = "If that is a solver, allow it more steps; with throw=False, Diffrax returns infinity."


class _Faults(NamedTuple):
    """Counts for one site."""

    not_finite: Array
    bare_nan: Array
    outside: Array


def check_observations(traced: TracedModel) -> None:
    """Refuse NaN in observed data, unless it is masked."""
    if any(np.isnan(np.asarray(a)).any() for a in traced.outputs.operands if _is_local_float(a)):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a solver may fail at this point
            _refuse_bare_nan(_faults(traced, np.zeros(traced.layout.dim)))


def explain_no_finite_start(traced: TracedModel, point: np.ndarray) -> ModelError:
    try:
        faults = _faults(traced, point)
    except jax.errors.JaxRuntimeError as error:
        if (cause := raised_by_model(error)) is None:
            raise
        return ModelError(f"The model raises at every start ({cause}). {_SOLVER} {_START}")
    _refuse_bare_nan(faults)
    for name, found in faults.items():
        if found.not_finite:
            cause = "Look for NaN in the arrays that feed it, and for invalid parameters."
            if found.outside:
                cause = f"{found.outside} of its values lie outside the distribution's support."
            elif traced.outputs.cost.loops:
                cause += f" A loop gives NaN after {MAX_ITERATIONS:,} iterations."
            return ModelError(
                f"The log density of site '{name}' is not finite at any start. {cause} {_START}"
            )
    return ModelError(f"The log density is not finite around any start. {_START}")


def _refuse_bare_nan(faults: dict[str, _Faults]) -> None:
    for name, found in faults.items():
        if found.bare_nan:
            raise ModelError(
                f"The data observed at site '{name}' hold {found.bare_nan} NaN. Mark them as "
                f'missing: numpyro.sample("{name}", ..., obs=y, obs_mask=~np.isnan(y)) imputes '
                "them, and `with numpyro.handlers.mask(mask=~np.isnan(y)):` skips them."
            )


def _faults(traced: TracedModel, point: np.ndarray) -> dict[str, _Faults]:
    @jax.jit  # so that an invalid parameter gives NaN, and every site is seen
    @guarded
    def count(arrays: list[Array], x: Array) -> dict[str, _Faults]:
        found = {}
        for name, site in replay.trace_at(traced.binding.bind(arrays), traced.layout, x).items():
            if site["type"] == "sample":
                bad = ~jnp.isfinite(replay.log_prob(site))
                gaps = outside = jnp.zeros_like(bad)
                if name in traced.layout.observed:
                    gaps = jnp.isnan(site["value"]).any(tuple(range(-site["fn"].event_dim, 0)))
                    outside = jnp.logical_not(site["fn"].support(site["value"]))
                found[name] = _Faults(bad.sum(), (bad & gaps).sum(), (bad & outside).sum())
        return found

    with process_state, unlogged(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = jax.device_get(count(traced.binding.arrays, point))
    return {name: found[name] for name in traced.layout.axes if name in found}


def _is_local_float(array: Array) -> bool:
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return False
    return jnp.issubdtype(array.dtype, np.floating)
