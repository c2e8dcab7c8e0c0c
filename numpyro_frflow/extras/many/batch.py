"""Fit, correct and judge many data sets as one batch. Any that fails a pre-check goes alone."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...fit.context import Context, Fit
from ...fit.descent import descend, size_factor
from ...fit.growth import FINE_TOLERANCE
from ...fit.modes.basins import NEGLIGIBLE, lie_inside
from ...fit.modes.flows import START_TOLERANCE
from ...fit.modes.restarts import restarts_agree_in_batch
from ...fit.modes.starts import first_points, narrow
from ...flow.approximation import Approximation
from ...flow.arrays import Array, concatenate, take
from ...flow.estimators import ValueAndGrad
from ...flow.mixture import Mixture
from ...importance import psis
from ...importance.batch import Noise, propose_in_batch, resample_in_batch
from ...importance.probes import REACH, far_out
from ...importance.proposals import Proposals
from ...importance.weights import effective_size
from ...target import EvaluationCounter, Target
from ...verdict import of_floats
from ...verdict.diagnostics import BLANK, Diagnostics, with_rounding

# (data sets, their points, order).
DatasetsPotential = Callable[[np.ndarray, Array, int], ValueAndGrad]

_STARTS = 4  # two from the prior and two from the box
_BATCH_ELEMENTS = 1 << 16  # in the covariances of a batch, which should stay near the processor
# A batch runs as long as its slowest data set, which can go on alone.
_START_STEPS, _FINE_STEPS = 100, 50

_EFFICIENCIES = 0.7, 0.2  # for which each try has enough proposals
_MAX_NOISE = 1 << 23  # elements; a single fit draws more in parts, and its overhead is then small
_BLOCK = 512  # of proposals; Sobol's points are even in runs of a power of two
# If no weight is larger, then wherever they lie, no mean or log sd has a Monte Carlo error above
# 0.04, and no tail's share one above 0.1 probits.
_MAX_WEIGHT = 0.0013
_PROBED_ELEMENTS, _WEIGHED_ELEMENTS = 1 << 16, 1 << 19  # of the covariances and of the proposals

_MARGIN = 2  # on the coarseness of floats, which is measured with noise


class Targets:
    """The posteriors of many data sets. It counts the evaluations of each."""

    def __init__(self, lead: Target, potential: DatasetsPotential, size: int) -> None:
        self._lead, self._potential = lead, potential
        self._gradients, self._values = np.zeros((2, size), int)

    def of(self, dataset_indices: np.ndarray) -> Target:
        """A target whose points have a leading axis over those data sets."""

        def potential(points: Array, order: int) -> ValueAndGrad:
            counts = self._gradients if order else self._values
            np.add.at(counts, dataset_indices, points[0].size // self._lead.dim)
            return self._potential(dataset_indices, points, order)

        return dataclasses.replace(self._lead, potential=potential)

    def counter(self, index: int) -> EvaluationCounter:
        """A new counter, which starts from what that data set has cost so far."""
        return EvaluationCounter(int(self._gradients[index]), int(self._values[index]))


class BatchFit(NamedTuple):
    """A Gaussian for each of some data sets, along the first axis."""

    dataset_indices: np.ndarray
    mixtures: Mixture
    negative_elbos: np.ndarray

    def fit(self, place: int) -> Fit:
        return Fit(Approximation(take(self.mixtures, place)), self.negative_elbos[place], True)


def fit_together(
    context: Context, targets: Targets, dataset_indices: np.ndarray
) -> BatchFit | None:
    """The Gaussians of the data sets whose starts agree, or None if the model suits no batch."""
    target = context.target
    if not context.family.is_complete or target.periodic.any() or target.has_many_rows:
        return None
    length = max(1, _BATCH_ELEMENTS // target.dim**2)
    batches = np.split(dataset_indices, range(length, len(dataset_indices), length))
    return concatenate([_fit_batch(context, targets, batch) for batch in batches])


def _fit_batch(context: Context, targets: Targets, dataset_indices: np.ndarray) -> BatchFit:
    target, count, max_steps = context.target, len(dataset_indices), context.options.max_steps
    points, owners = first_points(target, _STARTS, context.rng), np.repeat(dataset_indices, _STARTS)
    found = descend(
        context,
        None,
        narrow(np.tile(points, (count, 1)), context.family),
        fine=False,
        tolerance=START_TOLERANCE * size_factor(target.dim),
        max_steps=min(_START_STEPS, max_steps),
        potentials=lambda active: targets.of(owners[active]),
    )
    negative_elbo = found.negative_elbo.reshape(count, _STARTS)
    best = take(found, _STARTS * np.arange(count) + negative_elbo.argmin(1))
    agrees = lie_inside(best.mixture, found.mixture.means.reshape(count, _STARTS, -1))
    is_close = negative_elbo < best.negative_elbo[:, None] + NEGLIGIBLE
    is_second_mode = ~agrees & (is_close | found.converged.reshape(count, _STARTS))
    finished = descend(
        context,
        None,
        best.mixture,
        fine=True,
        tolerance=FINE_TOLERANCE * size_factor(target.dim),
        max_steps=min(_FINE_STEPS, max_steps),
        potentials=lambda active: targets.of(dataset_indices[active]),
    )
    is_converged = finished.converged & ~finished.runaway & ~is_second_mode.any(1)
    return take(BatchFit(dataset_indices, finished.mixture, finished.negative_elbo), is_converged)


class Finished(NamedTuple):
    """The draws and verdicts of some data sets."""

    dataset_indices: np.ndarray
    points: np.ndarray  # (data sets, num_samples, d)
    log_densities: np.ndarray  # (data sets, num_samples)
    verdicts: list[Diagnostics]


def finish_together(context: Context, targets: Targets, fits: BatchFit) -> Iterator[Finished]:
    """The data sets that weights can finish, a few at a time. The others must go alone."""
    target, options, rng, *_ = context
    is_plain = options.may_be_one_gaussian and not options.is_sparse
    if not is_plain or options.correction is None or target.has_solver:
        return
    left = [
        part.dataset_indices[_are_plain(context, targets, part)]
        for part in _parts(fits, _PROBED_ELEMENTS // target.dim**2)
    ]
    fits = take(fits, np.isin(fits.dataset_indices, np.concatenate([[], *left])))
    wanted = context.gate.wanted_ess
    for efficiency in _EFFICIENCIES:
        size = _BLOCK * math.ceil(wanted / efficiency / _BLOCK)
        if not len(fits.dataset_indices) or size * target.dim > _MAX_NOISE:
            return
        noise, left = Noise.draw(size, target.dim, rng), []
        for part in _parts(fits, _WEIGHED_ELEMENTS // noise.points.size):
            proposals = propose_in_batch(
                targets.of(part.dataset_indices), part.mixtures, noise, rng
            )
            ess = effective_size(proposals.raw_weights)
            is_enough = (ess >= wanted) & (proposals.raw_weights.max(1) < _MAX_WEIGHT)
            left.append(part.dataset_indices[~is_enough & (ess > _EFFICIENCIES[-1] * size)])
            if is_enough.any():
                yield _finished(
                    context, targets, part.dataset_indices, proposals, np.flatnonzero(is_enough)
                )
        fits = take(fits, np.isin(fits.dataset_indices, np.concatenate(left)))


def _are_plain(context: Context, targets: Targets, fits: BatchFit) -> np.ndarray:
    """Whether each has no other mode, nor anything else that weights cannot show."""
    dataset_indices, gaussians, _ = fits
    agree = restarts_agree_in_batch(
        context, lambda own: targets.of(dataset_indices[own]), gaussians
    )
    return agree & ~fail_prechecks(context._replace(target=targets.of(dataset_indices)), gaussians)


def _parts(fits: BatchFit, length: int) -> Iterator[BatchFit]:
    length = max(1, length)
    return (take(fits, slice(i, i + length)) for i in range(0, len(fits.dataset_indices), length))


def _finished(
    context: Context,
    targets: Targets,
    dataset_indices: np.ndarray,
    proposals: Proposals,
    rows: np.ndarray,
) -> Finished:
    """The draws and the verdicts of those `rows` of a batch of proposals."""
    target, weights = context.target, proposals.raw_weights[rows]
    chosen = resample_in_batch(weights, context.options.num_samples, context.rng)
    chosen += weights.shape[1] * rows[:, None]  # flat indices are far quicker
    points = proposals.points.reshape(-1, target.dim).take(chosen, 0)

    log_evidence = proposals.log_evidence
    errors = with_rounding(proposals.log_evidence_se, log_evidence)
    verdicts = [
        dataclasses.replace(
            BLANK,
            reliable=True,
            converged=True,
            correction="importance",
            num_components=1,
            num_gradient_evals=counter.gradients,
            num_density_evals=counter.values,
            elbo=proposals.elbo[row],
            log_evidence=log_evidence[row],
            log_evidence_se=errors[row],
            pareto_k=pareto_k,
        )
        for row, counter, pareto_k in zip(
            rows, map(targets.counter, dataset_indices[rows]), psis.pareto_ks(weights), strict=True
        )
    ]
    return Finished(dataset_indices[rows], points, proposals.log_density.take(chosen), verdicts)


def fail_prechecks(context: Context, gaussians: Mixture) -> np.ndarray:
    """Whether each of a batch of Gaussians may hide what weights cannot show.

    Each probe is stricter than the check of a single fit that it spares.
    """
    target, axes, tuning = context.target, np.arange(gaussians.dim), context.tuning
    reaches = REACH, *tuning.tails.far, tuning.tails.endless
    far = [far_out(target, gaussians, axes, reach, tuning.probes)[1] for reach in reaches]
    return np.any(far, axis=(0, 2, 3)) | _strain_floats(context, gaussians)


def _strain_floats(context: Context, gaussians: Mixture) -> np.ndarray:
    target, rng, tuning = context.target, context.rng, context.tuning.floats
    mean, sds = gaussians.moments()
    ends = (np.abs(mean) + REACH * sds)[:, target.is_constrained]
    coarseness = of_floats.coarseness(context, gaussians).max((1, 2))
    starts = gaussians.place(rng.standard_normal((tuning.segments, target.dim)))
    spacing = target.precision * np.abs(target(gaussians.means, 0).value[:, 0])  # at most
    return (
        (ends > of_floats.safe_reach(target)).any(1)
        | (spacing >= tuning.max_spacing)
        | (_MARGIN * coarseness > tuning.max_coarseness)
        | (of_floats.rounding_noise(context, gaussians.scale_factors, starts)[:, 0] > 0)
    )
