"""A Gaussian mixture in square-root form. One Gaussian is the mixture with one component."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .arrays import Array, log_sum_exp, namespace, take
from .scale_factors import DenseFactor, ScaleFactor

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Mixture(NamedTuple):
    """q(x) = sum_k w_k N(x; m_k, L_k L_k'). Leading axes hold independent mixtures."""

    log_weights: Float[Array, "*batch K"]
    means: Float[Array, "*batch K d"]
    scale_factors: ScaleFactor

    @classmethod
    def even(cls, means: Array, scale_factors: ScaleFactor | Array) -> Mixture:
        """The mixture with equal weights.

        A bare array of `scale_factors` serves every component.
        """
        xp = namespace(means, scale_factors)
        if not isinstance(scale_factors, tuple):
            scale_factors = DenseFactor(scale_factors + xp.zeros((*means.shape, 1)))
        return cls(
            xp.full(means.shape[:-1], -math.log(means.shape[-2])),
            means,
            cast(ScaleFactor, scale_factors),
        )

    @property
    def dim(self) -> int:
        return self.means.shape[-1]

    @property
    def num_components(self) -> int:
        return self.means.shape[-2]

    @property
    def weights(self) -> Float[Array, "*batch K"]:
        return namespace(self).exp(self.log_weights)

    @property
    def covariances(self) -> Float[Array, "*batch K d d"]:
        scale_factor = self.scale_factors.dense().matrix
        return scale_factor @ scale_factor.mT

    def normalised(self) -> Mixture:
        """The same components, with weights that sum to one."""
        total = log_sum_exp(self.log_weights, keepdims=True)
        return self._replace(log_weights=self.log_weights - total)

    def prepared(self) -> Mixture:
        """The same mixture, with the work done that many calls of `log_prob` would repeat."""
        return self._replace(scale_factors=self.scale_factors.prepared())

    def heaviest(self, count: int = 1) -> Mixture:
        """The mixture of that many components, heaviest first. NumPy only."""
        return take(self, np.argsort(-self.log_weights, kind="stable")[:count]).normalised()

    def moments(self) -> tuple[Float[Array, "*batch d"], Float[Array, "*batch d"]]:
        """The mean and the marginal standard deviations of the whole mixture."""
        weights = self.weights[..., None]
        mean = (weights * self.means).sum(-2)
        squares = self.scale_factors.variances() + (self.means - mean[..., None, :]) ** 2
        return mean, (weights * squares).sum(-2) ** 0.5

    def place(self, nodes: Float[Array, "... n d"]) -> Float[Array, "*batch K n d"]:
        """x = m_k + L_k e for every component."""
        return self.means[..., None, :] + self.scale_factors.apply(nodes)

    def whiten(self, x: Float[Array, "*batch n d"]) -> Float[Array, "*batch K n d"]:
        """e = L_k^-1 (x - m_k) for every component."""
        return self.scale_factors.solve(x[..., None, :, :] - self.means[..., None, :])

    def log_terms(self, whitened: Float[Array, "... n d"]) -> Float[Array, "*batch K n"]:
        """log w_k + log N(x; m_k, L_k L_k'), from each component's own coordinates."""
        offset = self.log_weights - self.scale_factors.log_det() - self.dim * HALF_LOG_TWO_PI
        squares = namespace(whitened).einsum("...d,...d->...", whitened, whitened)
        return offset[..., None] - squares / 2

    def log_prob(self, x: Float[Array, "*batch n d"]) -> Float[Array, "*batch n"]:
        return log_sum_exp(self.log_terms(self.whiten(x)), axis=-2)

    def log_prob_and_derivatives(
        self, x: Float[Array, "*batch n d"], order: int
    ) -> tuple[Array, Array | None, Array | None]:
        """log q, its gradient and its Hessian; None beyond `order`."""
        xp = namespace(self, x)
        whitened = self.whiten(x)
        terms = self.log_terms(whitened)
        log_q = log_sum_exp(terms, axis=-2)
        if order == 0:
            return log_q, None, None
        shares = xp.exp(terms - log_q[..., None, :])
        scores = -self.scale_factors.solve_transpose(whitened)
        score = xp.einsum("...kn,...knd->...nd", shares, scores)
        if order == 1:
            return log_q, score, None
        precisions = self.scale_factors.solve_transpose(self.scale_factors.solve(xp.eye(self.dim)))
        hessian = (
            xp.einsum("...kn,...kni,...knj->...nij", shares, scores, scores)
            - xp.einsum("...kn,...kij->...nij", shares, precisions)
            - score[..., :, None] * score[..., None, :]
        )
        return log_q, score, hessian

    def place_each(self, labels: Array, nodes: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """x_i = m_k + L_k e_i with k = labels[i]. NumPy only."""
        if self.num_components == 1:
            return self.place(nodes)[0]
        points = np.empty_like(nodes)
        for label in np.unique(labels):
            points[labels == label] = take(self, label).place(nodes[labels == label])
        return points

    def draw(self, rng: np.random.Generator, size: int) -> Float[Array, "n d"]:
        """`size` independent draws. NumPy only."""
        weights = np.asarray(self.weights, float)
        labels = rng.choice(self.num_components, size, p=weights / weights.sum())
        return self.place_each(labels, rng.standard_normal((size, self.dim)))


def log_normal(rows: Float[Array, "n d"]) -> Float[Array, " n"]:
    """The log density of white noise."""
    squares = namespace(rows).einsum("nd,nd->n", rows, rows)
    return -squares / 2 - rows.shape[-1] * HALF_LOG_TWO_PI
