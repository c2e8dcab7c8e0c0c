"""The last rung: NUTS, started where the fit and its draws have found the mass."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...flow.arrays import evenly
from ...flow.mixture import Mixture
from ...target import Target
from ..families import FAMILIES
from ..weights.proposals import MIN_ESS
from .mixing import ess_and_r_hat
from .nuts_chains import CHAINS, WARM_UP, NutsChains, Stretch
from .runs import MAX_STORED, Mixing, Run

_MAX_DIVERGENCES = 0.0025  # fewer than the moves may have, since its steps are more careful
_ACCEPTANCES = 0.9, 0.99  # where moves have failed, the usual 0.8 nearly always diverges
_ENOUGH_ESS, _MARGIN = 800, 1.2  # the error of a quantile at 2.5% is then about 0.1 probits
_CHEAP = 1e9  # in the units of the model's work, about a second; within it they aim twice as high
_MAX_LENGTH = 4  # times the draws that were asked for
_POINTS_FOR_EACH_DIM, _MAX_DENSE_DIM = 8, 128  # beyond them a dense frame is noisy, or slow
_RIDGE = 1e-9  # keeps the correlations positive definite
_CANDIDATES, _SOUND_CANDIDATES = 64, 48  # for starts; the last draws may hold some wild ones


def run_nuts(
    target: Target,
    near: np.ndarray,
    size: int,
    rng: np.random.Generator,
    announce: Callable[..., None],
) -> Run:
    """`size` draws or more, from the mode in which the points `near` lie.

    If the chains diverge they warm up again, with a higher target acceptance.
    """
    announce("nuts")
    candidates = near[rng.choice(len(near), _CANDIDATES)].astype(float)
    starts = candidates[np.argsort(target(candidates, 0).value)[evenly(CHAINS, _SOUND_CANDIDATES)]]
    chains, length = NutsChains(target, _frame(near), starts, rng), math.ceil(size / CHAINS)
    for acceptance in _ACCEPTANCES:
        run = _attempt(target, chains, length, acceptance, announce)
        if not run.mixing.has_diverged:
            break
    return run


def _attempt(
    target: Target,
    chains: NutsChains,
    length: int,
    acceptance: float,
    announce: Callable[..., None],
) -> Run:
    """Until the chains have mixed or will not, or a higher acceptance is sure to be needed."""
    allowed = 1.0 if acceptance == _ACCEPTANCES[-1] else _MAX_DIVERGENCES
    longest = min(_MAX_LENGTH * length, max(length, MAX_STORED // (CHAINS * target.dim)))

    def advance(done: int) -> Stretch:
        announce(
            "nuts", detail=f" at {acceptance}, {100 * (WARM_UP + done) // (WARM_UP + length)}%"
        )
        return chains.advance()

    chains.restart(acceptance)
    for done in range(-WARM_UP, 0, chains.length):
        advance(done)
    stretches: list[Stretch] = []
    done = diverged = 0
    while True:
        while done < length and diverged <= allowed * CHAINS * length:
            stretches.append(advance(done))
            done, diverged = done + chains.length, diverged + int(stretches[-1].diverging.sum())
        draws, diverging = map(np.hstack, zip(*stretches, strict=True))
        ess, r_hat = ess_and_r_hat(draws[..., target.watched])
        is_hopeless = done < length or done >= longest or ess.min() * longest < MIN_ESS * done
        enough = _ENOUGH_ESS * (2 if chains.work < _CHEAP else 1)
        if ess.min() >= enough or is_hopeless:
            mixing = Mixing(ess, r_hat, float(diverging.mean()), _MAX_DIVERGENCES)
            return Run(draws, diverging, mixing)
        length = min(longest, math.ceil(_MARGIN * done * enough / ess.min()))


def _frame(points: np.ndarray) -> Mixture:
    """One Gaussian, with the moments of the points."""
    points = points[np.unique(points[:, 0], return_index=True)[1]].astype(float)
    centre, sds, dim = points.mean(0), points.std(0), points.shape[1]
    if dim > min(_MAX_DENSE_DIM, len(points) / _POINTS_FOR_EACH_DIM) or not sds.all():
        return FAMILIES["diagonal"].start(centre[None], np.where(sds > 0, sds, 1.0))
    correlations = np.corrcoef(points.T) + _RIDGE * np.eye(dim)
    return Mixture.even(centre[None], sds[:, None] * np.linalg.cholesky(correlations))
