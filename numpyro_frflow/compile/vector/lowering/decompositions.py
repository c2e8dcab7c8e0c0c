"""Primitives that are best written in JAX, in terms of the others."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...jax_internals import Jaxpr, Operation


@functools.partial(jnp.vectorize, signature="(m,n)->(m,n),(k),(m)")
def _lu(a: jax.Array) -> tuple[jax.Array, ...]:
    """Gaussian elimination with partial pivoting: both factors, the pivots and the permutation."""
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in a.shape)

    def eliminate(state: tuple, k: jax.Array) -> tuple[tuple, jax.Array]:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(state[0][:, k]), -1)).astype(jnp.int32)
        swap = jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))
        a, permutation = (own[swap] for own in state)
        multipliers = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        below = jnp.where(columns == k, multipliers, a - multipliers * a[k])
        return (jnp.where((rows[:, None] > k) & (columns >= k), below, a), permutation), pivot

    (factors, permutation), pivots = jax.lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
    return factors, pivots, permutation


def _top_k(x: jax.Array, k: int, axis: int = -1, **_: object) -> list[jax.Array]:
    order = jnp.argsort(x, axis, descending=True).astype(jnp.int32)
    first = jax.lax.slice_in_dim(order, 0, k, axis=axis)
    return [jnp.take_along_axis(x, first, axis), first]


_FUNCTIONS: dict[str, Callable] = {"lu": _lu, "top_k": _top_k}


def decomposed(operation: Operation) -> Jaxpr | None:
    """A jaxpr that computes the operation from other primitives, if there is one."""
    function = operation.definition
    if operation.name in _FUNCTIONS:
        function = functools.partial(_FUNCTIONS[operation.name], **operation.params)
    return None if function is None else jax.make_jaxpr(function)(*operation.operands)
