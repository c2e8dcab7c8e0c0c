"""Compositions of maps, and the settings from which a fit creates them."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .arrays import Array, namespace
from .estimators import Potential, ValueAndGrad
from .maps import Map, PlanarMap, RadialMap, ShearMap, TriangularMap
from .mixture import Mixture
from .scale_factors import DenseFactor


@dataclass(frozen=True)
class _Settings:
    layers: int
    gamma: float = 1.0  # the rate of the map's gradient flow, relative to the base's

    def __post_init__(self) -> None:
        name = type(self).__name__
        if not isinstance(self.layers, numbers.Integral) or self.layers < 1:
            raise ValueError(
                f"{name} takes a positive whole number of layers; got {self.layers!r}."
            )
        if not isinstance(self.gamma, numbers.Real) or not 0 < self.gamma < np.inf:
            raise ValueError(f"{name} takes a positive gamma; got {self.gamma!r}.")


@dataclass(frozen=True)
class Planar(_Settings):
    """A composition of `layers` planar maps, `u + y tanh(w . u + b)`."""

    layers: int = 5

    def identity(self, dim: int, rng: np.random.Generator) -> Map:
        normal = rng.standard_normal(dim)
        return PlanarMap(normal / np.linalg.norm(normal), np.zeros(dim), np.array(rng.normal()))


@dataclass(frozen=True)
class Radial(_Settings):
    """A composition of `layers` radial maps, `u + beta (u - c) / (alpha + |u - c|)`."""

    layers: int = 5

    def identity(self, dim: int, rng: np.random.Generator) -> Map:
        return RadialMap(rng.standard_normal(dim), np.zeros(()), np.zeros(()))


@dataclass(frozen=True)
class Triangular(_Settings):
    """The triangular map `B u + b + exp(C u + c) * u`, which straightens funnels."""

    layers: int = 1

    def identity(self, dim: int, rng: np.random.Generator) -> Map:
        return TriangularMap.identity(dim, dim - 1)


MapOptions = Planar | Radial | Triangular
NAMED = {"planar": Planar(), "radial": Radial(), "triangular": Triangular()}


def as_layers(transform: object) -> tuple[MapOptions, ...]:
    """The options of each layer, from a name, a transform object or a sequence of them."""
    if transform is None:
        return ()
    if isinstance(transform, str) and transform in NAMED:
        return as_layers(NAMED[transform])
    if isinstance(transform, MapOptions):
        return (transform,) * transform.layers
    if isinstance(transform, Sequence) and not isinstance(transform, str):
        return tuple(layer for part in transform for layer in as_layers(part))
    raise ValueError(
        f'transform must be None, "planar", "radial", "triangular", an object such as '
        f"Planar(layers=5), or a list of these; got {transform!r}."
    )


class Bijector(NamedTuple):
    """x = c + S T(u), where T composes `maps`.

    c and S are fixed, and whiten the posterior, so that the maps and the base work in its own sds.
    """

    centre: Float[Array, " d"]
    scale_factor: Float[Array, "d d"]
    log_det_scale: Float[Array, ""]
    maps: tuple[Map, ...]

    @classmethod
    def unscaled(cls, dim: int, maps: tuple[Map, ...]) -> Bijector:
        """The bijector with c = 0 and S = I."""
        return cls(np.zeros(dim), np.eye(dim), np.zeros(()), maps)

    @property
    def noise_dim(self) -> int:
        return 0

    def forward(self, u: Array) -> tuple[Array, Array]:
        """x and log |det dx/du|."""
        total = self.log_det_scale + 0 * u[..., 0]
        for layer in self.maps:
            u, log_det = layer.forward(u)
            total = total + log_det
        return self.centre + u @ self.scale_factor.T, total

    def inverse(self, x: Array) -> Array:
        u = DenseFactor(self.scale_factor).solve(x - self.centre)
        for layer in reversed(self.maps):
            u = layer.inverse(u)
        return u

    def enter(self, mixture: Mixture) -> Mixture:
        """A mixture over x, as one over the whitened S^-1 (x - c)."""
        own = DenseFactor(self.scale_factor)
        scale_factors = DenseFactor(own.solve(mixture.scale_factors.dense().matrix.mT).mT)
        return Mixture(mixture.log_weights, own.solve(mixture.means - self.centre), scale_factors)

    def leave(self, base: Mixture) -> Mixture:
        """The inverse of `enter`."""
        scale_factors = DenseFactor(self.scale_factor @ base.scale_factors.dense().matrix)
        return Mixture(
            base.log_weights, self.centre + base.means @ self.scale_factor.T, scale_factors
        )

    def covariances(self, base: Mixture) -> Array:
        return self.leave(base).covariances

    def pullback(
        self, u: Array, cotangent: Array, weight: Array, parameters: bool = True
    ) -> tuple[Array, tuple[Map, ...]]:
        """The gradients in u and in each map's parameters, as in `flow.maps`.

        Without `parameters`, only the first is meaningful.
        """
        inputs = [u] if self.maps else []
        for layer in self.maps[:-1]:
            inputs.append(layer.forward(inputs[-1])[0])
        cotangent, gradients = cotangent @ self.scale_factor, []
        for layer, inner in zip(reversed(self.maps), reversed(inputs), strict=True):
            if not parameters and isinstance(layer, TriangularMap | ShearMap):
                cotangent, _ = layer.pullback_points(inner, cotangent, weight)
            else:
                cotangent, gradient = layer.pullback(inner, cotangent, weight)
                gradients.append(gradient)
        return cotangent, tuple(reversed(gradients))

    def pull_back_potential(self, potential: Potential) -> Potential:
        """U(F(u)) - log |det F'(u)|: the target as the base density sees it."""

        def pulled(u: Array, order: int) -> ValueAndGrad:
            x, log_det = self.forward(u)
            found = potential(x, order)
            if order == 0:
                return ValueAndGrad(found.value - log_det)
            minus_one = -namespace(log_det).ones_like(log_det)
            slope, _ = self.pullback(u, found.gradient, minus_one, parameters=False)
            return ValueAndGrad(found.value - log_det, slope)

        return pulled
