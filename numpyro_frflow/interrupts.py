"""Ctrl-C reaches the caller, wherever Python happens to raise it.

Python drops what is raised in a finaliser or in JAX's callback of the garbage collector, and JAX
drops or rewords what is raised as it traces. A fit would then run on, or fail with another error.
Raised as a context is entered or left, it would leave NumPyro's handlers or JAX's settings in place
for good. So the interrupt is remembered, and raised at the fit's next event.
"""

from __future__ import annotations

import contextlib
import signal
import threading
import traceback
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

from .compile.jax_internals import restoring_the_trace

_raised = ContextVar[list[KeyboardInterrupt]]("raised")


@contextlib.contextmanager
def remembering_interrupts() -> Iterator[None]:
    """A context that ends in any `KeyboardInterrupt` that SIGINT's handler has raised within it."""
    handler, raised = signal.getsignal(signal.SIGINT), list[KeyboardInterrupt]()
    can_wrap = callable(handler) and threading.current_thread() is threading.main_thread()

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)  # type: ignore[misc, operator]
        except KeyboardInterrupt as interrupt:
            raised.append(interrupt)
            if len(raised) > 1 or not _enters_or_leaves_a_context(frame):
                raise

    token = _raised.set(raised)
    try:
        if can_wrap:
            signal.signal(signal.SIGINT, remember)
        with restoring_the_trace():
            yield
    finally:
        _raised.reset(token)
        if can_wrap:
            signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[-1]


def raise_if_interrupted() -> None:
    """Raise the interrupt that the enclosing context remembers, if there is one."""
    if raised := _raised.get(None):
        raise raised[-1]


def _enters_or_leaves_a_context(frame: FrameType | None) -> bool:
    names = {own.f_code.co_name for own, _ in traceback.walk_stack(frame)}
    return not names.isdisjoint({"__enter__", "__exit__"})
