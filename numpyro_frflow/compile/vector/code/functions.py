"""Transcendental functions of vectors of float64, as polynomials without branches.

Subnormal numbers count as zero, as in XLA. Scalars, and the rarer functions, are left to the C
library and to SciPy, lane by lane.
"""

from __future__ import annotations

import ctypes
import functools
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from ..views import FLOAT, INDEX
from .ir import Value

_FRACTION_BITS, _BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # a sum with it keeps no fraction, and ends in the integer
# log 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_EXP_RANGE = -708.3, 710.0  # whose ends give zero and infinity
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_ASYMPTOTIC = 8  # from here on, the series in Bernoulli's numbers are exact to the last digit
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510


def in_each_lane(function: Callable[..., Value], *arguments: Value) -> Value:
    """A function of scalars, applied to values with the same lanes."""
    if (lanes := arguments[0].lanes) == 1:
        return function(*arguments)
    results = [function(*(own.lane(i) for own in arguments)) for i in range(lanes)]
    return arguments[0].writer.vector(results)


def from_c(name: str, *scalars: Value) -> Value:
    """A function of the C library."""
    return scalars[0].writer.call(name, [*map(_flushed, scalars)], scalars[0].dtype, 1)


def _flushed(x: Value) -> Value:
    """Zero for a subnormal number, which a library would know by its bits."""
    return x.equals(0).select(x * 0, x) if x.dtype == FLOAT else x


def from_scipy(name: str, *scalars: Value) -> Value:
    """A function of `scipy.special.cython_special`."""
    arguments, address = (
        ", ".join(map(str, map(_flushed, scalars))),
        _scipy_address(name, len(scalars)),
    )
    text = f"call double inttoptr (i64 {address} to ptr)({arguments}, i32 0)"
    return scalars[0].writer.emit(text, FLOAT, 1)


@functools.cache
def _scipy_address(name: str, count: int) -> int:
    """That of the version for doubles. Cython exports one for each type, with one more argument."""
    from scipy.special import cython_special

    signature = f"double ({'double, ' * count}int __pyx_skip_dispatch)"
    (capsule,) = (
        capsule
        for symbol, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", symbol) and f'"{signature}"' in repr(capsule)
    )
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature.encode())


def half_turns(name: str, x: Value) -> Value:
    """The sine or cosine of pi x, for a scalar, with exact zeros."""
    r = x - 2 * (x * 0.5).intrinsic("roundeven")
    if name == "cos":
        return from_c("sin", (0.5 - abs(r)) * math.pi)
    return from_c("sin", (r > 0.5).select(1 - r, (r < -0.5).select(-1 - r, r)) * math.pi)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The sum of c_k x^k. Its even and odd terms are two chains, which halves the latency."""
    square = x * x
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, reversed(coefficients[start::2]))
        for start in (0, 1)
    )
    return odd * x + even


def _reduced_exponential(x: Value) -> tuple[Value, Value]:
    """2^(n - 1) and e^r - 1, where x = n log 2 + r. The half keeps the largest n finite."""
    lowest, highest = _EXP_RANGE
    x = (x < lowest).select(lowest, x)
    x = (x > highest).select(highest, x)
    shifted = x * (1 / math.log(2)) + (_ROUNDER + _BIAS - 1)
    n = shifted - (_ROUNDER + _BIAS - 1)
    r = x - n * _LOG2_HIGH - n * _LOG2_LOW
    half_power = (shifted.cast("bitcast", INDEX) << _FRACTION_BITS).cast("bitcast", FLOAT)
    return half_power, r * r * _polynomial(r, [1 / math.factorial(k) for k in range(2, 14)]) + r


def exp(x: Value) -> Value:
    half_power, rest = _reduced_exponential(x)
    return half_power * (2 * rest + 2)


def expm1(x: Value) -> Value:
    half_power, rest = _reduced_exponential(x)
    return 2 * (half_power * rest + (half_power - 0.5))


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def tanh(x: Value) -> Value:
    t = expm1(-2 * abs(x))
    size = abs(t) / (t + 2)
    return (x < 0).select(-size, size)


def log(x: Value, less_one: Value | None = None) -> Value:
    """k log 2 + 2 atanh(f / (2 + f)), where x = 2^k (1 + f). `less_one` is the exact x - 1."""
    bits = x.cast("bitcast", INDEX) + ((_BIAS << _FRACTION_BITS) - _SQRT_HALF_BITS)
    rounder_bits = int(np.float64(_ROUNDER).view(np.int64))
    k = ((bits >> _FRACTION_BITS) | rounder_bits).cast("bitcast", FLOAT) - (_ROUNDER + _BIAS)
    f = ((bits & (1 << _FRACTION_BITS) - 1) + _SQRT_HALF_BITS).cast("bitcast", FLOAT) - 1
    if less_one is not None:
        f = k.equals(0).select(less_one, f)
    s = f / (f + 2)
    series = s * s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, 10)])
    found = k * math.log(2) + (s * (series - f) + f)
    found = (x < math.inf).select(found, x)
    return (x <= 0).select(x.equals(0).select(-math.inf, math.nan), found)


def log1p(x: Value) -> Value:
    return log(x + 1, x)


def power(x: Value, y: Value) -> Value:
    """As C's `pow`, but with an error that grows with the log of the result."""
    size = abs(x).equals(1).select(1.0, exp(y * log(abs(x))))
    size = y.differs(y).select(x.equals(1).select(1.0, y), size)
    is_whole, is_even = (own.equals(own.intrinsic("floor")) for own in (y, y * 0.5))
    is_negative = x.cast("bitcast", INDEX) < 0
    found = (is_negative & is_whole & ~is_even).select(-size, size)
    found = ((x < 0) & (x > -math.inf) & ~is_whole).select(math.nan, found)
    return y.equals(0).select(1.0, found)


