"""Shorter forms of two special functions, in place of JAX's own.

From JAX 0.12 its `betaln` is exact to the last digit everywhere, and the gradient is 1,500
equations. Each row of a negative binomial calls it.

Its `hyp2f1` sums every series that any argument could need, and again for each derivative. Each
customer of a Pareto/NBD model calls it twice.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special

from ..flow.arrays import Array
from .jax_internals import Operation

_ASYMPTOTIC = 8.0  # from here on, six terms of Stirling's series leave under 1e-13
# B_2k / (2k (2k - 1)), over a common denominator, so that a trace in float32 loses no digit.
_STIRLING, _DENOMINATOR = (60060, -2002, 572, -429, 1820 / 3, -1382), 720720
_MAX_TERMS = 249  # of Gauss's series, as in JAX, so that both cut it off alike
_WHOLE = 1e-5  # from an integer; there JAX has a better way than a series that is cut off


def shorter_form(operation: Operation) -> Callable | None:
    """The rule that puts them in, for `rewritten`. Apply it before differentiation."""
    if operation.is_special("betaln", 2):
        return lambda *operands: [betaln(*operands)]
    # It takes the elements in turn, which would not suit an accelerator.
    if operation.is_special("hyp2f1", 4) and jax.default_backend() == "cpu":
        return lambda *operands: [hyp2f1(*operands)]
    return None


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


@jax.custom_jvp
def hyp2f1(a: Array, b: Array, c: Array, x: Array) -> Array:
    """Gauss's hypergeometric function."""
    return _with_slopes(a, b, c, x)[0]


@hyp2f1.defjvp
def _(arguments: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value, *slopes = _with_slopes(*arguments)
    return value, sum(slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))


def _with_slopes(*arguments: Array) -> list[Array]:
    """`hyp2f1` and its four derivatives, by JAX's method only if the series fails anywhere."""
    arguments = (*jnp.broadcast_arrays(*arguments),)

    def by_jax(_: Any) -> tuple[Array, list[Array]]:
        value, pull_back = jax.vjp(special.hyp2f1, *arguments)
        return jnp.asarray(False), [value, *pull_back(jnp.ones_like(value))]

    scalars = (*(own.ravel() for own in arguments),)
    slopes, (value, serves) = jax.lax.map(jax.jacfwd(_series, has_aux=True), scalars)
    first = ~serves.all(), [own.reshape(arguments[0].shape) for own in (value, *slopes)]
    # A loop of one pass or none, since a batch of points would compute both branches of a `cond`.
    return jax.lax.while_loop(lambda state: state[0], by_jax, first)[1]


def _series(arguments: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
    """Gauss's series of four scalars, and as an aside the same with whether it serves.

    It does where all its terms are positive. Euler's transformation makes growing ones fall.
    """
    a, b, c, x = arguments
    excess = c - a - b
    is_turned = excess <= -1
    a, b = jnp.where(is_turned, c - a, a), jnp.where(is_turned, c - b, b)
    is_positive = (a > 0) & (b > 0) & (c > 0) & (x >= 0) & (x < 1)

    def goes_on(state: tuple) -> Array:
        k, term, total = state
        return is_positive & (k < _MAX_TERMS - 1) & (term > jnp.finfo(x.dtype).eps * total)

    def add_term(state: tuple) -> tuple:
        k, term, total = state
        term *= (a + k) * (b + k) * x * (1 / ((c + k) * (k + 1)))
        return k + 1, term, total + term

    k, _, total = jax.lax.while_loop(goes_on, add_term, (jnp.zeros_like(x), *jnp.ones(2, x.dtype)))
    is_special = (jnp.abs(excess - jnp.round(excess)) < _WHOLE) | (a == c) | (b == c)
    value = total * jnp.exp(jnp.where(is_turned, excess, 0) * jnp.log1p(-x))
    return value, (value, is_positive & ~(is_special & (k == _MAX_TERMS - 1)))
