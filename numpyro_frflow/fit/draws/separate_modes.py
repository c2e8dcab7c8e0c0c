"""NUTS in each of a fit's separate modes, which it cannot cross, and the modes' weights."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from ...flow.approximation import Approximation, draw, pull
from ...flow.arrays import evenly, take
from ...target import Target
from ..density.ridges import mode_labels
from ..weights.assessment import MIN_DRAWS
from ..weights.bridge import Estimate, log_ratio
from .nuts import run_nuts
from .nuts_chains import CHAINS
from .runs import Mixing, Run

_MAX_RUNS = 4  # each takes as long as NUTS does
_SLIGHT = 0.005  # the weight of a mode that moves no quantile by much
_SHELL = 3.0  # in sds of a Gaussian's squared radius, beyond which a draw is not inside it


def nuts_by_mode(
    target: Target,
    fit: Approximation,
    last: np.ndarray,
    size: int,
    rng: np.random.Generator,
    announce: Callable[..., None],
) -> Run:
    """Heaviest first; the modes that a run visits need none of their own. `last` are draws."""
    labels = mode_labels(fit)
    if not labels.any():
        return run_nuts(target, last, size, rng, announce)
    found: list[tuple[Run, Approximation]] = []
    weights = np.bincount(labels, fit.weights)
    while weights.any() and len(found) < _MAX_RUNS:
        is_own = labels == weights.argmax()
        run = run_nuts(target, draw(_part(fit, is_own), rng, MIN_DRAWS), size, rng, announce)
        is_own |= np.isin(labels, labels[_visited(fit, run)]) & (weights[labels] > 0)
        found.append((run, _part(fit, is_own)))
        weights[labels[is_own]] = 0
    if len(found) == 1:
        return found[0][0]
    log_masses, errors = np.transpose([_log_mass(target, *each, rng) for each in found])
    shares = softmax(log_masses)
    # An error in the mass of one mode moves its share only by the part that the others hold.
    error = np.linalg.norm(np.where(errors < math.inf, errors * shares * (1 - shares), 1))
    return _mixed([run for run, _ in found], shares, float(error + weights.sum()), size, rng)


def _part(fit: Approximation, is_kept: np.ndarray) -> Approximation:
    return dataclasses.replace(fit, base=take(fit.base, is_kept).normalised())


def _visited(fit: Approximation, run: Run) -> np.ndarray:
    """Whether every chain has been inside each component."""
    bound = fit.dim + _SHELL * math.sqrt(2 * fit.dim)
    squares = [(fit.base.whiten(pull(fit, chain)) ** 2).sum(-1).min(-1) for chain in run.draws]
    return np.max(squares, axis=0) < bound


def _log_mass(target: Target, run: Run, mode: Approximation, rng: np.random.Generator) -> Estimate:
    """By bridge sampling between the run and the fit."""
    points = run.draws.reshape(-1, target.dim)
    of_run, of_fit = (
        np.nan_to_num(-target(x, 0).value - mode.log_prob(x), nan=-np.inf, neginf=-np.inf)
        for x in (points[evenly(MIN_DRAWS, len(points))].astype(float), draw(mode, rng, MIN_DRAWS))
    )
    return log_ratio(of_run, of_fit, (max(1.0, float(run.mixing.ess.min())), MIN_DRAWS))


def _mixed(
    runs: list[Run], shares: np.ndarray, error: float, size: int, rng: np.random.Generator
) -> Run:
    """Every chain takes its draws from the runs at random, each by its share."""
    length = math.ceil(size / CHAINS)
    marks = (rng.random() + np.arange(CHAINS * length)) / (CHAINS * length)
    sources = rng.permutation(np.searchsorted(shares.cumsum()[:-1], marks))
    draws = np.empty((len(sources), runs[0].draws.shape[-1]), runs[0].draws.dtype)
    diverging = np.empty(len(sources))
    for index, run in enumerate(runs):
        kept = evenly(int((sources == index).sum()), run.divergences.size)
        draws[sources == index] = run.draws.reshape(-1, draws.shape[-1])[kept]
        diverging[sources == index] = run.divergences.reshape(-1)[kept]
    each = [run.mixing for run in runs]
    mixing = Mixing(
        1 / (shares**2 @ [1 / np.maximum(own.ess, 1) for own in each]),
        np.max([own.r_hat for own, share in zip(each, shares, strict=True) if share > _SLIGHT], 0),
        float(shares @ [own.divergence_rate for own in each]),
        each[0].max_divergence_rate,
        error,
    )
    return Run(draws.reshape(CHAINS, length, -1), diverging.reshape(CHAINS, length), mixing)
