"""The functions compiled most recently."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax

from ..threads import in_background
from .program import tracing

_MAX_CACHED = 64
_cache: OrderedDict[Hashable, Future] = OrderedDict()


def compile_once(key: Hashable, lower: Callable[[], Any], options: dict[str, Any] | None) -> Future:
    """Lower now, unless `key` is cached, and compile on another core with XLA's `options`."""
    key = (key, repr(options), repr(jax.config.values))
    with tracing():
        future = _cache.pop(key, None)
        if future is None or (future.done() and future.exception()):
            future = in_background(lower().compile, options)
        _cache[key] = future
        if len(_cache) > _MAX_CACHED:
            _cache.popitem(last=False)
    return future
