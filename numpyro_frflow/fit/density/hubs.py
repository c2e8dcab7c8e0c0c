"""Find the few coordinates, the hubs, that scale and bend the others."""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation, pull_back
from ...flow.estimators import Energy
from ...flow.maps import ShearMap, TriangularMap
from ...flow.mixture import Mixture
from ...flow.quadrature import Antithetic
from .warping import framed

_MAX_HUBS = 4  # the shear has their square for each coordinate
_NODES_FOR_EACH_DIM, _MAX_NODES = 32, 1024  # the scores are noisy, but are worked out only once
_OUT_OF_ORDER = 0.25  # a parent nearly always comes before its children in the model
_OUTSHONE = 10  # a hub with a score so many times below the best is not worth its parameters


def around_hubs(
    energy: Energy, mixture: Mixture, rng: np.random.Generator
) -> tuple[Approximation, float]:
    """Maps that let a few hubs scale and bend the other coordinates, and the nats at stake.

    A hub's score is the squared gradient of the free energy in its entries of the maps, at the
    identity, over twice their information, with the gradient's noise taken off.
    """
    dim = mixture.dim
    gaussian = framed(mixture.heaviest(), ())
    nodes = Antithetic(min(_MAX_NODES, _NODES_FOR_EACH_DIM * dim)).rule(dim, rng).nodes
    value, gradient, _ = pull_back(gaussian, energy)(nodes, 1)
    residual = gradient - nodes
    residual[~np.isfinite(value + residual.sum(-1))] = 0

    def gains(effects: np.ndarray, causes: np.ndarray) -> np.ndarray:
        slope, noise = effects.T @ causes / len(nodes), (effects**2).T @ causes**2 / len(nodes)
        return (slope**2 - 2 * noise / len(nodes)) / (2 * (2 + noise))

    scaling, bending = gains(residual * nodes, nodes), gains(residual, nodes**2 - 1)
    scores = (np.tril(scaling + bending, -1) + _OUT_OF_ORDER * np.triu(scaling, 1)).sum(0)
    hubs = np.argsort(-scores)[: min(_MAX_HUBS, dim - 1)]
    hubs = np.sort(hubs[scores[hubs] >= scores.max() / _OUTSHONE])
    maps = TriangularMap.identity(dim, len(hubs)), ShearMap(np.zeros((dim, len(hubs), len(hubs))))
    return framed(mixture, maps, hubs.tolist()), float(scores[hubs].sum())
