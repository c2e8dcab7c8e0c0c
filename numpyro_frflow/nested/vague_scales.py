"""Tell from a model's draws whether a scale may have a shelf that they lack.

Chains seldom enter a light shelf, and nothing in their draws shows it. Only a nested fit measures
one, and that may have been declined as too slow. This screen says when it is worth its cost: the
data tell little about a scale, and its prior goes on far beyond the draws, to where they tell
nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..flow.arrays import spaced_rows
from ..hierarchy import Hierarchy
from ..target import Span, Target


class VagueScaleTuning(NamedTuple):
    """What makes a scale poorly known, and its prior vague.

    Attributes:
        prior_draws: The draws of the prior.
        draws: Those of the posterior that are looked at.
        well_known: The sd of a log scale whose variance is 5 of its own sds from zero. With less,
            any shelf lies over 12 nats below the peak.
        far: The distance in the log scale from the draws to half of the prior mass beyond them. A
            HalfNormal gives 0.7.
        level: The nats between the median and the quartile of that mass: twice a prior's own fall.
    """

    prior_draws: int = 64
    draws: int = 256
    well_known: float = 0.1
    far: float = 2.0
    level: float = 3.0


def has_vague_scale(
    target: Target, draws: Float[np.ndarray, "n d"], tuning: VagueScaleTuning
) -> bool:
    """Whether the density is level along a possible hyperparameter, far beyond the `draws`."""
    of_prior = target.prior_draws(np.arange(tuning.prior_draws))
    both = np.vstack([of_prior, spaced_rows(draws, tuning.draws)])
    origin, values, places = both[-1], target.latent_values(both), []
    for site in Hierarchy.of(target.sites).candidates:
        logs = _as_log_scales(site, both, values[site.name])
        for axis, own in enumerate(logs.T, site.part.start):
            prior, posterior = np.split(own, [tuning.prior_draws])
            for far in _far_prior_draws(prior, posterior, tuning):
                places.append(np.where(np.arange(target.dim) == axis, of_prior[far], origin))
    if not places:
        return False
    potentials = _standardised_potentials(target, origin, np.vstack(places)).reshape(-1, 2)
    return bool((np.ptp(potentials, axis=1) < tuning.level).any())


def _as_log_scales(
    site: Span, points: Float[np.ndarray, "n d"], values: np.ndarray
) -> Float[np.ndarray, "n size"]:
    """The logs of a site's values if those are positive, or else the values, which may be logs."""
    values = values.reshape(len(points), -1)
    if not site.is_constrained or values.shape[1] != site.size:  # a simplex has logits
        return points[:, site.part]
    return values if (values < 0).any() else np.log(values)


def _far_prior_draws(
    of_prior: np.ndarray, draws: np.ndarray, tuning: VagueScaleTuning
) -> list[np.ndarray]:
    """For each side on which the prior goes on far, the indices of two of its draws out there."""
    if not draws.std() > tuning.well_known:
        return []
    found = []
    for distances in (draws.min() - of_prior, of_prior - draws.max()):
        beyond = np.flatnonzero(distances > 0)
        outer_half = beyond[np.argsort(distances[beyond])][len(beyond) // 2 :]
        if len(outer_half) > 1 and distances[outer_half[0]] > tuning.far:
            found.append(outer_half[[0, len(outer_half) // 2]])
    return found


def _standardised_potentials(
    target: Target, origin: Float[np.ndarray, " d"], places: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, " n"]:
    """The potential of the non-centred model, whose standardised latents stay as at `origin`."""
    location, log_scale, _ = target.priors(np.vstack([origin, places]))
    log_ratios = np.nan_to_num(log_scale[1:] - log_scale[0])
    shrunk = location[1:] + np.exp(log_ratios) * (origin - location[0])
    return target(np.where(log_ratios != 0, shrunk, places), 0).value - log_ratios.sum(1)
