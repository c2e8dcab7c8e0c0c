"""A short `betaln`, in place of JAX's own.

From JAX 0.12 that one is exact to the last digit everywhere, and its gradient is 1,500 equations.
Each row of a negative binomial calls it.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..flow.arrays import Array
from .jax_internals import Operation

_ASYMPTOTIC = 8.0  # from here on, six terms of Stirling's series leave under 1e-13
# B_2k / (2k (2k - 1)), over a common denominator, so that a trace in float32 loses no digit.
_STIRLING, _DENOMINATOR = (60060, -2002, 572, -429, 1820 / 3, -1382), 720720


def shorter_form(operation: Operation) -> Callable | None:
    """The rule that puts it in, for `rewritten`. Apply it before differentiation."""
    return (lambda a, b: [betaln(a, b)]) if operation.is_special("betaln", 2) else None


def betaln(a: Array, b: Array) -> Array:
    """log |B(a, b)|. If one argument is large, the terms that would cancel are left out."""
    is_ordered = a < b
    small, large = jnp.where(is_ordered, a, b), jnp.where(is_ordered, b, a)
    is_large = (large >= _ASYMPTOTIC) & (small > 0)
    # Each is often a scalar or data, and then costs a row nothing.
    of_a, of_b = jax.lax.lgamma(a), jax.lax.lgamma(b)
    direct = of_a + of_b - jax.lax.lgamma(jnp.where(is_large, 1.0, a + b))
    p, q = jnp.where(is_large, small, 1.0), jnp.where(is_large, large, _ASYMPTOTIC)
    ratio = p - (q - 0.5) * jnp.log1p(p / q) - p * jnp.log(p + q) + _stirling(q) - _stirling(p + q)
    return jnp.where(is_large, jnp.where(is_ordered, of_a, of_b) + ratio, direct)


def _stirling(x: Array) -> Array:
    """lgamma(x) less (x - 1/2) log x - x + log(2 pi) / 2."""
    inverse, total = 1 / x, _STIRLING[-1]
    for coefficient in _STIRLING[-2::-1]:
        total = total * (inverse * inverse) + coefficient
    return total * inverse / _DENOMINATOR
