"""Draws as ArviZ's `InferenceData`, or as the `DataTree` that succeeds it in ArviZ 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..compile.constrain import SiteValues
from ..importance.psis import is_arviz_1
from ..verdict.diagnostics import Diagnostics
from ..version import VERSION
from .labels import Labels
from .loo_points import at_scored_points, without_masked, without_ties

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


def figures(diagnostics: Diagnostics) -> dict[str, Any]:
    """netCDF has no booleans."""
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
    """The figures of a stack of fits, along `dataset`."""
    rows = [figures(each) for each in diagnostics]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return labels.for_statistics().dataset(columns, (len(rows),))


def groups(
    labels: Labels, outputs: SiteValues, stats: Mapping[str, np.ndarray], leading: tuple[int, ...]
) -> dict[str, Any]:
    """`leading` is (chains, draws), and then the number of data sets if there is a stack."""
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
        # In a stack, each data set has masks of its own.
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
    """In place, replacing any group of that name. An empty one is left out.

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
