"""The group `constant_data`: the model's array arguments, as far as they are small."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.arguments import to_numpy
from ..model.sites import Layout
from .inference_data import Labels, dimension_names

MAX_VALUES = 1_000_000  # over all arrays, which keeps the group to a few megabytes
_NARROWING = 1e-6  # the relative change from rounding data to float32


class Constants(NamedTuple):
    arrays: dict[str, np.ndarray]  # in a stack, with the data sets along the first axis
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
        """A first axis as long as the observations' takes its name from theirs."""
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
        """Without what `observed` holds. `fitted` marks the data sets of a stack that count."""
        chosen = slice(None) if fitted is None else fitted
        data = [own[chosen] for own in observed.values() if own.ndim]
        kept = {
            name: array
            for name, array in self.arrays.items()
            if not any(_are_same(array[chosen], own) for own in data)
        }
        return self.labels.dataset(kept, () if fitted is None else fitted.shape)


def _smallest(arguments: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """As many as fit, in the order of the arguments. A large one is never copied."""
    sizes = {name: math.prod(_shape(own)) for name, own in arguments.items()}
    arrays, room = {}, MAX_VALUES
    for name in sorted(sizes, key=sizes.__getitem__):
        if sizes[name] <= room and (array := to_numpy(arguments[name])) is not None:
            arrays[name], room = array, room - array.size
    return {name: arrays[name] for name in arguments if name in arrays}


def _shape(value: Any) -> tuple[int, ...]:
    if type(value) is list:
        return len(value), *_shape(value[0])
    return getattr(value, "shape", ())


def _axes(
    name: str, shape: tuple[int, ...], rows: set[str], coords: Mapping[str, np.ndarray]
) -> tuple[str | None, ...]:
    """An axis must not take the default name, and so the labels, of a site of the same name."""
    places = range(len(shape))
    axes = [f"{name}_axis_{i}" if f"{name}_dim_{i}" in coords else None for i in places]
    matches = [dim for dim in rows if (len(coords[dim]),) == shape[:1]]
    return (*matches, *axes[1:]) if len(matches) == 1 else tuple(axes)


def _are_same(array: np.ndarray, data: np.ndarray) -> bool:
    tolerance = _NARROWING * (array.dtype != data.dtype)
    return array.shape == data.shape and np.allclose(array, data, tolerance, 0, equal_nan=True)
