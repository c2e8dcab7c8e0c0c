"""The floats of a fit, and the signs that float32 has harmed its data or would harm its draws.

A model is traced in the user's precision, and on a CPU that trace is evaluated in float64. That
cannot restore what JAX rounded off the data on their way in. Where that matters, the model is
traced again in float64.
"""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..flow.arrays import Array, spaced_rows
from ..model.arguments import named_numbers
from ..model.binding import Binding
from ..model.data import is_distributed
from .cache import forget_all
from .jax_internals import constants_of, narrowed_copies
from .program import Program, outdated_copies

_SINGLE = np.finfo(np.float32)
_WHOLE = 2 ** (_SINGLE.nmant + 1)  # up to which float32 holds every integer
_MANY_COORDINATES = 2048  # from which the draws fill the memory, and are held as the user's floats
_SAMPLED_ROWS = 10_000
_COARSE = 1e-4  # the largest error from rounding a column, as a share of its sd
_MAX_MERGED = 0.1  # of the distinct draws of a scalar, that rounding may make equal


class NeedsFloat64(Exception):
    """The fit must be repeated with the model traced in float64. The message says why."""


def is_on_a_cpu() -> bool:
    return jax.default_backend() == "cpu"


def users_float() -> np.dtype:
    """The type of JAX's floats, under the present setting."""
    return jax.dtypes.canonicalize_dtype(float)


def computed_float() -> np.dtype:
    """The type in which a fit computes the model. On an accelerator float64 is slow."""
    return np.dtype(float) if is_on_a_cpu() else users_float()


def stored_float(dim: int) -> np.dtype:
    """The type in which a fit holds its proposals and draws."""
    return computed_float() if dim < _MANY_COORDINATES else users_float()


@contextlib.contextmanager
def traced_in_float64() -> Iterator[None]:
    """`jax.enable_x64`, with none of JAX's traces carried in or out.

    A trace holds on to the conversion of each NumPy array that it read, and JAX would hand that to
    a trace of the other precision: ours, or the user's next. A trace that the user has kept cannot
    be dropped, so a program that reads one of its conversions is refused.
    """
    if jax.config.jax_enable_x64:
        yield
        return
    _forget_traces()
    token = outdated_copies.set(narrowed_copies())
    try:
        with jax.enable_x64():
            yield
    finally:
        outdated_copies.reset(token)
        _forget_traces()


def _forget_traces() -> None:
    forget_all()
    jax.clear_caches()
    gc.collect()


def harmed_array(arrays: Mapping[str, np.ndarray]) -> str | None:
    """The name of the first array whose differences 32 bits would blur or wrap, if there is one."""
    if jax.config.jax_enable_x64:
        return None
    return next((name for name, array in arrays.items() if array.size and _is_harmed(array)), None)


def _is_harmed(array: np.ndarray) -> bool:
    if array.dtype.itemsize < 8:
        return False
    if array.dtype.kind in "iu":
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        return bool(array.min() < limits.min or array.max() > limits.max)
    rows = np.ma.masked_invalid(spaced_rows(np.atleast_1d(array), _SAMPLED_ROWS))
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(np.nan_to_num(rows.filled(0).astype(np.float32) - rows.filled(0))).max(0)
        spreads, sizes = np.ma.filled(rows.std(0), 0), np.abs(rows.filled(0)).max(0)
    varies = spreads > _SINGLE.eps**2 * sizes  # by more than the noise of float64
    return bool(np.any((sizes > _SINGLE.max) | (varies & (errors > _COARSE * spreads))))


def check_integers(program: Program, binding: Binding) -> None:
    """Raise `NeedsFloat64` if the program reads integers that JAX may have wrapped to 32 bits.

    JAX does not say which it wrapped. They land anywhere in its range, where few others lie. So
    one is suspect if it is over 2^24, and larger than all the integers among the arguments.
    """
    if jax.config.jax_enable_x64:
        return
    arrays = [own for own in program.operands if not is_distributed(own)]
    arrays += constants_of(program.jaxpr)
    largest = max((_magnitude(own) for own in arrays if own.dtype == np.int32), default=0)
    if largest <= _WHOLE:
        return
    given = named_numbers(binding, copy=False).values()
    if not any(own.dtype.kind in "iu" and _magnitude(own) >= largest for own in given):
        raise NeedsFloat64(f"it reads the integer {largest:,}, which may have been wrapped")


def _magnitude(integers: Array) -> int:
    own = np.asarray(integers)
    return max(-int(own.min(initial=0)), int(own.max(initial=0)))


def was_given(operand: Array, arguments: Iterable[Any]) -> bool:
    """Whether the operand is an argument, or a view of one, so that JAX has rounded nothing."""
    arrays = [own for own in arguments if getattr(own, "dtype", None) == np.float32]
    if not isinstance(operand, np.ndarray):
        return any(operand is own for own in arrays)
    return any(isinstance(own, np.ndarray) and np.may_share_memory(operand, own) for own in arrays)


def with_other_rounding(operand: Array) -> Array:
    """The operand, with each float32 that may have been rounded moved to a neighbour, by turns.

    Whole numbers and those with few binary digits stay. So does an array with no other.
    """
    if not jnp.issubdtype(operand.dtype, np.floating):
        return operand
    moved, has_moved = np.array(operand, np.float32, order="C"), False
    for part in np.array_split(moved.reshape(-1), 1 + moved.size // (1 << 20)):
        bits = part.view(np.int32)
        is_whole = (part == np.round(part)) & (np.abs(part) <= _WHOLE)
        is_rounded = (bits & 0xFF != 0) & ~is_whole
        bits[::2] += is_rounded[::2]
        bits[1::2] -= is_rounded[1::2]
        has_moved |= bool(is_rounded.any())
    return moved if has_moved else operand


def type_for_draws(draws: np.ndarray, wanted: Any, axis: int) -> np.dtype:
    """The `wanted` type of floats, unless that would merge these draws or put some on a bound."""
    if draws.dtype.kind != "f" or draws.dtype.itemsize <= np.dtype(wanted).itemsize:
        return draws.dtype
    ordered = np.sort(draws, axis)
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = ordered.astype(wanted)
        # Noise in the last digits of a constant is no difference.
        differ = np.diff(ordered, axis=axis) > _SINGLE.eps**2 * np.abs(np.delete(ordered, 0, axis))
        merged = (differ & (np.diff(narrow, axis=axis) == 0)).sum(axis)
    ends, narrow_ends = (own.take([0, -1], axis) for own in (ordered, narrow))
    on_a_bound = np.isin(np.abs(narrow_ends), (0, 1, np.inf)) & (narrow_ends != ends)
    is_harmed = (merged > _MAX_MERGED * draws.shape[axis]) | (
        on_a_bound.any(axis) & differ.any(axis)
    )
    return draws.dtype if is_harmed.any() else np.dtype(wanted)
