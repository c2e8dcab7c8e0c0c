"""A model's arguments by name."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from numpyro.primitives import Messenger

from .binding import Binding
from .data import Arguments, as_array, is_distributed, is_frame, is_labelled, leaves

_MAX_PARTS = 100  # of one argument; nobody looks through more variables than that


def named_arrays(model: Callable, data: Arguments, with_frames: bool = True) -> dict[str, Any]:
    """The arguments that hold numbers along an axis. A part has a name such as `table.age`."""
    found: dict[str, Any] = {}
    for name, value in _named(model, data):
        parts = dict(itertools.islice(_parts(name, value, with_frames), _MAX_PARTS + 1))
        found |= parts if len(parts) <= _MAX_PARTS else {}
    return {name: own for name, own in found.items() if _has_an_axis(own)}


def named_numbers(
    binding: Binding, copy: bool = True, with_scalars: bool = False
) -> dict[str, np.ndarray]:
    """The numbers in each of the `named_parts`, or a categorical's codes."""
    found = {}
    for name, part in named_parts(binding).items():
        part = getattr(getattr(part, "cat", part), "codes", part)
        if _has_an_axis(part):
            found[name] = to_numpy(part, copy)
        elif with_scalars and _is_a_number(part):
            found[name] = np.asarray(part, float)
    return {name: own for name, own in found.items() if own is not None}


def named_parts(binding: Binding) -> dict[str, Any]:
    """Each part of each argument, with those that `functools.partial` has bound.

    The fields of a record are parts too.
    """
    model: Any = binding.model
    named = list(_named(model, binding.data))
    while model is not None:
        if isinstance(model, functools.partial):
            named += _named(model.func, (model.args, model.keywords))
        wrapped = (getattr(model, name, None) for name in ("__wrapped__", "fn", "func"))
        model = next(filter(callable, wrapped), None)
    found: dict[str, Any] = {}
    for name, value in named:
        is_record = dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace)
        contents = getattr(value, "__dict__", {}) if is_record else value
        found.update(_parts(name, contents, True))
    return found


def to_numpy(value: Any, copy: bool = True) -> np.ndarray | None:
    """The array in a type that netCDF has, or None if it is no block of real numbers after all."""
    try:
        array = as_array(np.asarray(value) if isinstance(value, jax.Array) else value)
    except ValueError:  # a ragged list
        return None
    if array is None or array.dtype.kind == "c":
        return None
    return array.astype(np.float32 if array.dtype == np.float16 else array.dtype, copy=copy)


def signature_of(model: Callable) -> inspect.Signature:
    """That of the model within any handlers, or one that takes anything if it has none."""
    while isinstance(model, Messenger):
        model = model.fn
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return inspect.signature(lambda *args, **kwargs: None)


def _named(model: Callable, data: Arguments) -> Iterator[tuple[str, Any]]:
    (args, kwargs), slots = data, signature_of(model).parameters.values()
    names = [s.name for s in slots if s.kind in (s.POSITIONAL_ONLY, s.POSITIONAL_OR_KEYWORD)]
    names += [f"arg_{place}" for place in range(len(names), len(args))]
    yield from zip(names, args, strict=False)
    yield from kwargs.items()


def _parts(name: str, value: Any, with_frames: bool) -> Iterator[tuple[str, Any]]:
    if is_frame(value):
        items: Any = ((column, value[column]) for column in value.columns if with_frames)
    elif isinstance(value, dict):
        items = value.items()
    elif isinstance(value, tuple | list) and not any(own is value for own in leaves(value)):
        items = zip(getattr(value, "_fields", range(len(value))), value, strict=True)
    else:
        yield name, value
        return
    for key, item in items:
        # Columns that share a name come as a frame again.
        yield from _parts(f"{name}.{key}", item, with_frames and not is_frame(value))


def _has_an_axis(value: Any) -> bool:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return False
    is_array = (
        type(value) is list or isinstance(value, np.ndarray | jax.Array) or is_labelled(value)
    )
    return is_array and not is_distributed(value) and len(getattr(value, "shape", (1,))) > 0


def _is_a_number(value: Any) -> bool:
    is_scalar = isinstance(value, np.generic | np.ndarray | jax.Array) and not value.shape
    return isinstance(value, int | float) or (
        is_scalar and getattr(value.dtype, "kind", "") in [*"biuf"]
    )
