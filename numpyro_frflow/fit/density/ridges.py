"""Tell separate modes from the pieces of one curved ridge."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...flow.approximation import Approximation, is_nested
from ..modes.basins import are_near


def mode_labels(approximation: Approximation) -> np.ndarray:
    """For each component, the number of the chain of neighbours that it belongs to."""
    if is_nested(approximation):  # it holds one mode
        return np.zeros(approximation.base.num_components, int)
    return connected_components(are_near(approximation.base), directed=False)[1]
