"""How NumPy and BLAS behave during a fit."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from threadpoolctl import ThreadpoolController

from .threads import shared

_THREADED_DIM = 10  # below it, finding the libraries takes longer than the fit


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
    """Non-finite values are ordinary here, and BLAS threads would only fight XLA's."""
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        if dim >= _THREADED_DIM or calls_lapack:
            # In some libraries the number is the thread's own, so every fit puts it back.
            for library, count in stack.enter_context(_blas_threads()):
                library.set_num_threads(1)
                stack.callback(library.set_num_threads, count)
        yield
