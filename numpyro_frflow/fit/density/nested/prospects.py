"""Whether it pays to finish a nested fit, judged by its field at one knot."""

from __future__ import annotations

import numpy as np

from ....flow.field import FieldFlow, Gaussians
from ..search import Search

# The knots take some five times the work so far. Below this, they and the nested moves together
# take less time than the chains take to compile and warm up.
_COSTLY = 5e8
_DRAWS = 64  # give the variance of the log weights to a fifth
# Of the field's log weights. Their efficiency is then 70%, and that of the whole fit's under 45%.
_MAX_VARIANCE = 0.36
# A coordinate's variance over its variance given all others. It is near one for independent
# groups, two on a graph, and five or more along a random walk.
_COUPLED = 1.5


def is_better_left_to_chains(search: Search, flow: FieldFlow, knot: Gaussians, spent: int) -> bool:
    """Its knots are costly, its field is too far from Gaussian for weights, and it is not coupled.

    `spent` is the number of gradients that it has taken so far.
    """
    if spent * search.target.work < _COSTLY:
        return False
    root = flow.structure.root(knot.precisions)
    noise = search.rng.standard_normal((1, _DRAWS, len(flow.structure.field)))
    offsets = root.apply(noise)
    energies = search.target(flow.structure.join(knot.hubs, knot.means[:, None] + offsets), 0).value
    is_gaussian = ((noise**2).sum(-1) / 2 - energies).var() < _MAX_VARIANCE
    coupling = offsets.var(1) * root.solve_transpose(noise).var(1)
    return bool(not is_gaussian and np.median(coupling) < _COUPLED)
