"""The points of an observed site as ArviZ's LOO needs them: none masked, and none constant.

ArviZ pairs `log_likelihood`, `observed_data` and the replicas by their dimensions, so all of them
leave out the same points. Those that are left lie along `{site}_unmasked`, which is labelled with
their flat places among all the points.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..flow.arrays import evenly

# LOO fits its tail to the lowest 5% of a point's values, which are then 12 of so many draws.
_SAMPLED_DRAWS, _TIES = 256, 4
_LEAST_NOISE = 1e-12  # of a value or of 1; ArviZ takes exponentials of the differences


def without_masked(values: Any, mask: np.ndarray | None) -> Any:
    """A site's log likelihood, of shape (chains, draws, *points), without its masked points."""
    if mask is None:
        return values
    chains, draws, *shape = values.shape
    flat = values.data.reshape(chains, draws, -1)
    is_masked = ~np.broadcast_to(mask, shape).ravel()
    # The mask is that of one draw, and may depend on a latent.
    is_masked[is_masked] = ~flat[..., is_masked].any((0, 1))
    if is_masked.all() or not is_masked.any():
        return values
    places, attrs = np.flatnonzero(~is_masked), {"shape_with_masked": ",".join(map(str, shape))}
    return _at(places, f"{values.name}_unmasked", values, 2, len(shape)).assign_attrs(attrs)


def at_scored_points(dataset: Any, log_likelihood: Any) -> Any:
    """Observations or their replicas, without the points that `log_likelihood` leaves out."""
    scored = {
        name: own
        for name, own in log_likelihood.data_vars.items()
        if "shape_with_masked" in own.attrs and name in dataset.data_vars
    }
    variables = dict(dataset.data_vars)
    for name, own in scored.items():
        shape = tuple(map(int, own.attrs["shape_with_masked"].split(",")))
        values, dim = variables[name], own.dims[2]
        first = 2 if "draw" in values.dims else 0
        if dim not in values.dims and values.shape[first:][: len(shape)] == shape:
            variables[name] = _at(own[dim].values, dim, values, first, len(shape))
    return type(dataset)(variables, attrs=dataset.attrs) if scored else dataset


def without_ties(values: Any) -> Any:
    """A site's log likelihood in which no point has many draws tied at its lowest value.

    ArviZ cannot fit a tail to those. They come of a point that no latent bears on, or too slightly
    for the floats to show. Such a point is dithered by one rounding error, in float64.
    """
    flat = values.data.reshape(values.shape[0] * values.shape[1], -1)
    sample = flat[evenly(min(_SAMPLED_DRAWS, len(flat)), len(flat))]
    lowest = sample.min(0)
    is_tied = ((sample == lowest).sum(0) >= _TIES) & np.isfinite(lowest)
    if not is_tied.any():
        return values
    size = np.abs(lowest[is_tied])
    widths = np.maximum(np.spacing(size), _LEAST_NOISE * np.maximum(size, 1))
    dithered = flat.astype(float)
    dithered[:, is_tied] -= widths * np.random.default_rng(0).random((len(flat), 1))
    return values.copy(data=dithered.reshape(values.shape))


def _at(places: np.ndarray, dim: str, values: Any, first: int, count: int) -> Any:
    """With `count` axes from the `first` made into one, `dim`, and only those `places` on it."""
    before, after = slice(first), slice(first + count, None)
    flat = values.data.reshape(*values.shape[before], -1, *values.shape[after])
    others = *values.dims[before], *values.dims[after]
    coords = {dim: places} | {own: values[own].values for own in others}
    dims = *values.dims[before], dim, *values.dims[after]
    return type(values)(flat.take(places, first), coords, dims, values.name, values.attrs)
