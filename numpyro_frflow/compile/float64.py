"""Evaluate in float64 a jaxpr that was traced in the user's precision.

Tracing the model itself under `jax.enable_x64` would leave float64 in the user's own caches.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array
from .guards import where_running
from .jax_internals import Jaxpr, Operation, interpreted, literal_in_float64, results_of

_TYPE_PARAMS = "new_dtype", "dtype", "preferred_element_type", "out_dtype"
_WIDER = {np.dtype(np.float32): np.dtype(float), np.dtype(np.complex64): np.dtype(complex)}
# Their meaning depends on the width of a float, or for `spsolve` on the setting of another thread.
_KEPT_NARROW = frozenset({"bitcast_convert_type", "nextafter", "reduce_precision", "spsolve"})


def wider(dtype: Any) -> Any:
    """The type in which values of that type are computed."""
    return _WIDER.get(dtype, dtype)


def in_float64(jaxpr: Jaxpr, *arguments: Any) -> list[Array]:
    """The jaxpr's outputs, with float64 for float32. Call it under `jax.enable_x64`."""
    return _widened(interpreted(jaxpr, arguments, _apply), results_of(jaxpr))


def widened(function: Callable, *arguments: Any) -> Callable:
    """`function`, traced now on such arguments, and to be called under `jax.enable_x64`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    structure = jax.tree.structure(shapes)
    return lambda *own: jax.tree.unflatten(structure, in_float64(closed, *jax.tree.leaves(own)))


def _apply(_: int, operation: Operation, operands: list[Any]) -> list[Array]:
    operands = _widened(operands, operation.operands)
    if operation.is_call:
        body, arguments = operation.as_call(*operands)
        return in_float64(body, *arguments)
    if operation.is_scan:
        return _scan(operation, operands)
    if operation.is_loop:
        return _while(operation, operands)
    if operation.name == "cond":
        return _cond(operation, *operands)
    if operation.definition is not None:
        return in_float64(jax.make_jaxpr(operation.definition)(*operation.operands), *operands)
    if operation.name in _SCATTERS:
        return [_scatter(operation, *operands)]
    if operation.name in _KEPT_NARROW or "result_avals" in operation.params or operation.bodies:
        narrow = (
            _as(own, aval.dtype) for own, aval in zip(operands, operation.operands, strict=True)
        )
        return jax.tree.leaves(operation(*narrow))
    types = {
        name: wider(operation.params[name]) for name in _TYPE_PARAMS if operation.params.get(name)
    }
    return jax.tree.leaves(operation(*operands, **types))


def _scan(scan: Operation, operands: list[Array]) -> list[Array]:
    constants, first, sequences, options = scan.as_scan(*operands)

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = in_float64(scan.bodies[0], *constants, *carry, *rows)
        return results[: len(carry)], results[len(carry) :]

    last, stacked = jax.lax.scan(step, first, sequences, **options)
    return [*last, *stacked]


def _cond(cond: Operation, index: Array, *operands: Array) -> list[Array]:
    branches = [partial(in_float64, body) for body in cond.bodies]
    if cond.is_cond:
        return jax.lax.switch(index, branches, *operands)
    return branches[cond.branch_for(jax.default_backend())](*operands)


def _while(loop: Operation, operands: list[Array]) -> list[Array]:
    """Under `vmap` the condition has an entry for each leading index of the state."""
    (condition, its_constants), (body, constants), first = loop.as_loop(*operands)

    def holds(state: list[Array]) -> Array:
        return in_float64(condition, *its_constants, *state)[0]

    def advance(state: list[Array]) -> list[Array]:
        running, moved = holds(state), in_float64(body, *constants, *state)
        return list(map(partial(where_running, running), moved, state)) if running.ndim else moved

    return jax.lax.while_loop(lambda state: holds(state).any(), advance, first)


_SCATTERS = {
    f"scatter{joint}{name}": getattr(jax.lax, f"scatter_{name}")
    for name in ("add", "sub", "mul", "min", "max")
    for joint in "-_"
}


def _scatter(scatter: Operation, *operands: Array) -> Array:
    """Made anew, since the equation holds a jaxpr of its own, in the old type."""
    options = {n: scatter.params[n] for n in ("indices_are_sorted", "unique_indices", "mode")}
    return _SCATTERS[scatter.name](*operands, scatter.params["dimension_numbers"], **options)


def _widened(values: list[Any], avals: list[Any]) -> list[Array]:
    def widen(value: Any, aval: Any) -> Array:
        # A literal of an outer jaxpr is in float64 already, and must not be rounded again.
        is_new = not isinstance(value, jax.Array) and getattr(value, "dtype", None) != np.float64
        return _as(literal_in_float64(value, aval) if is_new else value, wider(aval.dtype))

    return list(itertools.starmap(widen, zip(values, avals, strict=True)))


def _as(value: Array, dtype: Any) -> Array:
    return value if value.dtype == dtype else jax.lax.convert_element_type(value, dtype)
