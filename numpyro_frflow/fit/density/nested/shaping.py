"""Fit a mixture to the hubs, until fresh knots all over it and beyond it confirm the interpolation.

A second mixture, the spread, is fitted to a power of their density. It follows curved ridges and
the exponential tails of log scales to well past the mass, and gives the knots and the scouts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....flow.approximation import Approximation
from ....flow.arrays import concatenate, log_sum_exp, take
from ....flow.em import mixture_for
from ....flow.field import FieldFlow
from ....flow.mixture import Mixture
from ...fitted import Fit
from ...weights import psis
from ...weights.proposing import propose
from ..search import Search
from .interpolation import Interpolation
from .marginal import Marginal

_POWER = 0.5  # a Gaussian's sd grows by 1.4, and an exponential tail's length by 2
_MAX_ROUNDS = 10
_DRAWS_FOR_EACH_HUB, _MIN_DRAWS = 160, 256  # enough for a proposal
_UNCORRECTED = 12  # times as many, for a mixture that is itself the answer
_MIN_ESS_FOR_EACH_HUB, _TEMPERING = 12, 0.7  # weights are flattened until they give a covariance
_ESS_FOR_EACH_PARAMETER = 6  # so that the noise of a mixture costs under a tenth of a nat
_MAX_COMPONENTS = 6
_GOOD_ERROR, _GOOD_KL = 0.15, 0.25  # nats, of the interpolation and of the last spread
_ADRIFT_KL = 1.0  # with more at the last round, the mixture is still on its way
_UNSETTLED = 1.0  # nats that a knot has yet to gain, which would pass for a gap
_LOST = 5.0  # nats of error at which neither weights nor chains get to a knot
DEPTH = 7.0  # nats below the peak; a tail that is cut off there leaves out a thousandth
_BEYOND = 1.25  # times as far out as the last draws above that depth; a Gaussian falls to 11 nats


class Shaped(NamedTuple):
    fit: Fit
    lost_mass: float  # the share of the hubs' mass at which the field was last seen to be far off


class _Shape(NamedTuple):
    hubs: Mixture
    spread: Mixture
    frontier: np.ndarray  # just past the mass, at both ends of each hub
    kl: float = np.inf  # of the spread before this one


def shape(search: Search, flow: FieldFlow, current: Interpolation, start: Fit) -> Shaped:
    """From a Gaussian that lies where the hubs' mass does."""
    hubs, rng, journal = start.approximation.base, search.rng, search.journal
    marginal = Marginal.of(search.target, flow.structure, rng)
    best = take(current.knots, [current.knots.free_energy.argmin()])
    gaps = marginal.gaps(best.gaussians)

    def reshaped(last: _Shape) -> _Shape:
        closeness = last.spread.log_prob(gaps.hubs)
        weights = np.exp(_POWER**2 * (closeness - closeness.max()))
        target = marginal.target(current.nesting, gaps, weights)
        return _reweighted(search._replace(target=target), last)

    spread = hubs._replace(roots=hubs.roots.scaled(_POWER**-0.5))
    found = reshaped(_Shape(hubs, spread, hubs.means[:0]))
    fit, lost_mass, peak = start, 0.0, -best.free_energy[0]
    for _ in range(min(_MAX_ROUNDS, journal.steps_left)):
        spread = found.spread
        places = _places(found, len(current.nesting.pulls), rng)
        current, fresh = current.extended(flow, places, spread)
        new = marginal.gaps(fresh.gaussians)
        is_sound = np.isfinite(new.nats + fresh.free_energy) & (fresh.speed < _UNSETTLED)
        gaps = concatenate([gaps, take(new, is_sound)])

        log_density = np.where(is_sound, new.nats - gaps.nats[0], 0) - fresh.free_energy
        peak, beyond = max(peak, log_density.max()), len(found.frontier)
        is_open = (log_density[:beyond] > peak - DEPTH).any()
        log_weights = (log_density - spread.log_prob(places))[beyond:]
        log_masses = np.r_[log_density[:beyond] - peak, log_weights - log_sum_exp(log_weights)]
        masses = np.nan_to_num(np.exp(log_masses))
        error, lost_mass = masses @ np.fmin(fresh.error, _LOST), masses @ (fresh.error > _LOST)

        found = reshaped(found)
        approximation = Approximation(found.hubs, current.nesting)
        fit = fit._replace(approximation=approximation, scouts=found.spread)
        journal.record("knots", fit.free_energy, approximation)
        if error < _GOOD_ERROR and found.kl < _GOOD_KL and not is_open:
            break
    converged = journal.steps_left > 0 and found.kl < _ADRIFT_KL
    return Shaped(fit._replace(converged=converged), min(1.0, float(lost_mass)))


def _places(found: _Shape, num_terms: int, rng: np.random.Generator) -> np.ndarray:
    """For knots: the frontier, and then some at random."""
    dim = found.spread.dim
    return np.vstack([found.frontier, found.spread.draw(rng, max(dim + 1, num_terms - dim))])


def _reweighted(search: Search, last: _Shape) -> _Shape:
    """Both mixtures anew, from one weighted sample of the hubs' own target."""
    target, options, rng, _ = search
    size = max(_MIN_DRAWS, _DRAWS_FOR_EACH_HUB * target.dim)
    size *= _UNCORRECTED if options.correction is None else 1
    source = Fit(Approximation(last.spread), 0.0, True, scouts=last.hubs)
    proposals = propose(target, source, size, rng)
    points, log_target, log_fit = proposals.points, proposals.log_target, proposals.log_fit
    if np.isfinite(log_target).sum() < 2 * _MIN_ESS_FOR_EACH_HUB * target.dim:
        return last._replace(kl=np.inf)
    log_source = last.spread.log_prob(points) - log_fit
    log_density = log_target + log_source
    log_power = _POWER * log_density - log_source
    weights = psis.smooth(log_power)[0]
    misfits = (log_power - log_fit)[weights > 0] - log_sum_exp(log_power) + log_sum_exp(log_fit)

    count = None if isinstance(options.num_components, str) else options.num_components
    hubs, spread = _mixture(points, log_target, count, rng), _mixture(points, log_power, None, rng)
    mass, mean = points[log_density > log_density.max() - DEPTH], hubs.moments()[0]
    frontier = mean + _BEYOND * (mass[np.r_[mass.argmin(0), mass.argmax(0)]] - mean)
    return _Shape(hubs, spread, frontier, float(weights[weights > 0] @ misfits))


def _mixture(
    points: np.ndarray, log_weights: np.ndarray, count: int | None, rng: np.random.Generator
) -> Mixture:
    """By default with as many components as the weights can pay for."""
    dim = points.shape[1]
    while True:
        weights = psis.smooth(log_weights)[0]
        if (ess := 1 / (weights**2).sum()) >= _MIN_ESS_FOR_EACH_HUB * dim:
            break
        log_weights = _TEMPERING * log_weights
    affordable = ess / (_ESS_FOR_EACH_PARAMETER * (dim + 1) * (dim + 2) / 2)
    return mixture_for(points, weights, count or int(np.clip(affordable, 1, _MAX_COMPONENTS)), rng)
