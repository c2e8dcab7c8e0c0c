"""Whether another start has ended in a mode that a nested fit leaves out."""

from __future__ import annotations

import numpy as np

from ....flow.arrays import concatenate
from ....flow.field import FieldFlow
from ....flow.nesting import Nesting
from ...fitted import Fit
from ...weights.proposing import log_defensive
from .knots import STEPS_FROM_A_GUESS, TOLERANCE, Guess, settle
from .reweighting import DEPTH

_ELSEWHERE = 5.0  # nats by which a rival must beat what the fit expects of its place


def find_rival(flow: FieldFlow, fit: Fit, others: list[Guess]) -> np.ndarray | None:
    """Flow the field on from where each other start ended, at its own hubs and at the fit's.

    Returns the places of the fit and of the best rival, (2, d).
    """
    if not others:
        return None
    structure, fitted = flow.structure, fit.approximation
    nesting, centre = fitted.transform, fitted.base.heaviest().means
    assert isinstance(nesting, Nesting)
    starts = [guess.on(structure) for guess in others]
    starts += [start._replace(hubs=centre) for start in starts]
    own = nesting.gaussians(nesting.given(centre))
    ends, free_energy, speed, _ = settle(
        flow, concatenate([own, *starts]), TOLERANCE, STEPS_FROM_A_GUESS
    )

    given = nesting.given(ends.hubs)
    offsets = ends.means - nesting.gaussians(given).means
    surprise = (given.root.solve(offsets[:, None]) ** 2).sum((1, 2)) / 2
    log_fit = log_defensive(fit, ends.hubs)
    behind, expected = free_energy - free_energy[0], log_fit[0] - log_fit + surprise
    is_rival = (behind < DEPTH) & (expected > np.maximum(behind, 0) + _ELSEWHERE + speed)
    if not is_rival.any():
        return None
    index = np.where(is_rival, behind, np.inf).argmin()
    return structure.join(ends.hubs, ends.means[:, None])[[0, index], 0]
