"""The group `constant_data`: the model's array arguments, as far as they are small."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.arguments import to_numpy
from ..model.data import is_frame, is_labelled
from ..model.sites import Layout
from .labels import Labels, dimension_names

MAX_VALUES = 1_000_000  # over all arrays, which keeps the group to a few megabytes
_NARROWING = 1e-6  # the relative change from rounding data to float32


class Constants(NamedTuple):
    """A model's array arguments, with their labels."""

    arrays: dict[str, np.ndarray]  # in a batch, with the data sets along the first axis
    labels: Labels

    @classmethod
    def of(
        cls,
        arguments: Mapping[str, Any],
        sites: Labels,
        layout: Layout,
        coords: Mapping[str, Any],
        dims: Mapping[str, Sequence[str]],
    ) -> Constants:
        """The smallest arguments. A first axis as long as the observations' takes their name."""
        arrays, stacked = _smallest(arguments), len(sites.leading) - 2
        shapes = {name: array.shape[stacked:] for name, array in arrays.items()}
        rows = {dim for name in layout.observed for dim in sites.dims.get(name, ())[:1]}
        dims = {name: dims[name] for name in dims.keys() - layout.axes.keys()}
        axes = {name: _axes(name, shape, rows, sites.coords) for name, shape in shapes.items()}
        named = {*sites.leading, *(dim for own in dims.values() for dim in dimension_names(own))}
        known = {dim: coords[dim] for dim in named & coords.keys()}
        known |= {dim: sites.coords[dim] for dim in rows}
        return cls(arrays, Labels.of(axes, shapes, known, dims, sites.leading))

    def dataset(self, observed: Mapping[str, np.ndarray], fitted: np.ndarray | None = None) -> Any:
        """The group, without what `observed` holds. `fitted` marks the data sets that count."""
        chosen = slice(None) if fitted is None else fitted
        data = [own[chosen] for own in observed.values() if own.ndim]
        kept = {
            name: array
            for name, array in self.arrays.items()
            if not any(_are_same(array[chosen], own) for own in data)
        }
        return self.labels.dataset(kept, () if fitted is None else fitted.shape)


def _smallest(arguments: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """As many arguments as fit, in their order. A large one is never copied."""
    sizes = {name: math.prod(_shape(own)) for name, own in arguments.items()}
    arrays, room = {}, MAX_VALUES
    for name in sorted(sizes, key=sizes.__getitem__):
        if sizes[name] <= room and (array := _stored(arguments[name])) is not None:
            arrays[name], room = array, room - array.size
    return {name: arrays[name] for name in arguments if name in arrays}


def _stored(value: Any) -> np.ndarray | None:
    """Numbers as they are, and a column of categories or of text as text."""
    if (numbers := to_numpy(value)) is not None or not is_labelled(value) or is_frame(value):
        return numbers
    items = np.asarray(value.to_numpy(), object)
    is_text = np.array([isinstance(own, str) for own in items.flat]).reshape(items.shape)
    return np.where(is_text, items, "").astype(str) if is_text.any() else None


def _shape(value: Any) -> tuple[int, ...]:
    if type(value) is list:
        return len(value), *_shape(value[0])
    return getattr(value, "shape", ())


def _axes(
    name: str, shape: tuple[int, ...], rows: set[str], coords: Mapping[str, np.ndarray]
) -> tuple[str | None, ...]:
    """The names of an argument's axes.

    An axis must not take the default name, and so the labels, of a site of the same name.
    """
    places = range(len(shape))
    axes = [f"{name}_axis_{i}" if f"{name}_dim_{i}" in coords else None for i in places]
    matches = [dim for dim in rows if (len(coords[dim]),) == shape[:1]]
    return (*matches, *axes[1:]) if len(matches) == 1 else tuple(axes)


def _are_same(array: np.ndarray, data: np.ndarray) -> bool:
    tolerance = _NARROWING * (array.dtype != data.dtype)
    is_alike = array.shape == data.shape and array.dtype.kind != "U"
    return is_alike and np.allclose(array, data, tolerance, 0, equal_nan=True)
