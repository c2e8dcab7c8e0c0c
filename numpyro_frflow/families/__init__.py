"""Families of covariance.

A member is a `Mixture`, which draws and whitens through its `ScaleFactor`.
"""

from __future__ import annotations

import numpy as np

from ..flow.mixture import Mixture
from .dense import Dense
from .family import Family
from .low_rank import RANK, LowRank

# By the value of the option `covariance`.
FAMILIES: dict[str, Family] = {"full": Dense(), "low_rank": LowRank(RANK), "diagonal": LowRank(0)}


def conditional_sds(mixture: Mixture) -> np.ndarray:
    """The sd of each coordinate given the others, in the shape of the means.

    Where that would be costly, the marginal one stands in.
    """
    if family_of(mixture).is_complete:
        return 1 / np.linalg.norm(mixture.scale_factors.solve(np.eye(mixture.dim)), axis=-1)
    return np.sqrt(mixture.scale_factors.variances())


def family_of(mixture: Mixture) -> Family:
    """The one family that holds `mixture`."""
    return next(family for family in FAMILIES.values() if family.holds(mixture))
