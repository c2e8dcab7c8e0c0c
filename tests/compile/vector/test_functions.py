"""Each elementwise function: its error in ulps, and XLA's values at the edges."""

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from .support import MACHINES, Traced

pytestmark = pytest.mark.oldest_too
RNG = np.random.default_rng(0)
TINY, EPSILON = np.finfo(float).tiny, np.finfo(float).eps
EDGES = [0, 5e-324, 1e-310, 1e-300, 0.5, 1, 2, 2.5, 3, 709.7, 710, 800, 1e300, 1.7e308, np.inf]
EDGES = np.array([*EDGES, *-np.array(EDGES), np.nan])


def spread(lowest, highest, signs=(1, -1)):
    """Even in the log of the size, and again among the largest three decades."""
    logs = RNG.uniform([[lowest], [max(lowest, highest - 3)]], highest, (2, 300)).ravel()
    return RNG.choice(signs, len(logs)) * 10**logs


POSITIVE = np.r_[spread(-300, 300, (1,)), spread(-2, 1.5, (1,)), 1 + spread(-12, -0.5)]
# The function, the truth, its arguments, the most ulps, and the least value that they are of.
ACCURACIES = {
    "exp": (lax.exp, mpmath.exp, spread(-20, 2.845), 2, 0),
    "expm1": (lax.expm1, mpmath.expm1, spread(-200, 2.845), 3, 0),
    "log": (lax.log, mpmath.log, POSITIVE, 2, 0),
    "log1p": (lax.log1p, mpmath.log1p, np.r_[POSITIVE, spread(-200, 0)], 3, 0),
    "logistic": (lax.logistic, lambda x: 1 / (1 + mpmath.exp(-x)), spread(-20, 2.8), 3, 0),
    "tanh": (lax.tanh, mpmath.tanh, spread(-200, 1.5), 4, 0),
    "erf": (lax.erf, mpmath.erf, spread(-200, 1), 8, 0),
    # The rounding of x^2 alone makes x^2 / 2 ulps, as in XLA.
    "erfc": (lax.erfc, mpmath.erfc, spread(-20, 0.7), 24, 0),
    "erfc far out": (lax.erfc, mpmath.erfc, RNG.uniform(5, 26, 300), 600, 0),
    # Near their zeros these two are differences of terms of that size.
    "lgamma": (lax.lgamma, mpmath.loggamma, POSITIVE, 4, 16),
    "digamma": (lax.digamma, mpmath.digamma, POSITIVE, 4, 2),
    "pow": (lambda x: x**1.7, lambda x: x ** mpmath.mpf(1.7), spread(-4, 4, (1,)), 32, 0),
}


@pytest.mark.parametrize("name", ACCURACIES)
def test_the_error_in_ulps(x64, name):
    function, truth, x, most, least = ACCURACIES[name]
    with mpmath.workdps(40):
        exact = np.array([float(truth(mpmath.mpf(own))) for own in x])
    for machine in MACHINES.values():
        (found,) = Traced(function, [], [x]).in_lanes(machine)
        assert (np.abs(found - exact) / np.spacing(np.maximum(np.abs(exact), least))).max() <= most


def assert_edges_as_xla(function, *arguments):
    """In the lanes, and as scalars that depend on the data alone."""

    def both(*arrays):
        return function(*arrays[: len(arguments)]), function(*arrays[len(arguments) :])

    traced = Traced(both, arguments, [own[None] for own in arguments])
    # Some versions of XLA let a subnormal number through to the C library.
    flushed = [np.where(np.abs(own) < TINY, np.copysign(0, own), own) for own in arguments]
    expected = Traced(both, flushed, [own[None] for own in flushed]).by_xla()
    for machine in MACHINES.values():
        for found, own in zip(traced.in_lanes(machine), expected, strict=True):
            if function is lax.digamma:  # at its poles, the versions of JAX differ
                found, own = (np.where(np.isfinite(a), a, np.nan) for a in (found, own))
            is_close = np.isclose(
                found, own, 1e-11, 1e-14 * (function in NEAR_ZERO) + 2 * TINY, True
            )
            assert is_close.all(), np.c_[(*arguments, found[0], own[0])][~is_close[0]].tolist()


NEAR_ZERO = lax.lgamma, lax.digamma
UNARY = (
    *(lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.tanh, lax.erf, lax.erfc),
    *(lax.sqrt, lax.rsqrt, lax.cbrt, lax.square, lax.abs, lax.neg, lax.sign, lax.is_finite),
    *(lax.floor, lax.ceil, lax.round, jnp.round, lax.exp2, jnp.log2, lax.erf_inv, *NEAR_ZERO),
    *(lax.sin, lax.cos, lax.tan, lax.asin, lax.acos, lax.atan, lax.sinh, lax.cosh),
    *(lax.asinh, lax.acosh, lax.atanh, lax.bessel_i0e, lax.bessel_i1e, jnp.signbit),
    *(getattr(lax, name) for name in ("sinpi", "cospi") if hasattr(lax, name)),
)


@pytest.mark.thorough
@pytest.mark.parametrize("function", UNARY, ids=lambda function: function.__name__)
def test_a_function_at_the_edges(x64, function):
    assert_edges_as_xla(function, EDGES)


@pytest.mark.parametrize(
    "function",
    [lax.add, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.pow, lax.atan2, lax.lt, lax.ne],
    ids=lambda function: function.__name__,
)
def test_a_function_of_two_at_the_edges(x64, function):
    assert_edges_as_xla(function, *(own.ravel() for own in np.meshgrid(EDGES, EDGES)))


@pytest.mark.parametrize("function", [lax.igamma, lax.igammac, lax.betainc])
def test_the_incomplete_functions(x64, function):
    shapes = [RNG.uniform(0.1, 9, 40) for _ in range(1 + (function is lax.betainc))]
    assert_edges_as_xla(function, *shapes, np.r_[0, 1, np.nan, RNG.uniform(size=37)])


def test_the_next_float_and_the_bits_are_those_of_the_traced_precision():
    def function(x):
        return jnp.nextafter(x, 9), lax.bitcast_convert_type(x, np.int32)

    x = RNG.normal(size=9).astype(np.float32)
    following, bits = Traced(function, [], [x]).in_lanes()
    np.testing.assert_array_equal(following, np.nextafter(x, np.float32(9)))
    np.testing.assert_array_equal(bits, x.view(np.int32))


def test_a_clip_to_the_limits_of_float32_becomes_one_to_those_of_float64():
    limits = jnp.finfo(np.float32)
    traced = Traced(lambda x: jnp.clip(x, limits.tiny, 1 - limits.eps), [], [np.array([0.0, 1])])
    for (found,) in traced.in_lanes(), traced.by_xla():
        np.testing.assert_array_equal(found, [TINY, 1 - EPSILON])


def test_a_trace_in_float32_is_computed_in_float64():
    (found,) = Traced(lambda x: (x + 1e9) - 1e9, [], [np.array([0.25, 3])]).in_lanes()
    np.testing.assert_array_equal(found, [0.25, 3])
