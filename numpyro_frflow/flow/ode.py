"""Solving a flow's ODE with Diffrax, and the checks on what it is given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import Array


def require(value: Any, holds: Array, message: str, error: type[Exception] = ValueError) -> Any:
    """`value`, if `holds`. Under a JAX transformation the error is raised when the code runs."""
    if isinstance(holds, jax.core.Tracer):
        import equinox

        return equinox.error_if(value, ~holds, message)
    if not holds:
        raise error(message)
    return value


def shaped(name: str, value: Array, shape: tuple[int | None, ...]) -> Array:
    """`value` as floats, of `shape`, where None is any length."""
    value = jnp.asarray(value, float)
    fits = all(wanted in (None, own) for wanted, own in zip(shape, value.shape, strict=False))
    if value.ndim != len(shape) or not fits:
        wanted = str(shape).replace("None", "n")
        raise ValueError(f"{name} must have shape {wanted}; got {value.shape}.")
    return require(value, jnp.isfinite(value).all(), f"{name} must be finite.")


def cholesky(name: str, covariance: Array) -> Array:
    """The factor of a covariance. If there is none, the error names it."""
    scale_factor = jnp.linalg.cholesky(covariance)
    scale = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    symmetric = jnp.abs(covariance - covariance.mT) <= 1e-4 * scale[..., None] * scale[..., None, :]
    valid = jnp.isfinite(scale_factor).all() & symmetric.all()
    return require(scale_factor, valid, f"{name} must be symmetric and positive definite.")


def solve(
    vector_field: Callable[[Array, Any], Any],
    start: Any,
    times: Array,
    tolerance: float | None,
    max_steps: int,
) -> Any:
    """The state at each of `times`, from `start` at time zero."""
    import diffrax

    rising = (times[0] >= 0) & (jnp.diff(times) >= 0).all()
    times = require(times, rising, "times must start at zero or later and must not decrease.")
    if tolerance is None:
        tolerance = 1e-8 if times.dtype == jnp.float64 else 1e-4
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, state, _: vector_field(t, state)),
        diffrax.Tsit5(),
        t0=0.0,
        t1=times[-1],
        dt0=None,
        y0=start,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        max_steps=max_steps,
        throw=False,
    )
    message = (
        f"The ODE solve failed to reach the last time in max_steps={max_steps} steps. Raise "
        "max_steps or tolerance, and check that the log density is finite and proper."
    )
    return require(
        solution.ys, solution.result == diffrax.RESULTS.successful, message, RuntimeError
    )
