"""The last few compiled functions, of either back end."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

import jax

from ..threads import tracing

T = TypeVar("T")

_MAX_CACHED = 64
_cache: OrderedDict[Hashable, Any] = OrderedDict()


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """What `make()` gave for this key under JAX's present settings. It may trace.

    A future that has failed is made again.
    """
    key = key, repr(jax.config.values)
    with tracing():
        found = _cache.pop(key, None)
        if found is None or (isinstance(found, Future) and found.done() and found.exception()):
            found = make()
        _cache[key] = found
        if len(_cache) > _MAX_CACHED:
            _cache.popitem(last=False)
    return found


def forget_all() -> None:
    """Drop them all, and wait for those that are compiling, so that no jaxpr of theirs is left."""
    with tracing():
        wait([own for own in _cache.values() if isinstance(own, Future)])
        _cache.clear()
