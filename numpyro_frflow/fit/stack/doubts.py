"""What weights cannot show. Each probe is stricter than the single fit's check that it spares."""

from __future__ import annotations

import numpy as np

from ...flow.mixture import Mixture
from ...importance.probes import REACH, far_out
from ...target import Target
from ...verdict import of_floats

_REACHES = REACH, 32.0, 256.0, 4096.0, 2.0**20  # in sds, as far as the gate and the checks go
_MARGIN = 2  # on the coarseness of floats, which is measured with noise


def are_doubtful(target: Target, gaussians: Mixture, rng: np.random.Generator) -> np.ndarray:
    """For a batch of one-component mixtures."""
    far = [far_out(target, gaussians, np.arange(target.dim), reach)[1] for reach in _REACHES]
    return np.any(far, axis=(0, 2, 3)) | _strain_floats(target, gaussians, rng)


def _strain_floats(target: Target, gaussians: Mixture, rng: np.random.Generator) -> np.ndarray:
    mean, sds = gaussians.moments()
    ends = (np.abs(mean) + REACH * sds)[:, target.is_constrained]
    coarseness = of_floats.coarseness(target, gaussians, rng).max((1, 2))
    starts = gaussians.place(rng.standard_normal((of_floats.SEGMENTS, target.dim)))
    spacing = target.precision * np.abs(target(gaussians.means, 0).value[:, 0])  # at most
    return (
        (ends > of_floats.safe_reach(target)).any(1)
        | (spacing >= of_floats.MAX_SPACING)
        | (_MARGIN * coarseness > of_floats.MAX_COARSENESS)
        | (of_floats.noise(target, gaussians.roots, starts, rng)[:, 0] > 0)
    )
