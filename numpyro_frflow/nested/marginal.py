"""The hyperparameters' own potential, with the field integrated out.

The field's negative ELBO overstates it by the KL of the field's Gaussian. That conditional KL
varies with the hyperparameters, and would cut short the very tails in which the field is least
Gaussian. So it is measured at design points, by importance sampling, and taken off.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..flow.arrays import Array, chunks, log_sum_exp, take
from ..flow.estimators import ValueAndGrad
from ..flow.mixture import Mixture
from ..target import Target
from .basis import choose_terms
from .field import Gaussians
from .sparse.precision import Structure
from .transform import Nesting

_PAIRS = 2  # of nodes in the negative ELBO; their error is a part of the conditional KL
# Draws at a design point: as many as that work buys. The most can measure a KL of 3 nats.
_WORK, _MIN_DRAWS, _MAX_DRAWS = 1e7, 8, 256
_TAPER = 0.25  # a power of the design, so mild that the KLs in its tails still count


def field_log_weights(
    target: Target, structure: Structure, gaussians: Gaussians, noise: Float[np.ndarray, "n field"]
) -> Float[np.ndarray, "batch n"]:
    """log p - log q, up to a constant, at each row of noise under each Gaussian q."""
    log_weights = np.tile((noise**2).sum(-1) / 2, (len(gaussians.hyperparameters), 1))
    for part in chunks(len(log_weights), max(noise.size, structure.width), at_least=1):
        hyperparameters, means, precisions = take(gaussians, part)
        scale_factor = structure.factorise(precisions)
        points = structure.join(hyperparameters, means[:, None] + scale_factor.apply(noise))
        log_weights[part] += scale_factor.log_det()[:, None] - target(points, 0).value
    return log_weights


class ConditionalKLs(NamedTuple):
    """The KL of the field's Gaussian at each of some design points."""

    hyperparameters: np.ndarray
    nats: np.ndarray
    log_density: np.ndarray  # of the hyperparameters, up to a constant


class Marginal(NamedTuple):
    """The target with the noise that all values of the hyperparameters share.

    The error of that noise is then a smooth function of them.
    """

    whole: Target
    structure: Structure
    nodes: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, target: Target, structure: Structure, rng: np.random.Generator) -> Marginal:
        count = int(np.clip(_WORK / target.work, _MIN_DRAWS, _MAX_DRAWS))
        size = len(structure.field)
        half, draws = np.split(rng.standard_normal((_PAIRS + count, size)), [_PAIRS])
        return cls(target, structure, np.vstack([half, -half]), draws)

    def conditional_kls(self, design_points: Gaussians) -> ConditionalKLs:
        """The KL at each design point.

        Too few draws understate it, and so never invent mass.
        """
        noise, count = np.vstack([self.nodes, self.draws]), len(self.nodes)
        log_weights = field_log_weights(self.whole, self.structure, design_points, noise)
        log_density = log_sum_exp(log_weights[:, count:]) - math.log(len(self.draws))
        return ConditionalKLs(
            design_points.hyperparameters, log_density - log_weights[:, :count].mean(1), log_density
        )

    def target(self, nesting: Nesting, conditional_kls: ConditionalKLs, design: Mixture) -> Target:
        """The target of the hyperparameters alone, up to a constant.

        A conditional KL counts for less far outside `design`.
        """
        places, nats = conditional_kls.hyperparameters, conditional_kls.nats
        closeness, dim = design.log_prob(places), places.shape[1]
        weights = np.exp(_TAPER * (closeness - closeness.max()))
        terms = choose_terms(places, nats[:, None], weights)
        coefficients = terms.smoother(places, weights) @ nats

        def potential(hyperparameters: Array, order: int) -> ValueAndGrad:
            kl = np.clip(terms(hyperparameters) @ coefficients, nats.min(), nats.max())
            return ValueAndGrad(-self._log_weights(nesting, hyperparameters).mean(1) - kl)

        own = {"dim": dim, "order": 0, "watched": np.arange(dim), "centres": np.zeros(0)}
        return dataclasses.replace(
            self.whole, potential=potential, dtype=np.dtype(float), storage=np.dtype(float), **own
        )

    def misfits(self, nesting: Nesting, hyperparameters: np.ndarray) -> np.ndarray:
        """A rough measure of how far off the interpolated field is, which takes no flow."""
        return np.nan_to_num(self._log_weights(nesting, hyperparameters).var(1), nan=np.inf)

    def _log_weights(self, nesting: Nesting, hyperparameters: np.ndarray) -> np.ndarray:
        log_weights = np.tile((self.nodes**2).sum(-1) / 2, (len(hyperparameters), 1))
        for part in chunks(len(hyperparameters), self.structure.width):
            given = nesting.given(hyperparameters[part])
            potentials = self.whole(nesting.place(given, self.nodes), 0).value
            log_weights[part] += given.scale_factor.log_det()[:, None] - potentials
        return log_weights
