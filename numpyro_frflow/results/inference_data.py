"""Draws as ArviZ's `InferenceData`, or as the `DataTree` that succeeds it in ArviZ 1.

ArviZ pairs `log_likelihood`, `observed_data` and the replicas by their dimensions, so all of them
leave out the same masked points. Those that are left lie along `{site}_unmasked`, which is labelled
with their flat places among all the points.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..arviz_routines import is_arviz_1
from ..compile.constrain import SiteValues
from ..flow.arrays import evenly
from ..verdict.diagnostics import Diagnostics
from ..version import VERSION
from .labels import Labels

FIGURES = (
    "reliable",
    "message",
    "converged",
    "pareto_k",
    "elbo",
    "log_evidence",
    "log_evidence_se",
    "correction",
    "num_components",
    "num_gradient_evals",
    "num_density_evals",
    "note",
    "error_bound",
)
_OF_OBSERVATIONS = "observed_data", "posterior_predictive", "prior_predictive"
_GIVEN = (
    "The log likelihood given the drawn values of the discrete latent {}. "
    "If few points inform each of those values, LOO and WAIC flatter the model."
)

# LOO fits its tail to the lowest 5% of a point's values, which are then 12 of so many draws.
_TAIL, _SAMPLED_DRAWS, _TIES = 0.05, 256, 4
_LEAST_NOISE = 1e-12  # of a value or of 1; ArviZ takes exponentials of the differences


def figures(diagnostics: Diagnostics) -> dict[str, Any]:
    """The diagnostics as attributes, with integers for booleans, which netCDF lacks."""
    values = {name: getattr(diagnostics, name) for name in FIGURES}
    return {name: int(v) if isinstance(v, bool) else v for name, v in values.items()}


def origin(seconds: float) -> dict[str, Any]:
    """What made a result just now, and in how long, under ArviZ's names."""
    return {
        "inference_library_version": VERSION,
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "sampling_time": seconds,
    }


def verdicts(diagnostics: Sequence[Diagnostics], labels: Labels) -> Any:
    """The figures of many fits, along `dataset`."""
    rows = [figures(each) for each in diagnostics]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return labels.for_statistics().dataset(columns, (len(rows),))


def groups(
    labels: Labels, outputs: SiteValues, stats: Mapping[str, np.ndarray], leading: tuple[int, ...]
) -> dict[str, Any]:
    """The groups of a result, by name.

    `leading` is (chains, draws), and then the number of data sets if there are many.
    """
    scores = log_likelihood(labels, outputs, leading)
    return {
        "posterior": labels.dataset(outputs.posterior, leading),
        "log_likelihood": scores,
        "observed_data": at_scored_points(labels.dataset(outputs.observed, leading[2:]), scores),
        "sample_stats": labels.for_statistics().dataset(stats, leading),
    }


def log_likelihood(labels: Labels, outputs: SiteValues, leading: tuple[int, ...]) -> Any:
    """The group of that name."""
    dataset = labels.dataset(outputs.log_likelihood, leading, pointwise=True)
    for site, latents in outputs.conditions.items():
        if site in outputs.log_likelihood:
            given = ", ".join(latents)
            attrs = {"conditional_on": given, "description": _GIVEN.format(given)}
            dataset[labels.variables[site]].attrs |= attrs
    for site in outputs.log_likelihood:
        values = dataset[name := labels.variables[site]]
        # In a batch, each data set has masks of its own.
        own = without_ties(
            without_masked(values, outputs.masks.get(site) if len(leading) == 2 else None)
        )
        if own is not values:
            dataset[name] = own
    return dataset


def assemble(datasets: Mapping[str, Any]) -> Any:
    """The groups that are not empty, in the container of this ArviZ."""
    filled = {name: dataset for name, dataset in datasets.items() if dataset.data_vars}
    if is_arviz_1():
        import xarray

        return xarray.DataTree.from_dict(filled)
    import arviz

    return arviz.InferenceData(**filled)


def add_group(result: Any, name: str, dataset: Any) -> None:
    """Put the group in the result, in place of any of that name. An empty one is left out.

    Observations keep the log likelihood's points.
    """
    if not dataset.data_vars:
        if name in _datasets(result):
            result.__delitem__(name) if is_arviz_1() else delattr(result, name)
        return
    datasets = _datasets(result) | {name: dataset}
    changed = {name: dataset}
    if "log_likelihood" in datasets:
        for own in filter(datasets.__contains__, _OF_OBSERVATIONS):
            scored = at_scored_points(datasets[own], datasets["log_likelihood"])
            changed |= {} if scored is datasets[own] else {own: scored}
    if is_arviz_1():
        for own, contents in changed.items():
            result[own] = contents
    else:
        result.extend(type(result)(**changed), join="right")


def thinned(result: Any, places: np.ndarray, length: int) -> Any:
    """A new result, in which each group with chains of that `length` has only those draws."""
    datasets = _datasets(result)
    whole = {name: own for name, own in datasets.items() if own.sizes.get("draw") == length}
    return assemble(datasets | {name: own.isel(draw=places) for name, own in whole.items()})


def _datasets(result: Any) -> dict[str, Any]:
    if is_arviz_1():
        return {name: node.to_dataset() for name, node in result.children.items()}
    return dict(result.items())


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
    """A site's log likelihood in which no point has many draws tied among its lowest values.

    ArviZ cannot fit a tail to those. They come of a point that no latent bears on, or too slightly
    for the floats to show. Such a point is dithered by one rounding error, in float64.
    """
    flat = values.data.reshape(values.shape[0] * values.shape[1], -1)
    sample = flat[evenly(min(_SAMPLED_DRAWS, len(flat)), len(flat))]
    rank = int(_TAIL * len(sample))  # a few draws may lie a step below the tied ones
    lowest, cutoff = sample.min(0), np.partition(sample, rank, axis=0)[rank]
    ties = np.maximum((sample == lowest).sum(0), (sample == cutoff).sum(0))
    is_tied = (ties >= _TIES) & np.isfinite(lowest)
    if not is_tied.any():
        return values
    size = np.abs(lowest[is_tied])
    widths = np.maximum(np.spacing(size), _LEAST_NOISE * np.maximum(size, 1))
    dithered = flat.astype(float)
    dithered[:, is_tied] -= widths * np.random.default_rng(0).random((len(flat), 1))
    return values.copy(data=dithered.reshape(values.shape))


def _at(places: np.ndarray, dim: str, values: Any, first: int, count: int) -> Any:
    """The values at those `places` of `count` axes from the `first`, along one axis `dim`."""
    before, after = slice(first), slice(first + count, None)
    flat = values.data.reshape(*values.shape[before], -1, *values.shape[after])
    others = *values.dims[before], *values.dims[after]
    coords = {dim: places} | {own: values[own].values for own in others}
    dims = *values.dims[before], dim, *values.dims[after]
    return type(values)(flat.take(places, first), coords, dims, values.name, values.attrs)
