"""The fitted density: a Gaussian mixture, pushed through a transform if there is one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, generator, namespace
from .estimators import Potential
from .mixture import Mixture, log_normal
from .transforms import Bijector


class Transform(Protocol):
    """An invertible map from u, a point of a base mixture followed by white noise, to x."""

    @property
    def noise_dim(self) -> int:
        """The number of coordinates of that noise. Only a nested fit has any."""

    def forward(self, u: Array) -> tuple[Array, Array]:
        """x and log |det dx/du|."""

    def inverse(self, x: Array) -> Array:
        """The u that `forward` takes to x."""

    def leave(self, base: Mixture) -> Mixture:
        """A mixture over x that lies where `base` is taken to, with no bend."""

    def covariances(self, base: Mixture) -> Float[Array, "K d d"]:
        """The covariance in x of each component of `base`, with no bend."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Approximation:
    """A normalised density on R^d: flat, unconstrained, with the sites in model order.

    With a transform, `weights`, `means` and `covariances` describe the mixture before its maps.
    In a nested fit `base` covers only the hyperparameters, and the transform adds the field.
    NumPy input is computed in float64; JAX input in JAX, so that `jit` and `grad` apply.
    """

    base: Mixture
    transform: Transform | None = None

    @property
    def dim(self) -> int:
        """The number of unconstrained coordinates, d."""
        return self.base.dim + (0 if self.transform is None else self.transform.noise_dim)

    @property
    def mixture(self) -> Mixture:
        """The density over x with the transform's maps left out."""
        return self.base if self.transform is None else self.transform.leave(self.base)

    @property
    def weights(self) -> Float[Array, " K"]:
        """The weights of the K components, which sum to one."""
        return self.base.weights

    @property
    def means(self) -> Float[Array, "K d"]:
        """The means of the components, with shape `(K, d)`."""
        return self.mixture.means

    @property
    def covariances(self) -> Float[Array, "K d d"]:
        """The covariances of the components, with shape `(K, d, d)`."""
        base, transform = self.base, self.transform
        return base.covariances if transform is None else transform.covariances(base)

    def log_prob(self, x: Float[Array, "*points d"]) -> Float[Array, "*points"]:
        """The log density at points of shape `(..., d)`."""
        x = namespace(x).asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"x must have shape (..., {self.dim}); got {x.shape}.")
        u, log_det = x.reshape((-1, self.dim)), 0.0
        if self.transform is not None:
            u = self.transform.inverse(u)
            _, log_det = self.transform.forward(u)
        return (_log_prob_before_transform(self, u) - log_det).reshape(x.shape[:-1])

    def sample(self, key: Array, sample_shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `(*sample_shape, d)`."""
        shape = tuple(np.atleast_1d(sample_shape).astype(int).tolist())
        size = math.prod(shape)
        if isinstance(key, jax.core.Tracer) or namespace(self) is not np:
            x = self.push(_draw_before_transform(self, key, size))
        else:
            x = draw(self, generator(key), size)
        return x.reshape((*shape, self.dim))

    def push(self, u: Array) -> Array:
        """Points of the base mixture, followed by any field's noise, as points of this density."""
        return u if self.transform is None else self.transform.forward(u)[0]

    def __repr__(self) -> str:
        maps = len(self.transform.maps) if isinstance(self.transform, Bijector) else 0
        detail = f"hubs={self.base.dim}" if is_nested(self) else f"{maps=}"
        return f"Approximation(dim={self.dim}, components={self.base.num_components}, {detail})"


def is_nested(approximation: Approximation) -> bool:
    """Whether its mixture covers only the hyperparameters."""
    return approximation.transform is not None and approximation.transform.noise_dim > 0


def bijector_of(approximation: Approximation) -> Bijector | None:
    """Its bijector, if it has one. Raises `ValueError` for a nested fit."""
    if not isinstance(approximation.transform, Bijector | None):
        raise ValueError(
            'A nested fit has no flow over all its coordinates. Fit with covariance="full".'
        )
    return approximation.transform


def with_noise(approximation: Approximation, u: np.ndarray, noise: Callable) -> np.ndarray:
    """Points of the base mixture, followed by the white noise that the transform takes, if any."""
    if not is_nested(approximation):
        return u
    return np.hstack([u, noise((len(u), approximation.dim - u.shape[1]))])


def draw(approximation: Approximation, rng: np.random.Generator, size: int) -> np.ndarray:
    """`size` draws, (size, d), computed in NumPy."""
    return approximation.push(
        with_noise(approximation, approximation.base.draw(rng, size), rng.standard_normal)
    )


def draw_with_log_prob(approximation: Approximation, key: Array) -> tuple[Array, Array]:
    """One draw, (d,), and its log density, computed in JAX without an inverse."""
    u, transform = _draw_before_transform(approximation, key, 1), approximation.transform
    x, log_det = (u, 0.0) if transform is None else transform.forward(u)
    return x[0], (_log_prob_before_transform(approximation, u) - log_det)[0]


def _draw_before_transform(approximation: Approximation, key: Array, size: int) -> Array:
    base, (label_key, noise_key) = approximation.base, jax.random.split(key)
    labels = jax.random.categorical(label_key, base.log_weights, shape=(size,))
    noise = jax.random.normal(noise_key, (size, approximation.dim))
    u = base.place(noise[:, : base.dim])[labels, jnp.arange(size)]
    return jnp.hstack([u, noise[:, base.dim :]])


def _log_prob_before_transform(approximation: Approximation, u: Array) -> Array:
    base = approximation.base
    return base.log_prob(u[:, : base.dim]) + log_normal(u[:, base.dim :])


def pull(approximation: Approximation, x: Array) -> Array:
    """Points of the density, as points of its base mixture in float64."""
    bijector, x = approximation.transform, x.astype(float)
    return x if bijector is None else bijector.inverse(x)


def pull_back(approximation: Approximation, potential: Potential) -> Potential:
    """The potential as a function of the base mixture's coordinates."""
    bijector = bijector_of(approximation)
    return potential if bijector is None else bijector.pull_back_potential(potential)
