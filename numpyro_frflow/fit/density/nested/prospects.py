"""Whether a nested fit can pay, judged by its field at one knot."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from ....flow.field import FieldFlow
from ....flow.sparse.graphs import undirected
from ....flow.sparse.precision import Pattern
from ....mcmc.budget import MAX_DENSE_DIM
from ..search import Search
from .knots import Knots
from .marginal import field_log_weights

_DRAWS = 64  # give the variance of the log weights to a fifth
# Of what the border adds to that, which is a third for fixed effects and several for a product of
# latents; or of all of it, if the knots are costly.
_MAX_VARIANCE = 1.0
# With more hubs and more work, knots and nested moves together take longer than the chains.
_FEW_HUBS, _COSTLY = 3, 1e5


class LeftToChains(Exception):
    """The posterior is too far from Gaussian for weights, and the chains will be quickest."""


def check_prospects(search: Search, flow: FieldFlow, best: Knots) -> None:
    """Raises `LeftToChains` if the field is far from Gaussian in a way that moves mend slowly.

    Nested moves soon mend the skew of many small groups, but not a border that bends them all at
    once. A graph is given far more room, since the chains have no sparse metric.
    """
    structure, pattern = flow.structure, flow.structure.pattern
    log_weights = partial(field_log_weights, search.target, structure, best.gaussians)
    noise = search.rng.standard_normal((_DRAWS, len(structure.field)))
    unmended, is_graph = log_weights(noise), _is_a_graph(pattern)
    if is_graph or len(pattern.hubs) <= _FEW_HUBS or search.target.work < _COSTLY:
        unmended -= log_weights(noise * np.isin(structure.field, pattern.sparse))
    if not unmended.var() < _MAX_VARIANCE * (structure.dim if is_graph else 1):
        raise LeftToChains


def _is_a_graph(pattern: Pattern) -> bool:
    """Whether more coordinates hang together than a dense metric could hold."""
    _, labels = connected_components(undirected(pattern.edges, len(pattern.sparse)))
    return bool((np.bincount(labels) > MAX_DENSE_DIM).any())
