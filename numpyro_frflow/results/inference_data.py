"""Draws as ArviZ's `InferenceData`, or as the `DataTree` that succeeds it in ArviZ 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..arviz_routines import is_arviz_1
from ..compile.constrain import SiteValues
from ..flow.arrays import spaced_rows
from ..verdict.diagnostics import Diagnostics
from ..version import VERSION
from .labels import Labels
from .masked import at_scored_points, without_masked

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
    if len(leading) == 2:  # in a batch, each data set has masks of its own
        masks = {labels.variables[site]: outputs.masks.get(site) for site in outputs.log_likelihood}
        dataset = without_masked(dataset, masks)
    return dataset.assign({name: without_ties(own) for name, own in dataset.data_vars.items()})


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


def without_ties(values: Any) -> Any:
    """A site's log likelihood in which no point has many draws tied among its lowest values.

    ArviZ cannot fit a tail to those. They come of a point that no latent bears on, or too slightly
    for the floats to show. Such a point is dithered by one rounding error, in float64.
    """
    flat = values.data.reshape(values.shape[0] * values.shape[1], -1)
    sample = spaced_rows(flat, _SAMPLED_DRAWS)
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
