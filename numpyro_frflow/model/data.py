"""A model's arguments: their leaves, their values as arrays, and copies of them."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

Arguments = tuple[tuple, dict[str, Any]]


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """The same structure with `function` of each leaf.

    Unlike `jax.tree.map`, this keeps the order of dicts and sees a list of numbers whole.
    """
    if type(value) is dict:
        return {name: map_leaves(function, item) for name, item in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map_leaves(function, item) for item in value)
    if type(value) is tuple or (type(value) is list and not _holds_numbers(value)):
        return type(value)(map_leaves(function, item) for item in value)
    return function(value)


def leaves(value: Any) -> list[Any]:
    """The leaves of arguments, in the order of `map_leaves`."""
    found: list[Any] = []
    map_leaves(found.append, value)
    return found


def with_leaves(value: Any, replacements: Iterable[Any]) -> Any:
    """The same structure with other leaves."""
    remaining = iter(replacements)
    return map_leaves(lambda _: next(remaining), value)


def is_labelled(value: Any) -> bool:
    """Whether it is a series or a frame of pandas, polars or xarray."""
    libraries = {cls.__module__.partition(".")[0] for cls in type(value).__mro__}
    is_array = hasattr(type(value), "to_numpy") and hasattr(type(value), "equals")
    return is_array and bool(libraries & {"pandas", "polars", "xarray"})


def is_frame(value: Any) -> bool:
    """Whether it is a table with named columns."""
    return is_labelled(value) and hasattr(type(value), "columns")


def as_array(value: Any) -> np.ndarray | None:
    """The numbers in an array, list, series or frame, with NaN for what is missing; else None.

    A frame gives the matrix of its numeric columns.
    """
    if is_frame(value):
        columns = [a for name in value.columns if (a := as_array(value[name])) is not None]
        return np.column_stack(columns) if columns else None
    if is_labelled(value):
        value = value.to_numpy()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, np.ndarray) and value.dtype == object:  # nullable, decimal or text
        items = [None if type(item).__name__ == "NAType" else item for item in value.flat]
        flat = as_array(items)
        return None if flat is None or flat.ndim > 1 else flat.reshape(value.shape)
    if type(value) is list and _holds_numbers(value):
        array = np.asarray(value)
        return array.astype(float) if array.dtype == object else array
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return np.asarray(value) if is_numeric else None


def snapshot(value: Any) -> Any:
    """A copy that later changes to `value` do not reach, as far as its leaves can be copied."""

    def duplicate(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or type(leaf) is object:  # immutable, or a sentinel
            return leaf
        if type(leaf) is list:
            return [duplicate(row) for row in leaf] if type(leaf[0]) is list else list(leaf)
        try:
            return copy.deepcopy(leaf)
        except Exception:  # such as an open file
            return leaf

    return map_leaves(duplicate, value)


def watch(value: Any, saved: Any) -> Callable[[], bool]:
    """A function that says if `value` has changed, and restores its dicts, lists and arrays."""
    contents = list(zip(leaves(value), leaves(saved), strict=True))
    containers = [(container, container.copy()) for container in _containers(value)]

    def undo_changes() -> bool:
        changed = [pair for pair in contents if _differ(*pair)]
        changed += [pair for pair in containers if _identities(pair[0]) != _identities(pair[1])]
        for now, before in changed:
            if isinstance(now, dict):
                now.clear()
                now.update(before)
            elif isinstance(now, list):
                now[:] = before
            elif isinstance(now, np.ndarray):
                now[...] = before
        return bool(changed)

    return undo_changes


def _containers(value: Any) -> Iterator[dict | list]:
    if type(value) is dict or (type(value) is list and not _holds_numbers(value)):
        yield value
    elif not isinstance(value, tuple):
        return
    for item in value.values() if type(value) is dict else value:
        yield from _containers(item)


def _identities(container: dict | list) -> list[int]:
    return list(map(id, container.values() if isinstance(container, dict) else container))


def _differ(leaf: Any, saved: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":
        return not (np.array_equal(leaf, saved) or np.array_equal(leaf, saved, equal_nan=True))
    if is_labelled(leaf):
        return not leaf.equals(saved)
    return type(leaf) is list and leaf != saved


def _holds_numbers(items: list[Any]) -> bool:
    """Whether a list is a rectangular array of numbers, perhaps with gaps."""
    if items and all(type(item) is list for item in items):
        return len({len(item) for item in items}) == 1 and all(map(_holds_numbers, items))
    kinds = set(map(type, items)) - {type(None)}
    return bool(kinds) and all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds)


def is_distributed(array: Any) -> bool:
    """Whether it is a JAX array of which this process holds only a part."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return False
    return not (array.is_fully_addressable or array.is_fully_replicated)
