"""A list, series, frame or NumPy array that can meet JAX, and keeps its meaning until it does.

To JAX an adapter is an array. Whatever the model does to it is done to the user's own object, so
labels, `.std()`, `in` and 64-bit arithmetic stay what they were. The array steps in only for what
that object cannot do, such as being multiplied by a latent.
"""

from __future__ import annotations

import contextlib
import numbers
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compile.numpyro_internals import constructing_by
from ..errors import ModelError
from .data import as_array, is_frame, is_labelled, leaves, map_leaves

_READ_BY_JAX = {"shape", "ndim", "size", "dtype"}
_MUTATORS = {"append", "extend", "insert", "pop", "remove", "reverse", "clear", "update"}
_ARITHMETIC = "add sub mul matmul truediv floordiv mod pow and or xor"


class Adapter(np.ndarray):
    """An array to JAX, and the original to everyone else."""

    _original: Any = None  # None in the views that NumPy makes
    _arrays_first = False  # `2 * list` doubles each number, and `series.at` is JAX's

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """The original's class, so that `isinstance` answers as it would for that."""
        return type(_own(self))

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or name in _READ_BY_JAX:
            return super().__getattribute__(name)
        return _attribute(self, name)

    def __getattr__(self, name: str) -> Any:
        """The original's private attribute, which pandas asks of what it takes for its own."""
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_own(self), name)

    def __getitem__(self, index: Any) -> Any:
        return _item(self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if not isinstance(_own(self), np.ndarray):
            raise _changed_in_place(self)
        _own(self)[map_leaves(_plain, index)] = _plain(value)

    def __iter__(self) -> Iterator[Any]:
        return (adapt(item, self._arrays_first) for item in _own(self))

    def __contains__(self, item: Any) -> bool:
        return item in _own(self)

    def __bool__(self) -> bool:
        return bool(_own(self))

    def __repr__(self) -> str:
        return repr(_own(self))

    def __str__(self) -> str:
        return str(_own(self))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _apply(self, getattr(ufunc, method), *inputs, **kwargs)

    def __array_function__(self, function: Callable, types: Any, args: Any, kwargs: Any) -> Any:
        return _apply(self, function, *args, **kwargs)


def adapt(value: Any, arrays_first: bool = False) -> Any:
    """`value` in an adapter, or as it is if it holds no array of numbers."""
    array = None if type(value) is Adapter else as_array(value)
    if array is None:
        return value
    adapter = array.view(Adapter)
    adapter._original, adapter._arrays_first = value, arrays_first
    return adapter


def distributions_get_arrays() -> contextlib.AbstractContextManager:
    """A context in which distributions get plain arrays in place of adapters.

    NumPyro's formulas are written for arrays, and must not align labels or join lists.
    """

    def construct(cls: type, args: tuple, kwargs: dict[str, Any]) -> Any:
        if not any(type(value) is Adapter for value in (*args, *kwargs.values())):
            return None
        return cls(*map(_plain, args), **{name: _plain(value) for name, value in kwargs.items()})

    return constructing_by(construct)


def _plain(value: Any) -> Any:
    return np.asarray(value) if type(value) is Adapter else value


def _own(value: Any) -> Any:
    has_original = type(value) is Adapter and value._original is not None
    return value._original if has_original else _plain(value)


def _apply(source: Adapter, function: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """`function` of the originals if they allow it, and otherwise of their arrays."""

    def call(convert: Callable) -> Any:
        positional, named = map_leaves(convert, (args, kwargs))
        return adapt(function(*positional, **named), source._arrays_first)

    operands = leaves((args, kwargs))
    if any(isinstance(operand, jax.core.Tracer) for operand in operands):
        return call(lambda value: jnp.asarray(_plain(value)) if type(value) is Adapter else value)
    if any(isinstance(operand, jax.Array) for operand in operands):
        return call(_plain)
    try:
        return call(_own)
    except Exception as refusal:
        labelled = [own for own in map(_own, operands) if is_labelled(own)]
        if len(labelled) > 1 or any(map(_has_text, labelled)):
            raise  # arrays would pair rows by position, or leave a column out
        try:
            return call(_plain)
        except Exception:
            raise refusal from None


def _has_text(labelled: Any) -> bool:
    return is_frame(labelled) and any(as_array(labelled[n]) is None for n in labelled.columns)


def _attribute(adapter: Adapter, name: str) -> Any:
    own = _own(adapter)
    if name == "at" and (adapter._arrays_first or not hasattr(own, name)):
        return jnp.asarray(_plain(adapter)).at
    owner = adapter if hasattr(own, name) else _plain(adapter)
    found = getattr(_own(owner), name)
    if not hasattr(found, "__self__"):
        return adapt(found, adapter._arrays_first)

    def method(*args: Any, **kwargs: Any) -> Any:
        if name in _MUTATORS or kwargs.get("inplace"):
            raise _changed_in_place(adapter)
        return _apply(adapter, partial(_call_method, name), owner, *args, **kwargs)

    return method


def _call_method(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(owner, name)(*args, **kwargs)


def _item(adapter: Adapter, index: Any) -> Any:
    """The item by label if the original has labels, and by position if no label could be meant."""
    own, positions = _own(adapter), map_leaves(_plain, index)
    labels = np.asarray(own.keys() if is_labelled(own) and hasattr(own, "keys") else ())
    if labels.dtype.kind not in "iu" or isinstance(index, tuple):
        labels = np.empty(0, int)
    if any(isinstance(part, jax.core.Tracer) for part in leaves(positions)):
        if labels.size and (own.ndim > 1 or (labels != np.arange(len(labels))).any()):
            raise ModelError(
                f"The model indexes a {type(own).__name__} with a JAX value, which could be one of "
                "its labels or a position. Call .to_numpy() on it to index by position."
            )
        return jnp.asarray(_plain(adapter))[positions]
    key = map_leaves(lambda i: np.asarray(i)[()] if isinstance(i, jax.Array) else _own(i), index)
    try:
        return adapt(own[key], adapter._arrays_first)
    except Exception as refusal:
        if (np.abs(labels) < len(adapter)).any():
            raise
        try:
            return adapt(_plain(adapter)[positions], adapter._arrays_first)
        except Exception:
            raise refusal from None


def _operator(name: str, reflected: bool = False) -> Callable:
    function = getattr(operator, f"__{name}__")

    def method(adapter: Adapter, *others: Any) -> Any:
        operands = (*others, adapter) if reflected else (adapter, *others)
        if type(_own(adapter)) is list and _is_meant_elementwise(adapter, name, *others):
            operands = tuple(map(_plain, operands))
        return _apply(adapter, function, *operands)

    return method


def _is_meant_elementwise(adapter: Adapter, name: str, other: Any = None) -> bool:
    """Whether an operator that lists have too is meant as an array's.

    Adding a list from the model's own text joins the two.
    """
    if name in ("eq", "ne") and isinstance(other, numbers.Number):
        return True
    return adapter._arrays_first and type(other) is not list


def _changed_in_place(adapter: Adapter) -> ModelError:
    return ModelError(
        f"The model changes a {type(_own(adapter)).__name__} in place, and JAX cannot compute with "
        "its arguments as they are. Prepare the data before the model, and pass NumPy arrays."
    )


for _name in [*_ARITHMETIC.split(), "eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "invert"]:
    setattr(Adapter, f"__{_name}__", _operator(_name))
for _name in _ARITHMETIC.split():
    setattr(Adapter, f"__r{_name}__", _operator(_name, reflected=True))
    setattr(Adapter, f"__i{_name}__", _operator(_name))
