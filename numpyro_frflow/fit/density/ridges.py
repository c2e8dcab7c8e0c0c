"""Tell separate modes from the pieces of one curved ridge."""

from __future__ import annotations

import numpy as np

from ...flow.mixture import Mixture
from ..families import family_of
from .warping import framed

_APART = 36  # six sds, squared, beyond a Gaussian's own shell
_MIN_CHAIN = 6  # components; fewer cannot follow a long bend
_THIN = 2.5  # log of the volume of a mixture over that of its components


def isolated(modes: Mixture) -> np.ndarray:
    """Whether each component lies far from all others, in their metric and in its own."""
    distances = (modes.whiten(modes.means) ** 2).sum(-1)
    np.fill_diagonal(distances, np.inf)
    return np.minimum(distances, distances.T).min(0) > _APART + modes.dim


def is_thin_ridge(mixture: Mixture) -> bool:
    """A chain of components far smaller than the whole, whose ends no weight can see past."""
    if mixture.num_components < _MIN_CHAIN or not family_of(mixture).is_complete:
        return False
    if isolated(mixture).mean() > 0.5:
        return False
    whole = framed(mixture, ()).transform
    assert whole is not None
    return whole.log_det_frame - mixture.weights @ mixture.roots.log_det() > _THIN
