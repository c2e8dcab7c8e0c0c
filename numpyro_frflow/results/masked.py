"""The groups of observations, without their masked points.

ArviZ pairs `log_likelihood`, `observed_data` and the replicas by their dimensions, so all of them
leave out the same points. Those that are left lie along `{site}_unmasked`, which is labelled with
their flat places among all the points. Their own labels are further coordinates on it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_SHAPE = "shape_with_masked"  # an attribute of a log likelihood that lacks some points


class _Points(NamedTuple):
    places: np.ndarray  # flat ones
    shape: tuple[int, ...]  # of all the points


def without_masked(log_likelihood: Any, masks: Mapping[str, np.ndarray | None]) -> Any:
    """That group, of variables (chains, draws, *points), without the points that they mask."""
    kept = {}
    for name, mask in masks.items():
        if mask is None:
            continue
        values = log_likelihood[name].data
        is_masked = ~np.broadcast_to(mask, values.shape[2:])
        # The mask is that of one draw, and may depend on a latent.
        places = np.flatnonzero(is_masked)
        places = places[~values.reshape(-1, is_masked.size)[:, places].any(0)]
        if 0 < len(places) < is_masked.size:
            kept[name] = _Points(np.delete(np.arange(is_masked.size), places), is_masked.shape)
    found = _at_points(log_likelihood, kept)
    for name, points in kept.items():
        found[name].attrs[_SHAPE] = ",".join(map(str, points.shape))
    return found


def at_scored_points(dataset: Any, log_likelihood: Any) -> Any:
    """Observations or their replicas, without the points that `log_likelihood` leaves out."""
    kept = {}
    for name, scores in log_likelihood.data_vars.items():
        if _SHAPE in scores.attrs and name in dataset.data_vars:
            values, dim = dataset[name], scores.dims[2]
            shape = tuple(map(int, scores.attrs[_SHAPE].split(",")))
            if dim not in values.dims and values.shape[_point_axes(values, shape)] == shape:
                kept[name] = _Points(scores[dim].values, shape)
    return _at_points(dataset, kept)


def _point_axes(values: Any, shape: tuple[int, ...]) -> slice:
    first = 2 if "draw" in values.dims else 0
    return slice(first, first + len(shape))


def _at_points(dataset: Any, kept: Mapping[str, _Points]) -> Any:
    """The dataset with some variables at those points alone, each along one axis.

    Labels keep the name of their dimension, or take the variable's before it if another has it too.
    """
    if not kept:
        return dataset
    variables = dict(dataset.data_vars)
    uses = Counter(dim for values in variables.values() for dim in values.dims)
    for name, (places, shape) in kept.items():
        values, dim = variables[name], f"{name}_unmasked"
        axes = _point_axes(values, shape)
        before, after = values.dims[: axes.start], values.dims[axes.stop :]
        coords = {dim: places} | {own: values[own].values for own in (*before, *after)}
        for own, index in zip(values.dims[axes], np.unravel_index(places, shape), strict=True):
            coords[own if uses[own] == 1 else f"{name}_{own}"] = dim, values[own].values[index]
        flat = values.data.reshape(*values.shape[: axes.start], -1, *values.shape[axes.stop :])
        variables[name] = type(values)(
            flat.take(places, axes.start), coords, (*before, dim, *after), name, values.attrs
        )
    return type(dataset)(variables, attrs=dataset.attrs)
