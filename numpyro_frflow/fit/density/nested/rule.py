"""The nodes on which the field flows, and how many of them its Hessian needs."""

from __future__ import annotations

import math

import numpy as np

from ....flow.field import FieldFlow, Gaussians, stratified_nodes
from ....flow.sparse.differences import Differences
from ....flow.sparse.precision import Structure
from ..search import Search

_PAIRS = 8  # of nodes; their noise adds about a third to the variance of the log weights
_HESSIAN_GRADIENTS = 16  # on each side; a Hessian that takes fewer is averaged over more pairs
_STEADY, _MAX_STEADYING = 0.1, 4  # the noise in a log sd that the flow can bear; and pairs
_QUADRATIC = 10  # square roots of the precision, in a log sd: the rounding of short differences
_CHEAP_HESSIAN = 1e7  # in the units of the model's work; a costlier one may be noisier


def field_flow(search: Search, structure: Structure) -> FieldFlow:
    """With its nodes drawn, once for all knots."""
    target, differences = search.target, Differences.of(structure.pattern, search.rng)
    pairs = int(np.clip(_HESSIAN_GRADIENTS // len(differences.moves), 1, _PAIRS))
    nodes = _nodes(pairs, structure, search.rng)
    return FieldFlow(target, target.dtype, structure, differences, nodes, 2 * pairs)


def steadied(search: Search, flow: FieldFlow, knot: Gaussians) -> FieldFlow:
    """With long differences if they give this knot's precision, or more if other nodes do not."""
    rng, cost = search.rng, search.target.work * len(flow.differences.moves)
    pairs, root = flow.num_hessians // 2, flow.structure.root(knot.precisions)

    def discrepancy(other: FieldFlow) -> float:
        found = flow.structure.root(other.curvatures(knot, other.measure(knot, root)))
        return np.abs(np.log(found.pivots / root.pivots)).max() if found.is_positive[0] else np.inf

    quadratic = flow._replace(num_hessians=2, is_quadratic=True)
    if discrepancy(quadratic) < _QUADRATIC * math.sqrt(search.target.precision):
        return quadratic
    noise = discrepancy(flow._replace(nodes=_nodes(pairs, flow.structure, rng)))
    wanted = int(
        np.fmin(pairs * (noise / _STEADY) ** 2 / max(1, cost / _CHEAP_HESSIAN), _MAX_STEADYING)
    )
    if wanted <= pairs:
        return flow
    return flow._replace(nodes=_nodes(wanted, flow.structure, rng), num_hessians=2 * wanted)


def _nodes(pairs: int, structure: Structure, rng: np.random.Generator) -> np.ndarray:
    """The Hessian is taken at the first `pairs`, which so form a rule of their own."""
    size = len(structure.field)
    return np.vstack([stratified_nodes(n, size, rng) for n in (pairs, _PAIRS - pairs)])
