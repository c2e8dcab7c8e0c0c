"""The potential along straight lines, which is all that most probes of a posterior look at."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ..flow.arrays import chunks
from ..flow.estimators import Potential


def along_lines(
    potential: Potential,
    origins: Float[np.ndarray, "... d"],
    moves: Float[np.ndarray, "*batch n d"],
    shares: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "*batch n m"]:
    """The potential at origin + share * move, for each share of each of n moves.

    The origins broadcast against the moves. Only some of the points are held at a time.
    """
    origins = np.broadcast_to(origins, moves.shape)
    found, line = np.empty((*moves.shape[:-1], len(shares))), moves[..., :1, :].size or 1
    for lines in chunks(moves.shape[-2], len(shares) * line, at_least=1):
        origin, move = origins[..., lines, None, :], moves[..., lines, None, :]
        for places in chunks(len(shares), move.size or 1):
            found[..., lines, places] = potential(origin + shares[places, None] * move, 0).value
    return found
