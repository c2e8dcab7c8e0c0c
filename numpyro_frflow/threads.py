"""What a fit does to the whole process, in such a way that several threads can fit at once."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import gc
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# NumPyro's handlers, funsor's interpretations and Python's warning filters belong to the whole
# process. Whoever runs a model or touches the filters holds this.
process_state = threading.RLock()

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_workers = ThreadPoolExecutor(max(2, CORES), thread_name_prefix="frflow")

_THREADED_DIM = 10  # below it, finding the libraries takes longer than the fit
_NEVER = (1 << 31) - 1  # the largest threshold that the collector takes


def in_background(function: Callable, *arguments: Any) -> Future:
    """The future of a call on another thread, under this one's `np.errstate`.

    Once the main thread has ended Python starts no more work, and the call is made at once.
    """
    try:
        return _workers.submit(contextvars.copy_context().run, function, *arguments)
    except RuntimeError:
        future: Future = Future()
        future.set_result(function(*arguments))
        return future


def shared(enter: Callable[[], contextlib.AbstractContextManager]) -> Callable:
    """One context for all threads: the first thread in enters it, and the last leaves."""
    lock, stack, users, value = threading.Lock(), contextlib.ExitStack(), 0, None

    @contextlib.contextmanager
    def share() -> Iterator[Any]:
        nonlocal users, value
        with lock:
            if not users:
                value = stack.enter_context(enter())
            users += 1
        try:
            yield value
        finally:
            with lock:
                users -= 1
                if not users:
                    stack.close()

    return share


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@shared
def _blas_threads() -> contextlib.AbstractContextManager:
    """Each library with its number of threads from before any fit that is running."""
    libraries = _thread_pools().select(user_api="blas").lib_controllers
    return contextlib.nullcontext([(library, library.num_threads) for library in libraries])


@contextlib.contextmanager
def numerics(dim: int, calls_lapack: bool) -> Iterator[None]:
    """A context in which NumPy ignores non-finite values, and BLAS leaves the cores to XLA."""
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        if dim >= _THREADED_DIM or calls_lapack:
            # In some libraries the number is the thread's own, so every fit puts it back.
            for library, count in stack.enter_context(_blas_threads()):
                library.set_num_threads(1)
                stack.callback(library.set_num_threads, count)
        yield


@shared
@contextlib.contextmanager
def without_full_collections() -> Iterator[None]:
    """A context in which the collector takes young objects alone.

    Going through all that JAX and ArviZ hold takes a fifth of a second, and stops every thread.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(*thresholds[:2], _NEVER)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """A context for one thread at a time, with no garbage collection, which would outlast a fit."""
    with process_state, warnings.catch_warnings():
        # What NumPyro warns of here, data outside a support, is explained as an error.
        warnings.filterwarnings("ignore", "Out-of-support values")
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if enabled:
                gc.enable()
