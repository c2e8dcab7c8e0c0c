"""On a JAX newer than those tested, try what leans on its internals and would fail silently.

The index check, for one, knows `a[i]` from `mode="clip"` by a function's name in a traceback. After
a rename it would raise nothing, and pass every model. Each probe only traces a line or two.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import warn
from .jax_internals import Operation, operations
from .program import Program

NEWEST_TESTED = 0, 12, 2

_VALUES, _INDEX, _INDICES = np.ones(3, np.float32), np.int32(1), np.ones(2, np.int32)


@functools.cache
def warn_of_a_newer_jax(version: tuple[int, ...]) -> None:
    """Say what no longer works, once, if that version is newer than the newest that is tested."""
    if version > NEWEST_TESTED and (broken := broken_features()):
        tested = ".".join(map(str, NEWEST_TESTED))
        message = (
            f"With JAX {jax.__version__} numpyro-frflow can no longer {', nor '.join(broken)}. "
            f"Upgrade numpyro-frflow, or install JAX {tested}."
        )
        warn(message, RuntimeWarning)


def broken_features() -> list[str]:
    """What fails its probe on this JAX, each as the end of "It can no longer ..."."""
    return [feature for feature, probe in _PROBES.items() if not _passes(probe)]


def _passes(probe: Callable[[], bool]) -> bool:
    try:
        return probe()
    except Exception:  # a changed interface may raise anything
        return False


def _has(trait: Callable[[Operation], Any], function: Callable, *inputs: Any) -> bool:
    """Whether any operation of the function has that trait."""
    return any(map(trait, operations(Program.trace(function, *inputs).jaxpr)))


def _is_checked(function: Callable, index: Any) -> bool:
    return _has(lambda own: own.indexed_axes, function, _VALUES, index)


def _sees_reads() -> bool:
    plain = [_is_checked(lambda a, i: a[i], own) for own in (_INDEX, _INDICES)]
    mapped = _is_checked(lambda a, indices: jax.vmap(lambda i: a[i])(indices), _INDICES)
    return all(plain) and mapped and not _is_checked(lambda a, i: a.at[i].get(mode="clip"), _INDEX)


def _sees_writes() -> bool:
    is_meant = not _is_checked(lambda a, i: a.at[i].add(1.0, mode="drop"), _INDICES)
    return is_meant and _is_checked(lambda a, i: a.at[i].add(1.0), _INDICES)


def _sees_negative_indices() -> bool:
    return _has(lambda own: own.wrapped_size, lambda a, i: a[i], _VALUES, _INDICES)


def _sees_own_derivatives() -> bool:
    doubled = jax.custom_jvp(lambda x: 2 * x)
    doubled.defjvps(lambda step, *_: 2 * step)
    return _has(lambda own: own.hides_a_rule, doubled, _VALUES)


def _sees_loops() -> bool:
    def count_to(limit: Any) -> Any:
        return jax.lax.while_loop(lambda count: count < limit, lambda count: count + 1, 0 * limit)

    return _has(lambda own: own.is_loop, count_to, _INDEX)


def _sees_lapack() -> bool:
    return _has(lambda own: own.is_lapack, lambda a: jnp.linalg.cholesky(jnp.diag(a)), _VALUES)


def _sees_callbacks() -> bool:
    def calls_back(values: Any) -> Any:
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct((3,), np.float32), values)

    return _has(lambda own: own.is_callback, calls_back, _VALUES)


_PROBES = {
    "refuse a read at an index that is out of range": _sees_reads,
    "refuse a write at an index that is out of range": _sees_writes,
    "refuse the code -1 as an index": _sees_negative_indices,
    "tell when the data of a hand-written derivative have changed": _sees_own_derivatives,
    "cut off a loop that does not end": _sees_loops,
    "keep a batch of factorisations from hanging": _sees_lapack,
    "go on where a callback raises": _sees_callbacks,
}
