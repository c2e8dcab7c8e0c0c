"""Draws and a verdict for each data set whose Gaussian needs nothing but weights."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...flow.arrays import take
from ...importance import psis
from ...importance.batch import Noise, propose_in_batch, resample_in_batch
from ...importance.gate import wanted_ess
from ...importance.proposals import Proposals
from ...importance.weights import effective_size
from ...verdict.diagnostics import BLANK, Diagnostics, with_rounding
from ..density.search import Search
from ..modes.restarts import restarts_agree_in_stack
from .doubts import are_doubtful
from .flow import Gaussians
from .targets import Targets

_EFFICIENCIES = 0.7, 0.2  # for which each try has enough proposals
_MAX_NOISE = 1 << 23  # elements; a single fit draws more in parts, and its overhead is then small
_BLOCK = 512  # of proposals; Sobol's points are even in runs of a power of two
# If no weight is larger, then wherever they lie, no mean or log sd has a Monte Carlo error above
# 0.04, and no tail's share one above 0.1 probits.
_MAX_WEIGHT = 0.0013
_PROBED_ELEMENTS, _WEIGHED_ELEMENTS = 1 << 16, 1 << 19  # of the covariances and of the proposals


class Finished(NamedTuple):
    members: np.ndarray
    points: np.ndarray  # (data sets, num_samples, d)
    log_densities: np.ndarray  # (data sets, num_samples)
    verdicts: list[Diagnostics]


def finish_together(search: Search, targets: Targets, fits: Gaussians) -> Iterator[Finished]:
    """A few data sets at a time. Those that never appear must go alone."""
    target, options, rng, _ = search
    is_plain = options.may_be_one_gaussian and not options.is_sparse
    if not is_plain or options.correction is None or target.has_solver:
        return
    left = [
        part.members[_are_plain(search, targets, part)]
        for part in _parts(fits, _PROBED_ELEMENTS // target.dim**2)
    ]
    fits = take(fits, np.isin(fits.members, np.concatenate([[], *left])))
    wanted = wanted_ess(options)
    for efficiency in _EFFICIENCIES:
        size = _BLOCK * math.ceil(wanted / efficiency / _BLOCK)
        if not len(fits.members) or size * target.dim > _MAX_NOISE:
            return
        noise, left = Noise.draw(size, target.dim, rng), []
        for part in _parts(fits, _WEIGHED_ELEMENTS // noise.points.size):
            proposals = propose_in_batch(targets.of(part.members), part.mixtures, noise, rng)
            ess = effective_size(proposals.raw_weights)
            is_enough = (ess >= wanted) & (proposals.raw_weights.max(1) < _MAX_WEIGHT)
            left.append(part.members[~is_enough & (ess > _EFFICIENCIES[-1] * size)])
            if is_enough.any():
                yield _finished(search, targets, part.members, proposals, np.flatnonzero(is_enough))
        fits = take(fits, np.isin(fits.members, np.concatenate(left)))


def _are_plain(search: Search, targets: Targets, fits: Gaussians) -> np.ndarray:
    """Whether each has no other mode, nor anything else that weights cannot show."""
    members, gaussians, _ = fits
    agree = restarts_agree_in_stack(search, lambda own: targets.of(members[own]), gaussians)
    return agree & ~are_doubtful(targets.of(members), gaussians, search.rng)


def _parts(fits: Gaussians, length: int) -> Iterator[Gaussians]:
    length = max(1, length)
    return (take(fits, slice(i, i + length)) for i in range(0, len(fits.members), length))


def _finished(
    search: Search, targets: Targets, members: np.ndarray, proposals: Proposals, rows: np.ndarray
) -> Finished:
    """The draws and the verdicts of those `rows` of a batch of proposals."""
    target, weights = search.target, proposals.raw_weights[rows]
    chosen = resample_in_batch(weights, search.options.num_samples, search.rng)
    chosen += weights.shape[1] * rows[:, None]  # flat indices are far quicker
    points = proposals.points.reshape(-1, target.dim).take(chosen, 0)

    log_evidence = proposals.log_evidence
    errors = with_rounding(proposals.log_evidence_se, log_evidence, target)
    verdicts = [
        dataclasses.replace(
            BLANK,
            reliable=True,
            converged=True,
            correction="importance",
            num_components=1,
            num_gradient_evals=meter.gradients,
            num_density_evals=meter.values,
            elbo=proposals.elbo[row],
            log_evidence=log_evidence[row],
            log_evidence_se=errors[row],
            pareto_k=pareto_k,
        )
        for row, meter, pareto_k in zip(
            rows, map(targets.meter, members[rows]), psis.shapes(weights), strict=True
        )
    ]
    return Finished(members[rows], points, proposals.log_density.take(chosen), verdicts)
