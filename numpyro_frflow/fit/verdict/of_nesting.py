"""What a nested fit leaves out. Neither its weights nor its chains would go there."""

from __future__ import annotations

import numpy as np

from ...flow.nesting import Nesting
from ..density.nested.shaping import MAX_LOST_MASS
from .evidence import Evidence, Fault

_MAX_WIDTH = 1.1  # of the draws, in sds of the spread; it is 0.7 where the hubs are Gaussian


def field_is_lost(evidence: Evidence) -> Fault | None:
    """The last knots found the field far from its interpolation, where the hubs have mass."""
    nesting, lost = evidence.fit.approximation.transform, evidence.fit.findings.lost_mass
    if not (isinstance(nesting, Nesting) and lost > MAX_LOST_MASS):
        return None
    is_hub = np.isin(np.arange(evidence.target.dim), nesting.structure.pattern.hubs)
    return evidence.fault_in(is_hub, lost)


def hubs_outgrew_knots(evidence: Evidence) -> Fault | None:
    """The draws spread wider than the knots did, so the interpolation may have held them in."""
    nesting, spread = evidence.fit.approximation.transform, evidence.fit.defensive
    if not isinstance(nesting, Nesting) or spread is None:
        return None
    hubs, ratios = nesting.structure.pattern.hubs, np.zeros(evidence.target.dim)
    ratios[hubs] = evidence.draws.points[:, hubs].std(0, dtype=float) / spread.moments()[1]
    return evidence.fault_in(ratios) if ratios.max() > _MAX_WIDTH else None
