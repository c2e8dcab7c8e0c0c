"""Which points lie in one mode of the posterior, and which Gaussians."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from ...flow.arrays import take
from ...flow.mixture import Mixture
from ...importance.lines import along_lines
from ...target import Target
from ..descent import Outcome

BARRIER = 2.0  # nats, which any sampler crosses often
NEGLIGIBLE = 10.0  # nats behind the best mode, at which another holds no mass
APART = 36  # six sds, squared, beyond a Gaussian's own shell
_INSIDE = 4  # two sds, likewise
_LOG_VOLUME, _LOG_VOLUME_FOR_EACH_DIM = 2.0, 0.25  # by which Gaussians that coincide may differ
_PLACES = np.linspace(0, 1, 9)  # along a path


def same_mode(
    target: Target, origins: Float[np.ndarray, "... d"], ends: Float[np.ndarray, "*batch n d"]
) -> Bool[np.ndarray, "*batch n"]:
    """Whether each end lies in the mode of its origin, by the potential on the line between them.

    It does unless the potential rises and falls again, or drops at the very end into a spike.
    """
    potentials = along_lines(target, origins, ends - origins, _PLACES)
    before = np.minimum.accumulate(potentials, axis=-1)
    after = np.minimum.accumulate(potentials[..., ::-1], axis=-1)[..., ::-1]
    has_barrier = (potentials > np.maximum(before, after) + BARRIER).any(-1)
    changes = np.diff(potentials)
    has_spike = -changes[..., -1] > BARRIER + np.abs(changes[..., :-1]).sum(-1)
    return ~(has_barrier | has_spike)


def lie_in_any(
    target: Target, means: Float[np.ndarray, "*batch K d"], points: Float[np.ndarray, "*batch n d"]
) -> Bool[np.ndarray, "*batch n"]:
    """Whether each point lies in the mode of one of the means."""
    found = np.zeros(points.shape[:-1], bool)
    for index in range(means.shape[-2]):
        is_open = ~found.all(tuple(range(found.ndim - 1)))  # for any member of the batch
        found[..., is_open] |= same_mode(target, means[..., [index], :], points[..., is_open, :])
    return found


def leaders_of(target: Target, points: np.ndarray) -> np.ndarray:
    """For each of `points`, (n, d), the index of the first in whose mode it lies."""
    leaders, left = np.arange(len(points)), np.arange(len(points))
    while len(left) > 1:
        first, others = left[0], left[1:]
        follows = same_mode(target, points[first], points[others])
        leaders[others[follows]], left = first, others[~follows]
    return leaders


def lie_inside(gaussian: Mixture, points: np.ndarray) -> np.ndarray:
    """Whether points, (..., n, d), lie within two sds of the shell of a one-component mixture."""
    return (gaussian.whiten(points)[..., 0, :, :] ** 2).sum(-1) < _INSIDE + gaussian.dim


def coincide(gaussian: Mixture, others: Mixture) -> np.ndarray:
    """Whether each of a batch of one-component mixtures is about the same as `gaussian`."""
    found = lie_inside(gaussian, others.means[:, 0])
    log_volumes = np.abs(
        take(others.scale_factors, found).log_det()[:, 0] - gaussian.scale_factors.log_det()
    )
    found[found] = log_volumes < _LOG_VOLUME + _LOG_VOLUME_FOR_EACH_DIM * gaussian.dim
    found[found] = lie_inside(take(others, found), gaussian.means)[:, 0]
    return found


def originals_of(ends: Outcome) -> np.ndarray:
    """For each end, the index of a better, converged one that it coincides with, or its own."""
    originals, left = np.arange(len(ends.converged)), np.argsort(ends.negative_elbo, kind="stable")
    while ends.converged[left[:-1]].any():
        place = ends.converged[left].argmax()
        first, others = left[place], left[place + 1 :]
        is_copy = coincide(take(ends.mixture, first), take(ends.mixture, others))
        originals[others[is_copy]], left = first, others[~is_copy]
    return originals


def are_near(gaussians: Mixture) -> Bool[np.ndarray, "K K"]:
    """Whether each pair of components is within six sds, in the metric of either."""
    distances = (gaussians.whiten(gaussians.means) ** 2).sum(-1)
    return ~(np.minimum(distances, distances.T) > APART + gaussians.dim)


def label_modes(target: Target, ends: Outcome) -> np.ndarray:
    """For each end, the number of its mode. The first is in mode 0.

    Converged ones that are near share one even if the line between them leaves it, as on a curve.
    """
    gaussians = take(ends.mixture, np.s_[:, 0])
    leaders = leaders_of(target, gaussians.means)
    links = leaders[:, None] == leaders
    links[np.ix_(ends.converged, ends.converged)] |= are_near(take(gaussians, ends.converged))
    return connected_components(links, directed=False)[1]
