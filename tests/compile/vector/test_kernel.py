"""Calling a kernel: data sets, shared arrays, threads, interrupts and memory."""

import gc
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from numpyro_frflow.compile.vector import compile_jaxpr
from numpyro_frflow.threads import CORES, in_background

pytestmark = pytest.mark.oldest_too
RNG = np.random.default_rng(0)


def kernel_of(function, *arguments, num_data=0, num_shared=0):
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return compile_jaxpr(jaxpr, [own.dtype for own in arguments[:num_data]], num_shared)


@pytest.mark.parametrize("each", [0, 1, 7, 8, 21])
def test_each_group_of_points_reads_its_own_data_set(each):
    def function(common, own, scale, x):
        return scale * (jnp.exp(own) + common) @ x

    common, stack, x = RNG.normal(size=3), RNG.normal(size=(5, 3)), RNG.normal(size=(4 * each, 3))
    kernel = kernel_of(function, common, common, 0.0, common, num_data=2, num_shared=1)
    (found,) = kernel.bind([common, stack], [1])([2.5], [x], [4, 0, 4, 2], threads=2)
    rows = np.repeat([4, 0, 4, 2], each)
    np.testing.assert_allclose(found, 2.5 * np.vecdot(np.exp(stack[rows]) + common, x))


def test_arrays_that_do_not_fit_are_refused():
    bound = kernel_of(jnp.dot, np.ones(3), np.ones(3), num_data=1).bind([np.ones((2, 3))], [0])
    for x, data_sets in (np.ones((4, 2)), [0]), (np.ones((4, 3)), [2]), (np.ones((3, 3)), [0, 1]):
        with pytest.raises(ValueError, match="cannot"):
            bound([], [x], data_sets)


def test_threads_and_neighbours_change_no_digit():
    def function(y, x):
        return jax.nn.softplus(x * y).sum() + lax.lgamma(x)

    y, x = RNG.normal(size=5000), RNG.normal(size=101)
    bound = kernel_of(function, y, x[0], num_data=1).bind([y])
    alone = [bound([], [own[None]])[0][0] for own in x]
    with ThreadPoolExecutor(4) as pool:
        for (found,) in pool.map(lambda _: bound([], [x], threads=2), range(8)):
            np.testing.assert_array_equal(found, alone)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: lax.while_loop(lambda x: x < 2, jnp.sin, x),
        lambda x: lax.fori_loop(0, 2**31 - 1, lambda _, x: jnp.sin(x + 1), x),
    ],
)
@pytest.mark.timeout(30)
def test_an_interrupt_ends_an_endless_call_and_its_helper(function):
    bound = kernel_of(function, 0.0).bind([])
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for _ in range(4):  # more often than there are threads to lose
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            with pytest.raises(KeyboardInterrupt):
                bound([], [np.zeros(100_000)], threads=2)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert in_background(lambda: 1).result() == 1
    assert np.float64(1e-310) * 2 > 0  # subnormal numbers are the caller's again


def test_a_helper_that_never_began_holds_no_array():
    bound, release = kernel_of(jnp.exp, np.ones(1000)).bind([]), threading.Event()
    for _ in range(max(2, CORES)):
        in_background(release.wait)
    try:
        output = weakref.ref(bound([], [np.ones((800, 1000))], threads=2)[0])
        gc.collect()
        assert output() is None
    finally:
        release.set()


def test_code_and_scratch_memory_go_with_the_kernel_even_from_a_cycle():
    kernel = kernel_of(lambda x: jnp.cumsum(x)[::-1], np.ones(1000))
    kernel.bound = kernel.bind([])
    kernel.bound([], [np.ones((3, 1000))])
    engine = kernel._loading.result().address_of.__self__
    scratch = weakref.ref(kernel.bound._idle[0])
    del kernel
    gc.collect()
    assert engine.closed and scratch() is None
