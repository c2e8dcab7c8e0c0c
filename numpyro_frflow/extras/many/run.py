"""Fit many data sets: as one batch where that will do, and otherwise one by one."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...compile.compiled import CompiledModel
from ...compile.datasets import CompiledDatasets, Datasets
from ...compile.explain import check_observations
from ...compile.indices import bad_indices_of_fit
from ...compile.precision import check_integers
from ...compile.traced import with_given_starts
from ...errors import ModelError, refuse_tracers
from ...fit.context import Context, Fit
from ...fit.history import Event, History, Listener
from ...flow.arrays import Array, concatenate, evenly, generator
from ...inference import check_request, check_without_gradient, finish_compiling
from ...model.arguments import named_arrays
from ...model.binding import Binding
from ...model.data import Arguments
from ...model.params import check_names, with_params
from ...results import report
from ...results.inference_data import origin
from ...results.progress import progress
from ...settings import Settings
from ...solving import Job, solve
from ...threads import numerics
from ...verdict.heavy_tails import notes_on_kurtosis
from .batch import Targets, finish_together, fit_together
from .report import Part, gather, result_of_many, warn_if_any_unreliable

_KEPT_DRAWS = 8  # of each data set, at which the rounding of the data is checked


def infer_many(model: Callable, settings: Settings, key: Array, data: Arguments) -> Any:
    """The ArviZ result for the data sets that lie along the first axis of every array."""
    refuse_tracers((key, data))
    settings.refuse_long_fits("run_many, whose data sets are fitted together")
    options, rng, began = settings.options, generator(key), time.perf_counter()

    # Trace
    params, is_tolerant = settings.fixed_params, settings.on_error == "flag"
    datasets = Datasets(with_params(model, params), data, rng, settings.init_strategy, is_tolerant)
    check_integers(datasets.traced.outputs, Binding(model, data))
    check_names(params, datasets.traced.layout.params)
    labels = settings.labels(datasets.traced, "dataset")
    num_draws = options.num_samples * datasets.size
    arguments = named_arrays(model, data, with_frames=False)
    constants = settings.constants(arguments, datasets.traced.layout, labels)
    for index, found in sorted(bad_indices_of_fit(datasets.traced, datasets).items()):
        with datasets.refusals.noting(index):
            raise ModelError(str(found))
    compiled = _compile_datasets(datasets, settings)
    compiled.placement.check_same_key(key)
    report.warn_of_omissions(datasets.traced, params, num_draws)

    # Fit, correct and judge
    with progress(settings.progress_bar) as show:
        constrain = finish_compiling(compiled, settings, datasets.size)
        job = Job(compiled, constrain, options, rng, labels, settings.tuning)
        with numerics(compiled.dim, compiled.calls_lapack):
            parts = _shown(_solve_all(job, datasets), datasets.size, show)
            solutions = gather(parts, datasets.size, datasets.refusals)

    # Report
    made = origin(time.perf_counter() - began)
    result = result_of_many(solutions, labels, constants, options, made)
    warn_if_any_unreliable(solutions.verdicts)
    return result


def _solve_all(job: Job, datasets: Datasets) -> Iterator[Part]:
    """The solutions, each of a batch or of one data set. A refused data set has none."""
    compiled, constrain, options, rng, *_ = job
    context = Context(compiled.target(), options, rng, History(options.max_steps), job.tuning)
    targets = Targets(context.target, compiled.potential, datasets.size)
    dataset_indices = _without_bare_nan(datasets, compiled)

    def alone(index: int, warm: Fit | None) -> list[Part]:
        with datasets.refusals.noting(index):
            return [Part.of_one(index, solve(job, index, warm, targets.counter(index)))]
        return []

    # Fit. Those that fail go first, so that bad data are refused before most of the work is done.
    fits = fit_together(context, targets, dataset_indices)
    failed = np.setdiff1d(dataset_indices, [] if fits is None else fits.dataset_indices)
    for index in failed.tolist():
        yield from alone(index, None)
    if fits is None:
        return

    # Correct and judge
    is_done, drawn = np.zeros(datasets.size, bool), []
    for own, points, log_densities, verdicts in finish_together(context, targets, fits):
        compiled.check(int(own[-1]), points[-1])
        drawn.append((own, points[:, evenly(_KEPT_DRAWS, points.shape[1])]))
        values, is_suspect = constrain.of_many(own, points, rng)
        notes = notes_on_kurtosis(options.shown(values.posterior), len(own), job.tuning.heavy_tails)
        verdicts = [
            replace(verdict, note=note, backend=str(compiled.backend))
            for verdict, note in zip(verdicts, notes, strict=True)
        ]
        is_done[own] = ~is_suspect  # a second part for a data set replaces the first
        yield Part(
            own,
            verdicts,
            values,
            {"diverging": np.zeros(log_densities.shape, bool), "lp": log_densities},
        )
    if drawn:
        compiled.check_rounding(*concatenate(drawn))
    for place in np.flatnonzero(~is_done[fits.dataset_indices]).tolist():
        yield from alone(int(fits.dataset_indices[place]), fits.fit(place))


def _shown(parts: Iterator[Part], size: int, show: Listener) -> Iterator[Part]:
    done: set[int] = set()
    for part in parts:
        done.update(part.dataset_indices)
        show(Event(f"{len(done)} of {size} data sets", ()))
        yield part


def _compile_datasets(datasets: Datasets, settings: Settings) -> CompiledModel:
    """The compiled model. Raises `ValueError` for too large a request."""
    options, traced = settings.options, datasets.traced
    check_request(options, traced, datasets.size)
    traced = with_given_starts(traced, settings.given_starts)
    compiled = CompiledDatasets(
        datasets, traced, settings.placement, options.estimator, settings.backend
    )
    check_without_gradient(compiled, options)
    return compiled


def _without_bare_nan(datasets: Datasets, compiled: CompiledModel) -> np.ndarray:
    """The data sets that are left once those with NaN that no mask hides have been refused."""
    suspects = np.setdiff1d(datasets.with_nan, list(datasets.refusals.causes))
    if len(suspects):  # the check traces the model again, and a finite potential spares it
        potentials = compiled.potential(suspects, np.zeros((len(suspects), compiled.dim)), 0).value
        for index in suspects[~np.isfinite(potentials)].tolist():
            with datasets.refusals.noting(index):
                check_observations(compiled.data_set(index))
    return np.setdiff1d(np.arange(datasets.size), list(datasets.refusals.causes))
