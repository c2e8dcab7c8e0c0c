"""The places where a jaxpr looks up an array by an index, and the indices that JAX lets pass.

JAX gives a read that is out of range the nearest entry, drops such a write, and takes -1 for the
last entry.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..flow.arrays import Array
from .interpreter import Evaluated, Handler, Path, interpret, unchanged
from .jax_internals import Jaxpr, Operation

_FAR = 1 << 30  # reports count down from here, so that their maximum is the nearest index


class Lookup(NamedTuple):
    """An axis of an unchecked read or write, or the step that wraps a negative index."""

    path: Path
    axis: int
    size: int
    is_wrap: bool
    is_write: bool = False

    def is_stray(self, index: Array) -> Array:
        """Whether each index is out of range, or for a wrap, whether it is -1."""
        return index == -1 if self.is_wrap else (index < 0) | (index >= self.size)

    def nearest_stray(self, report: Sequence[int]) -> int:
        """The index that a non-zero report of `find_strays` stands for, as the model wrote it."""
        above, below = map(int, report)
        if above:
            return _FAR - above
        return below - _FAR - (0 if self.is_wrap or self.is_write else self.size)


def has_lookup(operation: Operation) -> bool:
    """Whether it is an unchecked read or write, or a wrap."""
    return bool(operation.indexed_axes or operation.wrapped_size)


def find_strays(jaxpr: Jaxpr, arguments: Sequence[Any]) -> dict[Lookup, Array]:
    """For each lookup whose index is known, a report of shape (2,) that is zero if none strays.

    An argument that is None is unknown. Lookups inside a `while` loop are not seen.
    """

    def report(lookup: Lookup, index: Array) -> Array:
        index = jnp.clip(index, 1 - _FAR, _FAR - 1)
        sides = lookup.is_stray(index) & jnp.stack([index >= 0, index < 0])
        return jnp.where(sides, _FAR - jnp.abs(index), 0).reshape(2, -1).max(1, initial=0)

    def handle(path: Path, operation: Operation, operands: list[Any]) -> Evaluated:
        indices = _indices(path, operation, operands)
        return unchanged(operation, operands), {own: report(own, i) for own, i in indices.items()}

    return interpret(Handler(has_lookup, handle), jaxpr, arguments)[1]


def redirected(
    jaxpr: Jaxpr, arguments: Sequence[Any], chosen: Mapping[Lookup, Array], share: Array
) -> list[Any]:
    """The outputs if stray indices took another entry, a `share` of the way round the others.

    `chosen` says for some lookups whether their strays do so.
    """

    def moved(lookup: Lookup, index: Array) -> Array:
        if lookup.is_write:  # which is dropped, so that any entry is another
            other = (share * lookup.size).astype(int)
            return jnp.where(chosen[lookup] & lookup.is_stray(index), other, index)
        size, first = max(lookup.size, 2), -lookup.size if lookup.is_wrap else 0
        entry = jnp.clip(index, first, first + lookup.size - 1) - first
        other = (entry + 1 + (share * (size - 1)).astype(int)) % size + first
        stays = index if lookup.is_wrap else entry
        return jnp.where(chosen[lookup] & lookup.is_stray(index), other, stays)

    def handle(path: Path, operation: Operation, operands: list[Any]) -> Evaluated:
        for lookup, index in _indices(path, operation, operands).items():
            if lookup in chosen:
                operands = _with_index(lookup, operation, operands, moved(lookup, index))
        return unchanged(operation, operands), {}

    return interpret(Handler(has_lookup, handle), jaxpr, arguments)[0]


def _indices(path: Path, operation: Operation, operands: list[Any]) -> dict[Lookup, Array]:
    """The known indices of each lookup of the operation, as signed integers."""
    if size := operation.wrapped_size:
        found = {Lookup(path, 0, size, is_wrap=True): operands[0]}
    else:
        shape = operation.operands[0].shape
        found = {
            Lookup(path, axis, shape[axis], False, operation.is_write): operation.index_of(
                operands, axis
            )
            for axis in operation.indexed_axes
        }
    return {
        own: jnp.asarray(index).astype(int) for own, index in found.items() if index is not None
    }


def _with_index(lookup: Lookup, operation: Operation, operands: list[Any], index: Array) -> list:
    if lookup.is_wrap:
        return [index.astype(operation.operands[0].dtype), *operands[1:]]
    array, *others = operation.with_index(operands, lookup.axis, index)
    # An axis with a single entry gains one that differs.
    if (
        lookup.size == 1
        and not lookup.is_write
        and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    ):
        array = jnp.concatenate(
            [array, (array / 2 + (array == 0)).astype(array.dtype)], lookup.axis
        )
    return [array, *others]
