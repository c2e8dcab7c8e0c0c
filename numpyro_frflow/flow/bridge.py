"""Let JAX trace a map that is computed in NumPy, and so in float64 whatever JAX's precision."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np

from .arrays import Array

Map = Callable[[Array], tuple[Array, Array]]  # rows -> (rows, a number for each)


def through_numpy(function: Map, transposed: Callable[..., np.ndarray]) -> Map:
    """For `jit`, `vmap` and `grad`. `transposed(rows, *cotangents)` is its reverse derivative."""

    @jax.custom_vjp
    def traced(rows: Array) -> tuple[Array, Array]:
        return _call(function, (rows, rows[..., 0]), rows)

    def backward(rows: Array, cotangents: tuple[Array, Array]) -> tuple[Array]:
        return (_call(transposed, rows, rows, *cotangents),)

    traced.defvjp(lambda rows: (traced(rows), rows), backward)
    return traced


def _call(function: Callable, like: Array, rows: Array, *others: Array) -> Array:
    def on_host(*arguments: Array) -> Array:
        batch, dtype = arguments[0].shape[:-1], arguments[0].dtype
        flat = [np.asarray(a, float).reshape(-1, *a.shape[len(batch) :]) for a in arguments]
        with np.errstate(all="ignore"):
            found = function(*flat)
            return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]).astype(dtype), found)

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    return jax.pure_callback(on_host, shapes, rows, *others, vmap_method="broadcast_all")
