"""Primitives that are best written in JAX, in terms of the others."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...jax_internals import Jaxpr, Operation

_SWEEPS = 12  # they converge quadratically; 32 rows with clustered eigenvalues take about ten
_PARITY, _ROTATIONS = 0x1BD11BDA, ((13, 15, 26, 6), (17, 29, 16, 24))  # Threefry's own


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


@functools.partial(jnp.vectorize, signature="(n,n)->(n)")
def eigenvalues(a: jax.Array) -> jax.Array:
    """Those of a symmetric matrix, in ascending order, by Jacobi's cyclic method."""

    def rotate(a: jax.Array, pair: jax.Array) -> tuple[jax.Array, None]:
        p, q = pair
        gap, twice = a[q, q] - a[p, p], 2 * a[p, q]
        far = gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, twice)
        tangent = twice / jnp.where(far == 0, 1, far)
        cosine = jax.lax.rsqrt(1 + tangent**2)
        first, second = cosine * (a[p] - tangent * a[q]), cosine * (a[q] + tangent * a[p])
        first = first.at[p].set(a[p, p] - tangent * a[p, q]).at[q].set(0)
        second = second.at[q].set(a[q, q] + tangent * a[p, q]).at[p].set(0)
        return a.at[p].set(first).at[q].set(second).at[:, p].set(first).at[:, q].set(second), None

    pairs = jnp.asarray(np.tile(np.transpose(np.triu_indices(len(a), 1)), (_SWEEPS, 1)))
    return jnp.sort(jnp.diagonal(jax.lax.scan(rotate, a, pairs)[0]))


def _top_k(x: jax.Array, k: int, axis: int = -1, **_: object) -> list[jax.Array]:
    order = jnp.argsort(x, axis, descending=True).astype(jnp.int32)
    first = jax.lax.slice_in_dim(order, 0, k, axis=axis)
    return [jnp.take_along_axis(x, first, axis), first]


def _threefry(*words: jax.Array) -> list[jax.Array]:
    """Threefry-2x32 in twenty rounds (Salmon et al., 2011), of a key and a counter of two words."""
    first, second, x, y = words
    keys = first, second, first ^ second ^ np.uint32(_PARITY)
    x, y = x + first, y + second
    for injection in range(1, 6):
        for distance in _ROTATIONS[(injection - 1) % 2]:
            x += y
            y = (y << distance | y >> 32 - distance) ^ x
        x, y = x + keys[injection % 3], y + keys[(injection + 1) % 3] + injection
    return [x, y]


_FUNCTIONS: dict[str, Any] = {"lu": _lu, "threefry2x32": _threefry, "top_k": _top_k}


def decomposed(operation: Operation) -> Jaxpr | None:
    """A jaxpr that computes the operation from other primitives, if there is one."""
    function = operation.definition
    if operation.name in _FUNCTIONS:
        function = functools.partial(_FUNCTIONS[operation.name], **operation.params)
    return None if function is None else jax.make_jaxpr(function)(*operation.operands)
