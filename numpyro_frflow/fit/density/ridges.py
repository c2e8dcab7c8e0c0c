"""Tell separate modes from the pieces of one curved ridge."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...flow.approximation import Approximation, is_nested, warp_of
from ...flow.mixture import Mixture
from ..families import family_of
from ..modes.basins import are_near
from .warping import framed

_MIN_CHAIN = 6  # components; fewer cannot follow a long bend
_THIN = 2.5  # log of the volume of a mixture over that of its components


def isolated(modes: Mixture) -> np.ndarray:
    """Whether each component lies far from all others."""
    return are_near(modes).sum(0) == 1


def mode_labels(approximation: Approximation) -> np.ndarray:
    """For each component, the number of the chain of neighbours that it belongs to."""
    if is_nested(approximation):  # it holds one mode
        return np.zeros(approximation.base.num_components, int)
    return connected_components(are_near(approximation.base), directed=False)[1]


def is_thin_ridge(approximation: Approximation) -> bool:
    """A chain of components far smaller than the whole, whose ends no weight can see past."""
    mixture = approximation.base
    if is_nested(approximation):  # its mixture is made to cover the hubs, and not to follow them
        return False
    if mixture.num_components < _MIN_CHAIN or not family_of(mixture).is_complete:
        return False
    if isolated(mixture).mean() > 0.5:
        return False
    whole = warp_of(framed(mixture, ()))
    assert whole is not None
    return whole.log_det_frame - mixture.weights @ mixture.roots.log_det() > _THIN
