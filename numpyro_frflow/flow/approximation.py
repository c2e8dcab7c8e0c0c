"""The fitted density: a Gaussian mixture, pushed through a transform if there is one."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Array, generator, namespace
from .estimators import Energy
from .mixture import Mixture
from .transforms import Warp


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Approximation:
    """A normalised density on R^d: flat, unconstrained, with the sites in model order.

    With a transform, `weights`, `means` and `covariances` describe the mixture before its maps.
    NumPy input is computed in float64; JAX input in JAX, so that `jit` and `grad` apply.
    """

    base: Mixture
    transform: Warp | None = None

    @property
    def mixture(self) -> Mixture:
        """The density over x with the transform's maps left out."""
        return self.base if self.transform is None else self.transform.leave(self.base)

    @property
    def weights(self) -> Float[Array, " K"]:
        return self.base.weights

    @property
    def means(self) -> Float[Array, "K d"]:
        return self.mixture.means

    @property
    def covariances(self) -> Float[Array, "K d d"]:
        return self.mixture.covariances

    def log_prob(self, x: Float[Array, "*points d"]) -> Float[Array, "*points"]:
        x = namespace(x).asarray(x)
        if x.shape[-1:] != (self.base.dim,):
            raise ValueError(f"x must have shape (..., {self.base.dim}); got {x.shape}.")
        u, log_det = x.reshape((-1, self.base.dim)), 0.0
        if self.transform is not None:
            u = self.transform.inverse(u)
            _, log_det = self.transform.forward(u)
        return (self.base.log_prob(u) - log_det).reshape(x.shape[:-1])

    def sample(self, key: Array, sample_shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `(*sample_shape, d)`."""
        shape = tuple(np.atleast_1d(sample_shape).astype(int).tolist())
        size, dim = math.prod(shape), self.base.dim
        if isinstance(key, jax.core.Tracer) or namespace(self) is not np:
            label_key, noise_key = jax.random.split(key)
            labels = jax.random.categorical(label_key, self.base.log_weights, shape=(size,))
            u = self.base.place(jax.random.normal(noise_key, (size, dim)))[labels, jnp.arange(size)]
        else:
            u = self.base.draw(generator(key), size)
        return self.push(u).reshape((*shape, dim))

    def push(self, u: Array) -> Array:
        """Points of the base mixture, as points of this density."""
        return u if self.transform is None else self.transform.forward(u)[0]

    def __repr__(self) -> str:
        maps = 0 if self.transform is None else len(self.transform.maps)
        return f"Approximation(dim={self.base.dim}, components={self.base.num_components}, {maps=})"


def pull(approximation: Approximation, x: Array) -> Array:
    """Points of the density, as points of its base mixture in float64."""
    warp, x = approximation.transform, x.astype(float)
    return x if warp is None else warp.inverse(x)


def pull_back(approximation: Approximation, energy: Energy) -> Energy:
    """An energy in the coordinates of the base mixture."""
    warp = approximation.transform
    return energy if warp is None else warp.pull_back_energy(energy)
