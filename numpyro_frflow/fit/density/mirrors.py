"""Mirror images of a mode: where some coordinates change sign, and the energy hardly changes.

A product such as loadings times scores has them. A prior that keeps one loading positive leaves
an image with no mass, in which half of all starts end.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...flow.arrays import take
from ...flow.mixture import Mixture
from ...target import Target
from ..families import conditional_sds
from .basins import are_parted
from .ridges import APART

_SHORT_AXIS = 12  # the most factors, say, of which each is flipped alone
_MAX_BLOCKS, _MAX_ELEMENTS = 64, 1 << 21
_MAX_IMAGES = 8
_FALL = APART / 2  # nats by which the mode's own Gaussian must fall at an image
_HARDLY = 0.1  # of that fall, by which the posterior may


def mirror_images(target: Target, mode: Mixture) -> np.ndarray:
    """Of a one-component mixture, lowest energy first."""
    points, rises = _candidates(target, mode)
    is_image = np.isfinite(rises)
    is_image[is_image] = are_parted(target, mode.means[0], points[is_image])
    images: list[np.ndarray] = []
    for point in take(points[is_image], np.argsort(rises[is_image])):
        offsets = mode.roots.solve(np.reshape(images, (-1, target.dim)) - point)
        if len(images) < _MAX_IMAGES and ((offsets**2).sum(-1) / 2 > _FALL + target.dim).all():
            images.append(point)
    return np.reshape(images, (-1, target.dim))


def may_have_images(target: Target, modes: Mixture) -> np.ndarray:
    """For a batch of one-component mixtures."""
    return np.isfinite(_candidates(target, modes)[1]).any(-1)


def _candidates(target: Target, mode: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the energy's rise at each, which is infinite where it rules an image out.

    Each block is flipped, and with it every coordinate that a Newton step would then flip too.
    """
    mean, is_free = mode.means, ~(target.is_constrained | target.periodic)
    blocks = list(_blocks(target))[: min(_MAX_BLOCKS, _MAX_ELEMENTS // target.dim)]
    if not blocks or target.has_solver:
        return mean, np.full(mean.shape[:-1], np.inf)
    flips = np.zeros((len(blocks), target.dim), bool)
    for own, block in zip(flips, blocks, strict=True):
        own[block] = is_free[block]
    points = np.where(flips, -mean, mean)
    if target.order:
        steps = target(points, 1).gradient * conditional_sds(mode) ** 2
        flips = flips | (is_free & (mean * (mean - steps) < 0))
        points = np.concatenate([points, np.where(flips, -mean, mean)], -2)
    falls = (mode.whiten(points)[..., 0, :, :] ** 2).sum(-1) / 2
    energies = target(np.concatenate([mean, points], -2), 0).value
    rises = energies[..., 1:] - energies[..., :1]
    return points, np.where((falls > _FALL) & (rises < _HARDLY * falls), rises, np.inf)


def _blocks(target: Target) -> Iterator[np.ndarray]:
    """The coordinates of each real site, and of its slices along short axes. Large sites first."""
    for site in sorted(target.sites, key=lambda site: -site.size):
        if site.size and not site.is_constrained:
            places = np.arange(site.part.start, site.part.stop).reshape(site.shape)
            yield places
            for axis, length in enumerate(site.shape):
                if 1 < length <= _SHORT_AXIS:
                    yield from np.moveaxis(places, axis, 0)
