"""Errors that a model raises while it runs, from Diffrax, Equinox or a callback of its own."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Iterator

import jax

from ..jax_internals import CALLBACK_FAILURE, CALLBACK_LOGGER
from ..threads import shared


def raised_by_model(error: jax.errors.JaxRuntimeError) -> str | None:
    """The model's own message, which JAX hands on as text. None if the error is XLA's."""
    text = str(error)
    if CALLBACK_FAILURE not in text:
        return None
    lines = re.findall(r"^[\w.]+:.*", text, re.MULTILINE)[1:] or [text]
    if any(line.startswith("KeyboardInterrupt") for line in lines):
        raise KeyboardInterrupt from None
    return lines[-1]


@shared
@contextlib.contextmanager
def unlogged() -> Iterator[None]:
    """JAX would print a traceback for every point that raises."""
    logger = logging.getLogger(CALLBACK_LOGGER)

    def reject(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(reject)
    try:
        yield
    finally:
        logger.removeFilter(reject)