def _or_if_negative(x: Value, found: Value, of_scalar: Callable[[Value], Value]) -> Value:
    def mended() -> list[Value]:
        return [(x <= 0).select(in_each_lane(of_scalar, x), found)]

    return x.writer.when((x <= 0).any(), mended, [found], is_rare=True)[0]


def _rising_factorial(x: Value) -> tuple[Value, Value]:
    """x (x + 1) ... (x + 7), and its derivative."""
    t = x * (x + 7)
    first, second = t * (t + 12), (t + 6) * (t + 10)
    return first * second, ((2 * t + 12) * second + first * (2 * t + 16)) * (2 * x + 7)


def lgamma(x: Value) -> Value:
    """Stirling's series, after eight steps of the recurrence if x is small."""
    is_small = x < _ASYMPTOTIC
    z, product = is_small.select(x + _ASYMPTOTIC, x), is_small.select(_rising_factorial(x)[0], 1.0)
    inverse, terms = 1 / z, [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    series = inverse * _polynomial(inverse * inverse, terms) + (math.log(2 * math.pi) - 1) / 2
    found = (z - 0.5) * (log(z) - 1) - log(product) + series
    return _or_if_negative(x, found, functools.partial(from_c, "lgamma"))


def digamma(x: Value) -> Value:
    """The derivative of `lgamma`."""
    is_small, (product, slope) = x < _ASYMPTOTIC, _rising_factorial(x)
    z = is_small.select(x + _ASYMPTOTIC, x)
    inverse, terms = 1 / z, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)]
    series = inverse * (inverse * _polynomial(inverse * inverse, terms) + 0.5)
    return _or_if_negative(
        x,
        log(z) - series - is_small.select(slope / product, 0.0),
        functools.partial(from_scipy, "psi"),
    )


_ERFC_CENTRE, _ERFC_DEGREE = 3.75, 23  # Shepherd and Laframboise (1981); the rest is under 1e-16


@functools.cache
def _scaled_erfc_coefficients() -> list[float]:
    """(1 + 2x) e^(x^2) erfc(x) as a polynomial in t = (x - c) / (x + c), by least squares."""
    chebyshev = np.polynomial.chebyshev
    t = chebyshev.chebpts1(16 * _ERFC_DEGREE)
    x = _ERFC_CENTRE * (1 + t) / (1 - t)
    values = (1 + 2 * x) * scipy.special.erfcx(x)
    series = chebyshev.chebfit(t, values, _ERFC_DEGREE)
    series += chebyshev.chebfit(
        t, values - chebyshev.chebval(t, series), _ERFC_DEGREE
    )  # its rounding
    return chebyshev.cheb2poly(series).tolist()


def erfc(x: Value) -> Value:
    size = abs(x)
    t = 1 - 2 * _ERFC_CENTRE / (size + _ERFC_CENTRE)
    tail = exp(-(x * x)) * _polynomial(t, _scaled_erfc_coefficients()) / (2 * size + 1)
    return (x < 0).select(2 - tail, tail)


def erf(x: Value) -> Value:
    """Taylor's series where 1 - erfc would lose digits."""
    terms = [
        2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(17)
    ]
    size = 1 - erfc(abs(x))
    return (abs(x) < 1).select(x * _polynomial(x * x, terms), (x < 0).select(-size, size))
