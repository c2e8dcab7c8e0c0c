"""A field that is Gaussian given a few hyperparameters, as a transform: x = m(t) + L(t)^-T e.

The precision Q = L L' and Q m are sums over a `Basis` of the hyperparameters t. It calls no model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..flow.arrays import Array, chunks, namespace
from ..flow.mixture import Mixture
from ..flow.scale_factors import diagonal_factor
from .basis import Basis
from .field import Gaussians
from .sparse.precision import PrecisionFactor, Structure

_NUDGE = 1e-4  # of the ramps' scale, for a derivative in a hyperparameter

Map = Callable[[Array], tuple[Array, Array]]  # rows -> (rows, a number for each)


class Conditional(NamedTuple):
    """The field's Gaussian at each of a batch of hyperparameters."""

    hyperparameters: Float[np.ndarray, "batch h"]
    scale_factor: PrecisionFactor
    shift: Float[np.ndarray, "batch 1 field"]  # of the mean from the origin, whitened


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Nesting:
    """The transform of a nested fit. Its u holds the hyperparameters t, and then the noise e."""

    structure: Structure
    terms: Basis
    origin: Float[np.ndarray, " field"]
    precisions: Float[np.ndarray, "terms entries"]
    pulls: Float[np.ndarray, "terms field"]  # of Q (m - origin)

    @property
    def noise_dim(self) -> int:
        return len(self.origin)

    def given(self, hyperparameters: Float[np.ndarray, "batch h"]) -> Conditional:
        """The field's Gaussian at each value of the hyperparameters, factorised."""
        terms = self.terms(hyperparameters)
        scale_factor = self.structure.factorise(terms @ self.precisions)
        return Conditional(
            hyperparameters,
            scale_factor,
            scale_factor.apply_transpose((terms @ self.pulls)[:, None]),
        )

    def gaussians(self, given: Conditional) -> Gaussians:
        """The same Gaussians as means and precisions, which the field's flow takes."""
        means = self.origin + given.scale_factor.apply(given.shift)[:, 0]
        return Gaussians(
            given.hyperparameters, means, self.terms(given.hyperparameters) @ self.precisions
        )

    def place(self, given: Conditional, noise: np.ndarray) -> Float[np.ndarray, "batch rows d"]:
        """Whole points, for rows of white noise."""
        field = given.scale_factor.apply(given.shift + noise)
        field += self.origin
        return self.structure.join(given.hyperparameters, field)

    def forward(self, u: Array) -> tuple[Array, Array]:
        """x and log |det dx/du|."""
        if namespace(u) is np:
            return self._forward(u)
        return self._in_jax(self._forward, self._forward_transposed)(u)

    def inverse(self, x: Array) -> Array:
        if namespace(x) is np:
            return self._inverse(x)[0]
        return self._in_jax(self._inverse, self._inverse_transposed)(x)[0]

    def leave(self, base: Mixture) -> Mixture:
        """A diagonal Gaussian over x for each component, with the field's conditional sds."""
        hyperparameters, means, precisions = self.gaussians(
            self.given(np.asarray(base.means, float))
        )
        field_sds = self.structure.conditional_sds(precisions)
        sds = self.structure.join(np.sqrt(base.scale_factors.variances()), field_sds)[:, 0]
        return Mixture(
            base.log_weights,
            self.structure.join(hyperparameters, means[:, None])[:, 0],
            diagonal_factor(sds),
        )

    def covariances(self, base: Mixture) -> Float[np.ndarray, "K d d"]:
        """The covariance of each component, with the transform linear about its mean."""
        given, dim = self.given(np.asarray(base.means, float)), self.structure.dim
        rows = given.scale_factor.apply(np.eye(self.noise_dim))
        within = self.structure.join(np.zeros_like(given.hyperparameters), rows)
        axes = _NUDGE * np.asarray(base.scale_factors.dense().matrix, float).mT
        ends = (given.hyperparameters[:, None] + np.stack([axes, -axes])).reshape(-1, base.dim)
        above, below = self.place(self.given(ends), np.zeros(self.noise_dim)).reshape(
            2, -1, base.dim, dim
        )
        scale_factor = np.hstack([(above - below) / (2 * _NUDGE), within])
        return scale_factor.mT @ scale_factor

    def _in_jax(self, function: Map, transposed: Callable[..., np.ndarray]) -> Map:
        self.structure.compile()  # or a callback would, while its caller may hold the cache's lock
        return through_numpy(function, transposed)

    def _forward(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, log_det = np.empty(u.shape), np.empty(len(u))
        for part in chunks(len(u), self.structure.width):
            given = self.given(u[part, : -self.noise_dim])
            x[part] = self.place(given, u[part, None, -self.noise_dim :])[:, 0]
            log_det[part] = given.scale_factor.log_det()
        return x, log_det

    def _inverse(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, log_det = np.empty(x.shape), np.empty(len(x))
        for part in chunks(len(x), self.structure.width):
            given = self.given(x[part, self.structure.hyperparameters])
            offsets = x[part, None, self.structure.field] - self.origin
            noise = given.scale_factor.solve(offsets) - given.shift
            u[part] = np.hstack([given.hyperparameters, noise[:, 0]])
            log_det[part] = -given.scale_factor.log_det()
        return u, log_det

    def _forward_transposed(self, u: np.ndarray, *cotangents: np.ndarray) -> np.ndarray:
        hyperparameters = np.arange(u.shape[-1] - self.noise_dim)
        scale_factor = self.given(u[:, hyperparameters]).scale_factor
        field = cotangents[0][:, None, self.structure.field]
        in_hyperparameters = self._in_hyperparameters(
            self._forward, u, hyperparameters, *cotangents
        )
        return np.hstack([in_hyperparameters, scale_factor.apply_transpose(field)[:, 0]])

    def _inverse_transposed(self, x: np.ndarray, *cotangents: np.ndarray) -> np.ndarray:
        hyperparameters = self.structure.hyperparameters
        scale_factor = self.given(x[:, hyperparameters]).scale_factor
        noise = cotangents[0][:, None, len(hyperparameters) :]
        in_hyperparameters = self._in_hyperparameters(
            self._inverse, x, hyperparameters, *cotangents
        )
        return self.structure.join(in_hyperparameters, scale_factor.solve_transpose(noise))[:, 0]

    def _in_hyperparameters(
        self,
        function: Callable,
        points: np.ndarray,
        hyperparameters: np.ndarray,
        *cotangents: np.ndarray,
    ) -> np.ndarray:
        """The reverse derivative in the few hyperparameters, by central differences."""

        def weighed(points: np.ndarray) -> np.ndarray:
            images, log_det = function(points)
            return (images * cotangents[0]).sum(-1) + log_det * cotangents[1]

        sizes = _NUDGE * self.terms.scale
        nudges = sizes[:, None] * (np.arange(points.shape[-1]) == hyperparameters[:, None])
        rises = [weighed(points + nudge) - weighed(points - nudge) for nudge in nudges]
        return np.transpose(rises) / (2 * sizes)


def through_numpy(function: Map, transposed: Callable[..., np.ndarray]) -> Map:
    """A map that is computed in NumPy and float64, as `jit`, `vmap` and `grad` take it.

    `transposed(rows, *cotangents)` is its reverse derivative.
    """

    @jax.custom_vjp
    def traced(rows: Array) -> tuple[Array, Array]:
        return _call(function, (rows, rows[..., 0]), rows)

    def backward(rows: Array, cotangents: tuple[Array, Array]) -> tuple[Array]:
        return (_call(transposed, rows, rows, *cotangents),)

    traced.defvjp(lambda rows: (traced(rows), rows), backward)
    return traced


def _call(function: Callable, like: Array, rows: Array, *others: Array) -> Array:
    def on_host(*arguments: Array) -> Array:
        batch, dtype = arguments[0].shape[:-1], arguments[0].dtype
        flat = [np.asarray(a, float).reshape(-1, *a.shape[len(batch) :]) for a in arguments]
        with np.errstate(all="ignore"):
            found = function(*flat)
            return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]).astype(dtype), found)

    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    return jax.pure_callback(on_host, shapes, rows, *others, vmap_method="broadcast_all")
