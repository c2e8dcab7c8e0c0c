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


def compile_once(key: Hashable, lower: Callable[[], Any], level: int | None) -> Future:
    """Lower now, unless `key` is cached, and compile on another core at an optimisation level."""
    key = (key, level, repr(jax.config.values))
    with tracing():
        future = _cache.pop(key, None)
        if future is None or (future.done() and future.exception()):
            future = in_background(lower().compile, _compiler_options(level))
        _cache[key] = future
        if len(_cache) > _MAX_CACHED:
            _cache.popitem(last=False)
    return future


def _compiler_options(level: int | None) -> dict[str, Any] | None:
    if level is None or jax.default_backend() != "cpu":
        return None
    # JAX 0.10 still has the older emitters, which compile in half the time.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
    return {"xla_backend_optimization_level": level, **older}
