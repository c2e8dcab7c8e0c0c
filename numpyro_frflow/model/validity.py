"""NumPyro's checks of a distribution's parameters, for those that depend on a latent.

NumPyro makes them only outside `jit`, and running a model that way is slow. So a cheap form of
them is compiled in, and the model is run eagerly only if that raises a suspicion.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..flow.arrays import Array
from .sites import Trace

_ROUNDING = 1e-3  # NumPyro allows less, which float32 can exceed in a sound model
_SYMMETRIC = constraints.positive_definite, constraints.positive_semidefinite


def invalid_parameters(trace: Trace) -> dict[str, Array]:
    """For each site with something to check, whether a check fails."""
    sites = {n: s for n, s in trace.items() if s["type"] == "sample"}
    outside_scans = {n: s for n, s in sites.items() if not s.get("_control_flow_done")}
    checks = {name: list(_checks(site["fn"])) for name, site in outside_scans.items()}
    return {name: ~reduce(jnp.logical_and, own) for name, own in checks.items() if own}


def _checks(fn: dist.Distribution) -> Iterator[Array]:
    for name, value in vars(fn).items():
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, dist.Distribution):
                yield from _checks(part)
        constraint = fn.arg_constraints.get(name)
        if fn._validate_args and constraint is not None and isinstance(value, jax.core.Tracer):
            yield from _check(constraint, value)


def _check(constraint: Any, value: Array) -> Iterator[Array]:
    """What would make the density NaN anyway, such as a negative eigenvalue, is left out."""
    base = getattr(constraint, "base_constraint", constraint)
    if base is constraints.real or constraints.is_dependent(constraint):
        return
    if base is constraints.simplex:
        yield (value >= 0).all() & (jnp.abs(value.sum(-1) - 1) < _ROUNDING).all()
    elif any(base is matrices for matrices in _SYMMETRIC):
        yield jnp.abs(value - value.mT).max() <= _ROUNDING * jnp.abs(value).max()
    else:
        yield jnp.all(constraint(value))
