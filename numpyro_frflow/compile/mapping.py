"""Map a function over a leading axis, whether or not JAX can vectorise it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax


def in_turn(function: Callable) -> Callable:
    """`function` over the leading axis of its arguments, by a compiled loop."""
    return lambda *batches: jax.lax.map(lambda row: function(*row), batches)


def mapped(function: Callable) -> Callable:
    """`vmap(function)`, or a loop if an operation, such as a CSR product, has no batching rule."""

    def over_rows(*batches: Any) -> Any:
        try:
            return jax.vmap(function)(*batches)
        except NotImplementedError:
            return in_turn(function)(*batches)

    return over_rows
