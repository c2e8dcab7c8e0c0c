"""From a fitted density to draws: plain, resampled, or moved by Markov chains."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..density.ridges import is_thin_ridge
from ..density.search import Search
from ..fitted import Fit
from ..weights.assessment import extend, is_enough, wanted_ess
from ..weights.proposals import Proposals
from ..weights.proposing import chunks, propose
from .moves import Moved, run_chains
from .thinning import thin

_EVIDENCE_SE = 0.005


class Draws(NamedTuple):
    correction: str
    points: np.ndarray  # (num_samples, d), chain after chain
    stats: dict[str, np.ndarray]
    proposals: Proposals
    moved: Moved | None = None


def correct(search: Search, fit: Fit, proposals: Proposals) -> Draws:
    options = search.options
    if not fit.is_usable:
        return _plain(search, fit, proposals)
    automatic = options.correction == "auto"
    proposals = extend(
        search.target,
        fit,
        proposals,
        options,
        0.02 if options.correction == "importance" else 0.14,
        search.rng,
    )
    resample = not automatic or (
        is_enough(proposals, options) and not is_thin_ridge(fit.approximation.base)
    )
    if resample:
        proposals = _sharpen_evidence(search, fit, proposals)
    if options.correction is None or not proposals.ess:
        return _plain(search, fit, proposals)
    if not automatic or (resample and not proposals.are_poor):
        return _resampled(search, proposals)
    moved = run_chains(search, fit.approximation, proposals, wanted_ess(options))
    points = moved.draws.reshape(-1, search.target.dim)
    kept = thin(search, points)
    points = points if len(kept) == len(points) else points[kept]
    stats = {"diverging": moved.divergences.reshape(-1)[kept] > 0}
    name = "hmc" if search.target.order else "metropolis"
    return Draws(name, points, stats, proposals, moved._replace(draws=np.empty(0)))


def _sharpen_evidence(search: Search, fit: Fit, proposals: Proposals) -> Proposals:
    """Where draws are cheap, take enough of them for model comparison."""
    wanted = len(proposals) * (proposals.log_evidence_se / _EVIDENCE_SE) ** 2
    more = int(min(wanted, 20_000, 3e7 / search.target.work) - len(proposals))
    return (
        proposals.joined(propose(search.target, fit, more, search.rng)) if more > 500 else proposals
    )


def _resampled(search: Search, proposals: Proposals) -> Draws:
    chains, size = search.options.num_chains, search.options.num_samples
    index = proposals.resample(search.rng, chains, size // chains).reshape(-1)
    stats = {
        "diverging": np.zeros(size, bool),
        "log_weight": (proposals.log_target - proposals.log_fit)[index],
    }
    return Draws("importance", proposals.points[index], stats, proposals)


def _plain(search: Search, fit: Fit, proposals: Proposals) -> Draws:
    approximation, size = fit.approximation, search.options.num_samples
    points: np.ndarray = np.empty((size, search.target.dim), search.target.dtype)
    for part in chunks(size, search.target.dim):
        points[part] = approximation.push(
            approximation.base.draw(search.rng, part.stop - part.start)
        )
    return Draws(
        "none", np.nan_to_num(points, copy=False), {"diverging": np.zeros(size, bool)}, proposals
    )
