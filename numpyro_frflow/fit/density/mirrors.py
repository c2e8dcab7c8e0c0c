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
    """Of a one-component mixture, lowest energy first.

    Each block is flipped, and with it every coordinate that a Newton step would then flip too.
    """
    mean, is_free = mode.means[0], ~(target.is_constrained | target.periodic)
    blocks = list(_blocks(target))[: min(_MAX_BLOCKS, _MAX_ELEMENTS // target.dim)]
    if not blocks or target.has_solver:
        return np.empty((0, target.dim))
    flips = np.zeros((len(blocks), target.dim), bool)
    for own, block in zip(flips, blocks, strict=True):
        own[block] = is_free[block]
    if target.order:
        steps = target(np.where(flips, -mean, mean), 1).gradient * conditional_sds(mode) ** 2
        flips = np.vstack([flips, flips | (is_free & (mean * (mean - steps) < 0))])
    points = np.where(flips, -mean, mean)
    falls = (mode.whiten(points)[0] ** 2).sum(-1) / 2
    energies = target(np.vstack([mean, points]), 0).value
    is_image = (falls > _FALL) & (energies[1:] - energies[0] < _HARDLY * falls)
    is_image[is_image] = are_parted(target, mean, points[is_image])
    images: list[np.ndarray] = []
    for point in take(points[is_image], np.argsort(energies[1:][is_image])):
        offsets = mode.roots.solve(np.reshape(images, (-1, target.dim)) - point)
        if len(images) < _MAX_IMAGES and ((offsets**2).sum(-1) / 2 > _FALL + target.dim).all():
            images.append(point)
    return np.reshape(images, (-1, target.dim))


def _blocks(target: Target) -> Iterator[np.ndarray]:
    """The coordinates of each real site, and of its slices along short axes. Large sites first."""
    for site in sorted(target.sites, key=lambda site: -site.size):
        if site.size and not site.is_constrained:
            places = np.arange(site.part.start, site.part.stop).reshape(site.shape)
            yield places
            for axis, length in enumerate(site.shape):
                if 1 < length <= _SHORT_AXIS:
                    yield from np.moveaxis(places, axis, 0)
