"""What weights cannot show. Each probe is stricter than the single fit's check that it spares."""

from __future__ import annotations

import numpy as np

from ...flow.mixture import Mixture
from ...target import Target
from ..verdict import of_floats

_REACHES = np.array([10.0, 20, 40, 80, 256, 4096, 2**20])  # in sds, as far as scouts and checks go
_MAX_FAR_VARIANCE = 0.003  # a tail holds about its density times the reach cubed
_MARGIN = 2  # on the coarseness of floats, which is measured with noise


def are_doubtful(target: Target, gaussians: Mixture, rng: np.random.Generator) -> np.ndarray:
    """For a batch of one-component mixtures."""
    return _have_long_tails(target, gaussians) | _strain_floats(target, gaussians, rng)


def _have_long_tails(target: Target, gaussians: Mixture) -> np.ndarray:
    """Along each axis, with the other coordinates held, and following the fit."""
    sds, covariances = np.sqrt(gaussians.roots.variances()), gaussians.covariances[:, 0]
    directions = np.hstack([np.eye(target.dim) * sds, covariances / sds.mT])
    reaches = np.concatenate([-_REACHES, _REACHES])[:, None]
    far = gaussians.means[:, None] + reaches[..., None] * directions[:, None]
    typical = target(gaussians.means, 0).value[..., None] + target.dim / 2
    variances = np.abs(reaches) ** 3 * np.exp(typical - target(far, 0).value)
    return ~(variances < _MAX_FAR_VARIANCE).all((1, 2))


def _strain_floats(target: Target, gaussians: Mixture, rng: np.random.Generator) -> np.ndarray:
    mean, sds = gaussians.moments()
    ends = (np.abs(mean) + _REACHES[0] * sds)[:, target.is_constrained]
    coarseness = of_floats.coarseness(target, gaussians, rng).max((1, 2))
    starts = gaussians.place(rng.standard_normal((of_floats.SEGMENTS, target.dim)))
    spacing = target.precision * np.abs(target(gaussians.means, 0).value[:, 0])  # at most
    return (
        (ends > of_floats.safe_reach(target)).any(1)
        | (spacing >= of_floats.MAX_SPACING)
        | (_MARGIN * coarseness > of_floats.MAX_COARSENESS)
        | (of_floats.noise(target, gaussians.roots, starts, rng)[:, 0] > 0)
    )
