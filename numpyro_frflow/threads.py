"""What lets several threads fit at once."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

# NumPyro's handlers, funsor's interpretations and Python's warning filters belong to the whole
# process. Whoever runs a model or touches the filters holds this.
process_state = threading.RLock()

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_workers = ThreadPoolExecutor(max(2, CORES), thread_name_prefix="frflow")


def in_background(function: Callable, *arguments: Any) -> Future:
    """Once the main thread has ended, Python starts no more work: then it is done at once."""
    try:
        return _workers.submit(function, *arguments)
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
