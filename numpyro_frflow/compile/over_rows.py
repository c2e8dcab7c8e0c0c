"""The package's own hot loops, on the vector back end. They read nothing of a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..threads import CORES
from .cache import remembered
from .jax_internals import arguments_of, trace_open
from .vector import compile_jaxpr


def over_rows(function: Callable, shared: Any, rows: Any) -> Callable[[Any, Any], Any]:
    """`vmap(function, (None, 0))`, compiled for NumPy arrays like those, in float64.

    Both arguments are pytrees, and there may be any number of rows. The cache knows `function` by
    its identity.
    """
    like = jax.tree.map(_shape, (shared, jax.tree.map(lambda leaf: leaf[0], rows)))
    leaves, structure = jax.tree.flatten(like)
    return remembered((function, structure, *leaves), lambda: _compile(function, like))


def _compile(function: Callable, like: tuple[Any, Any]) -> Callable[[Any, Any], Any]:
    jaxpr, constants, shapes = trace_open(function, like, lambda _: False)
    data_types = [aval.dtype for aval in arguments_of(jaxpr)[: len(constants)]]
    kernel = compile_jaxpr(jaxpr, data_types, len(jax.tree.leaves(like[0])))
    bound, structure = kernel.bind(constants), jax.tree.structure(shapes)

    def call(shared: Any, rows: Any) -> Any:
        found = bound(jax.tree.leaves(shared), jax.tree.leaves(rows), threads=CORES)
        return jax.tree.unflatten(structure, found)

    return call


def _shape(array: np.ndarray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
