"""Draws and a verdict for each data set whose Gaussian needs nothing but weights."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...flow.arrays import take
from ...importance import psis
from ...importance.assessment import wanted_ess
from ..density.search import Search
from ..modes.restarts import restarts_agree_in_stack
from ..verdict.diagnostics import BLANK, Diagnostics, with_rounding
from .doubts import are_doubtful
from .flow import Gaussians
from .targets import Targets
from .weights import Noise, Weighed, resample, weigh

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
            weighed = weigh(targets.of(part.members), part.mixtures, noise, rng)
            is_enough = (weighed.ess >= wanted) & (weighed.weights.max(1) < _MAX_WEIGHT)
            left.append(part.members[~is_enough & (weighed.ess > _EFFICIENCIES[-1] * size)])
            if not is_enough.all():
                part, weighed = take((part, weighed), is_enough)
            if is_enough.any():
                draws = resample(weighed, options.num_samples, rng)
                yield Finished(part.members, *draws, _verdicts(search, targets, part, weighed))
        fits = take(fits, np.isin(fits.members, np.concatenate(left)))


def _are_plain(search: Search, targets: Targets, fits: Gaussians) -> np.ndarray:
    """Whether each has no other mode, nor anything else that weights cannot show."""
    members, gaussians, _ = fits
    agree = restarts_agree_in_stack(search, lambda own: targets.of(members[own]), gaussians)
    return agree & ~are_doubtful(targets.of(members), gaussians, search.rng)


def _parts(fits: Gaussians, length: int) -> Iterator[Gaussians]:
    length = max(1, length)
    return (take(fits, slice(i, i + length)) for i in range(0, len(fits.members), length))


def _verdicts(
    search: Search, targets: Targets, fits: Gaussians, weighed: Weighed
) -> list[Diagnostics]:
    errors = with_rounding(weighed.log_evidence_se, weighed.log_evidence, search.target)
    shapes = psis.shapes(weighed.weights)
    return [
        dataclasses.replace(
            BLANK,
            reliable=True,
            converged=True,
            correction="importance",
            num_components=1,
            num_gradient_evals=meter.gradients,
            num_density_evals=meter.values,
            elbo=weighed.elbo[place],
            log_evidence=weighed.log_evidence[place],
            log_evidence_se=errors[place],
            pareto_k=shapes[place],
        )
        for place, meter in enumerate(map(targets.meter, fits.members))
    ]
