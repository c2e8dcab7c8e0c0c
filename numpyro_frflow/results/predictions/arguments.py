"""The fitted arguments beside new ones: what has changed, and mixtures of the two.

Nothing says which argument holds the rows and which the number of groups. So they go by their
lengths, where an integer counts as a length too.
"""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ...model.arguments import named_parts, signature_of
from ...model.binding import Binding
from ...model.data import Arguments, as_array, is_distributed, is_labelled, leaves

Shapes = Mapping[tuple[int, ...], tuple[int, ...]]  # of the observations, in the fit and now

_NARROWING = float(np.finfo(np.float32).eps)


class Pair(NamedTuple):
    """A part of an argument in the fit, and the one of its name now."""

    old: np.ndarray
    new: np.ndarray

    @property
    def has_changed(self) -> bool:
        """Whether they differ in the entries that both have."""
        if self.old.ndim != self.new.ndim:
            return True
        common: Any = (*map(slice, map(min, self.old.shape, self.new.shape)), ...)
        old, new = self.old[common], self.new[common]
        if old.dtype.kind in "biuf" and new.dtype.kind in "biuf":  # one may be in float32
            return not np.allclose(
                old, new, _NARROWING * (old.dtype != new.dtype), 0, equal_nan=True
            )
        return not pd.Index(old.ravel()).equals(pd.Index(new.ravel()))


def pairs_of(fitted: Binding, new: Binding) -> list[Pair]:
    """The arrays, numbers and strings that both runs are given."""
    old_parts, new_parts = (
        named_parts(Binding(own.model, _with_defaults(own.model, own.data)))
        for own in (fitted, new)
    )
    both = ((old, new_parts.get(name)) for name, old in old_parts.items())
    return [Pair(*map(np.asarray, own)) for own in both if all(map(_is_comparable, own))]


def with_fitted_rows(fitted: Binding, new: Binding, shapes: Shapes) -> Arguments:
    """The fitted arguments, but for those that have grown and do not lie along the rows."""
    rows = {length for shape in shapes for length in shape}

    def choose(old: Any, new: Any) -> Any:
        before, now = _lengths(old), _lengths(new)
        has_grown = len(before) == len(now) and any(map(int.__lt__, before, now))
        return new if has_grown and not rows & set(before) else old

    return _mixed(choose, fitted, new)


def joined(fitted: Binding, new: Binding, shapes: Shapes) -> Arguments:
    """The fitted arguments, followed by the new ones along each axis whose length has changed.

    So are the axes of the rows, which are the first in the `shapes`.
    """
    lengths = {old[0]: now[0] for old, now in shapes.items()}

    def join(old: Any, new: Any) -> Any:
        before, now = _lengths(old), _lengths(new)
        if len(before) != len(now):  # such as observations, which need not be given again
            new, now = None, shapes.get(before) or tuple(lengths.get(n, n) for n in before)
        more = [m if m != n or n in lengths else 0 for n, m in zip(before, now, strict=True)]
        if not any(more):
            return old
        if isinstance(old, numbers.Integral):
            return int(old) + more[0]
        if isinstance(old, pd.DataFrame | pd.Series):
            rest = old.iloc[np.zeros(now[0], int)] if new is None else new
            return pd.concat([old, rest], ignore_index=True).ffill()[_columns(old)]
        found = np.pad(np.asarray(old), [(0, own) for own in more], "edge")
        if new is not None:
            found[tuple(slice(-own, None) for own in now)] = new
        return jax.numpy.asarray(found) if isinstance(old, jax.Array) else found

    return _mixed(join, fitted, new)


def _columns(table: pd.DataFrame | pd.Series) -> Any:
    return table.columns if isinstance(table, pd.DataFrame) else slice(None)


def _lengths(value: Any) -> tuple[int, ...]:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return (int(value),)
    if is_labelled(value):
        return tuple(value.shape[:1])
    array = value if isinstance(value, jax.Array) else as_array(value)
    return () if array is None else array.shape


def _mixed(choose: Callable[[Any, Any], Any], fitted: Binding, new: Binding) -> Arguments:
    """The fitted arguments with `choose(old, new)` for each leaf, where `new` may be None."""

    def mix(old: Any, new: Any) -> Any:
        if type(old) is dict:
            own = new if type(new) is dict else {}
            return {name: mix(item, own.get(name)) for name, item in old.items()}
        if any(own is old for own in leaves(old)):
            return choose(old, new)
        is_alike = isinstance(new, tuple | list) and len(new) == len(old)
        items = map(mix, old, new if is_alike else [None] * len(old))
        return old._make(items) if hasattr(old, "_make") else type(old)(items)

    return mix(*(_with_defaults(own.model, own.data) for own in (fitted, new)))


def _with_defaults(model: Callable, data: Arguments) -> Arguments:
    """The same call in one form, with each argument by position where it may be."""
    with contextlib.suppress(TypeError):  # a decorator may take other arguments than it shows
        bound = signature_of(model).bind_partial(*data[0], **data[1])
        bound.apply_defaults()
        return bound.args, bound.kwargs
    return data


def _is_comparable(value: Any) -> bool:
    if isinstance(value, jax.Array):
        return not (
            is_distributed(value) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        )
    is_array = isinstance(value, np.ndarray) or is_labelled(value) or as_array(value) is not None
    return is_array or isinstance(value, numbers.Number | str | np.generic)
