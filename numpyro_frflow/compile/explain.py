"""Find the site at fault when a density is not sound. That is slow, so only on suspicion."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array, take
from ..model import replay
from ..model.data import is_distributed
from ..model.outputs import Sites
from ..model.sites import log_prob
from ..threads import tracing
from .batched import for_few_calls, raised_by_model, unlogged
from .guards import MAX_ITERATIONS
from .traced import TracedModel, point_shape, program_of

_EAGER_STARTS = 4
_MAX_INVALID = 0.5  # of the draws; with fewer, the model may well be sound
_MAX_MISENUMERATED = 0.02  # a few uncorrected draws may have no finite density

_START = "If the model is right, start it with init_strategy=init_to_value(values=...)."
_NAN = (
    "Look for NaN in the arrays that feed it, for invalid parameters, and for an index out of "
    "range in jnp.take, which counts from 0."
)
_SOLVER = "If that is a solver, allow it more steps; with throw=False, Diffrax returns infinity."


class _Faults(NamedTuple):
    """Counts for one site. They are negative if they depend on a loop that was cut off."""

    not_finite: Array
    bare_nan: Array
    outside: Array


def holds_nan(traced: TracedModel) -> bool:
    """Whether any number that the model reads is NaN."""
    return any(np.isnan(np.asarray(a)).any() for a in traced.outputs.operands if _is_local_float(a))


def check_observations(traced: TracedModel) -> None:
    """Refuse NaN in observed data, unless it is masked."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # a solver may fail at this point
        _refuse_bare_nan(_faults(traced, np.zeros(traced.layout.dim)))


def check_draws(traced: TracedModel, sites: Sites) -> None:
    """Refuse a model whose faults show only in its values."""
    if sites.misenumerated is not None and sites.misenumerated.mean() > _MAX_MISENUMERATED:
        names = ", ".join(f"'{name}'" for name in traced.layout.discrete)
        raise ModelError(
            f"Summing out the discrete site {names} changes the model's density, as it would under "
            "NUTS. Use each of its values for its own point alone: do not sum, shift or index "
            "along its plate, and do not use a scan's states after the scan."
        )
    for name, invalid in sites.invalid.items():
        if invalid.mean() > _MAX_INVALID and (error := _numpyro_refuses(traced)) is not None:
            raise ModelError(f"At site '{name}', NumPyro's check fails: {error}") from error


def are_suspect(sites: Sites) -> np.ndarray:
    """Whether `check_draws` may refuse each data set along the first axis."""
    found = [invalid.mean(1) > _MAX_INVALID for invalid in sites.invalid.values()]
    if sites.misenumerated is not None:
        found.append(sites.misenumerated.mean(1) > _MAX_MISENUMERATED)
    return np.any(found, axis=0)


def _numpyro_refuses(traced: TracedModel) -> ValueError | None:
    """NumPyro's error if the model fails eagerly at each of a few starts, as under `MCMC`."""
    for x in np.random.default_rng(0).uniform(-2, 2, (_EAGER_STARTS, traced.layout.dim)):
        try:
            with tracing():
                replay.trace_at(traced.binding, traced.layout, jnp.asarray(x))
            return None
        except ValueError as error:
            refusal = error
    return refusal


def explain_no_finite_start(traced: TracedModel, point: np.ndarray) -> ModelError:
    """The error that names the site whose density is not finite at `point`."""
    try:
        faults = _faults(traced, point)
    except jax.errors.JaxRuntimeError as error:
        if (cause := raised_by_model(error)) is None:
            raise
        return ModelError(f"The model raises at every start ({cause}). {_SOLVER} {_START}")
    _refuse_bare_nan(faults)
    for name, found in faults.items():
        if found.not_finite:
            cause = _NAN
            if found.not_finite < 0:
                cause = f"It depends on a loop that does not end in {MAX_ITERATIONS:,} iterations."
            elif found.outside:
                cause = f"{found.outside} of its values lie outside the distribution's support."
            return ModelError(
                f"The log density of site '{name}' is not finite at any start. {cause} {_START}"
            )
    return ModelError(f"The log density is not finite around any start. {_START}")


def _refuse_bare_nan(faults: dict[str, _Faults]) -> None:
    for name, found in faults.items():
        if found.bare_nan > 0:
            raise ModelError(
                f"The data observed at site '{name}' hold {found.bare_nan} NaN. Mark them as "
                f'missing: numpyro.sample("{name}", ..., obs=y, obs_mask=~np.isnan(y)) imputes '
                "them, and `with numpyro.handlers.mask(mask=~np.isnan(y)):` skips them."
            )


def _faults(traced: TracedModel, point: np.ndarray) -> dict[str, _Faults]:
    """The faults of each site at a point. It is compiled, so that every site is seen."""

    def count(model: replay.Bound, x: Array) -> dict[str, _Faults]:
        found = {}
        for name, site in replay.trace_at(model, traced.layout, x).items():
            if site["type"] == "sample":
                bad = ~jnp.isfinite(log_prob(site))
                is_nan = outside = jnp.zeros_like(bad)
                if name in traced.layout.observed:
                    is_nan = jnp.isnan(site["value"]).any(tuple(range(-site["fn"].event_dim, 0)))
                    outside = jnp.logical_not(site["fn"].support(site["value"]))
                found[name] = _Faults(bad.sum(), (bad & is_nan).sum(), (bad & outside).sum())
        return found

    row = point_shape(traced.layout.dim)
    function = for_few_calls(program_of(traced.binding, count, row), row, size=1, tolerant=False)
    with unlogged():
        found = take(function(point[None]), 0)
    return {name: found[name] for name in traced.layout.axes if name in found}


def _is_local_float(array: Array) -> bool:
    if isinstance(array, jax.core.Tracer) or is_distributed(array):
        return False
    return jnp.issubdtype(array.dtype, np.floating)
