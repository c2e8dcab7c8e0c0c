"""The paper's planar, radial and triangular maps, invertible for every value of their parameters.

Each acts on the last axis. `forward` returns F(u) and log |det F'(u)|. `pullback` returns the
gradient of `cotangent . F(u) + weight * log |det F'(u)|` with respect to u, and with respect to
the parameters at each point. It is written out so that a fit in NumPy compiles nothing for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .arrays import Array, namespace


class PlanarMap(NamedTuple):
    """F(u) = u + y tanh(w . u + b), with y adjusted along w so that w . y > -1."""

    normal: Float[Array, " d"]
    shift: Float[Array, " d"]
    bias: Float[Array, ""]

    def forward(self, u: Array) -> tuple[Array, Array]:
        xp = namespace(self, u)
        shift, slope, _ = self._constrained()
        t = xp.tanh(u @ self.normal + self.bias)
        return u + t[..., None] * shift, xp.log1p(slope * (1 - t**2))

    def inverse(self, x: Array) -> Array:
        xp = namespace(self, x)
        shift, slope, _ = self._constrained()
        goal = x @ self.normal + self.bias  # equals a + slope tanh(a), which rises with a
        a, reach = goal, xp.abs(slope)
        for _ in range(32):
            reach = reach / 2
            a = a - reach * xp.sign(a + slope * xp.tanh(a) - goal)
        # One Newton step doubles the digits, and gives autodiff the right derivative.
        a = a - (a + slope * xp.tanh(a) - goal) / (1 + slope * (1 - xp.tanh(a) ** 2))
        return x - xp.tanh(a)[..., None] * shift

    def pullback(self, u: Array, cotangent: Array, weight: Array) -> tuple[Array, PlanarMap]:
        xp, w = namespace(self, u), self.normal
        shift, slope, adjustment = self._constrained()
        t = xp.tanh(u @ w + self.bias)[..., None]
        d_log = weight[..., None] * (1 - t**2) / (1 + slope * (1 - t**2))
        d_a = (cotangent @ shift)[..., None] * (1 - t**2) - 2 * d_log * slope * t
        d_adjustment = t * (cotangent @ w)[..., None] / (w @ w)
        sigmoid = -xp.expm1(-1 - slope)
        d_dot = d_log * sigmoid + d_adjustment * (sigmoid - 1)
        by_adjustment = adjustment * (t * cotangent - 2 * d_adjustment * w)
        d_normal = d_a * u + d_dot * self.shift + by_adjustment
        return cotangent + d_a * w, PlanarMap(d_normal, t * cotangent + d_dot * w, d_a[..., 0])

    def _constrained(self) -> tuple[Array, Array, Array]:
        dot = self.normal @ self.shift
        slope = namespace(self).logaddexp(0.0, dot + math.log(math.e - 1)) - 1
        adjustment = (slope - dot) / (self.normal @ self.normal)
        return self.shift + adjustment * self.normal, slope, adjustment


class RadialMap(NamedTuple):
    """F(u) = u + beta (u - c) / (alpha + |u - c|), with beta = alpha (zoom - 1) > -alpha."""

    centre: Float[Array, " d"]
    log_alpha: Float[Array, ""]
    log_zoom: Float[Array, ""]

    def forward(self, u: Array) -> tuple[Array, Array]:
        xp, (alpha, beta) = namespace(self, u), self._constrained()
        reach = alpha + xp.linalg.norm(u - self.centre, axis=-1)
        log_det = (u.shape[-1] - 1) * xp.log1p(beta / reach) + xp.log1p(alpha * beta / reach**2)
        return u + (beta / reach)[..., None] * (u - self.centre), log_det

    def inverse(self, x: Array) -> Array:
        xp, (alpha, beta) = namespace(self, x), self._constrained()
        image = xp.linalg.norm(x - self.centre, axis=-1, keepdims=True)
        half = (image - alpha - beta) / 2
        radius = half + xp.sqrt(half**2 + alpha * image)
        return self.centre + (x - self.centre) / (1 + beta / (alpha + radius))

    def pullback(self, u: Array, cotangent: Array, weight: Array) -> tuple[Array, RadialMap]:
        xp, (alpha, beta) = namespace(self, u), self._constrained()
        offset = u - self.centre
        radius = xp.linalg.norm(offset, axis=-1)
        reach = alpha + radius
        across, along = beta / reach, alpha * beta / reach**2
        d_across = (cotangent * offset).sum(-1) + weight * (u.shape[-1] - 1) / (1 + across)
        d_along = weight / (1 + along)
        d_radius = -(d_across * across + 2 * d_along * along) / reach
        outward = offset / xp.where(radius > 0, radius, 1.0)[..., None]
        d_offset = across[..., None] * cotangent + d_radius[..., None] * outward
        d_beta = d_across / reach + d_along * alpha / reach**2
        d_log_alpha = alpha * d_radius + d_along * along + beta * d_beta
        return cotangent + d_offset, RadialMap(-d_offset, d_log_alpha, (alpha + beta) * d_beta)

    def _constrained(self) -> tuple[Array, Array]:
        xp = namespace(self)
        return xp.exp(self.log_alpha), xp.exp(self.log_alpha) * xp.expm1(self.log_zoom)


class TriangularMap(NamedTuple):
    """F(u) = B u + b + exp(C u + c) * u, with B and C strictly lower triangular.

    Only the first `width` columns of B and C are stored; the rest are zero.
    """

    shift_matrix: Float[Array, "d width"]
    shift: Float[Array, " d"]
    log_scale_matrix: Float[Array, "d width"]
    log_scale: Float[Array, " d"]

    @classmethod
    def identity(cls, dim: int, width: int) -> TriangularMap:
        return cls(np.zeros((dim, width)), np.zeros(dim), np.zeros((dim, width)), np.zeros(dim))

    def forward(self, u: Array) -> tuple[Array, Array]:
        shifts, log_scales = self._masked()
        lead = u[..., : shifts.shape[1]]
        log_scale = lead @ log_scales.T + self.log_scale
        x = lead @ shifts.T + self.shift + namespace(self, u).exp(log_scale) * u
        return x, log_scale.sum(-1)

    def inverse(self, x: Array) -> Array:
        xp = namespace(self, x)
        shifts, log_scales = self._masked()
        rest, log_scale = x - self.shift, self.log_scale + xp.zeros_like(x)
        for column in range(shifts.shape[1]):
            solved = (rest[..., column] * xp.exp(-log_scale[..., column]))[..., None]
            rest = rest - solved * shifts[:, column]
            log_scale = log_scale + solved * log_scales[:, column]
        return rest * xp.exp(-log_scale)

    def pullback(self, u: Array, cotangent: Array, weight: Array) -> tuple[Array, TriangularMap]:
        d_u, d_log_scale = self.pullback_points(u, cotangent, weight)
        lead = u[..., None, : self.shift_matrix.shape[1]] * self._mask()
        d_shifts, d_log_scales = cotangent[..., None] * lead, d_log_scale[..., None] * lead
        return d_u, TriangularMap(d_shifts, cotangent, d_log_scales, d_log_scale)

    def pullback_points(self, u: Array, cotangent: Array, weight: Array) -> tuple[Array, Array]:
        """The gradient in u alone, and in the log scales, without the large outer products."""
        xp = namespace(self, u)
        shifts, log_scales = self._masked()
        width = shifts.shape[1]
        direct = cotangent * xp.exp(u[..., :width] @ log_scales.T + self.log_scale)
        d_log_scale = direct * u + weight[..., None]
        d_lead = direct[..., :width] + cotangent @ shifts + d_log_scale @ log_scales
        return xp.concatenate([d_lead, direct[..., width:]], axis=-1), d_log_scale

    def _mask(self) -> Array:
        return np.tril(np.ones(self.shift_matrix.shape, bool), -1)

    def _masked(self) -> tuple[Array, Array]:
        mask = self._mask()
        return self.shift_matrix * mask, self.log_scale_matrix * mask


class ShearMap(NamedTuple):
    """F(u)_i = u_i + sum_{k <= j < i} A_ijk u_j u_k, over the first `width` coordinates.

    It bends a ridge without changing any volume. Fits that release 0.1.0 saved may hold one.
    """

    bends: Float[Array, "d width width"]

    def forward(self, u: Array) -> tuple[Array, Array]:
        return u + self._shift(u), 0 * u[..., 0]

    def inverse(self, x: Array) -> Array:
        u = x
        for _ in range(self.bends.shape[1]):  # each pass fixes one more leading coordinate
            u = x - self._shift(u)
        return u

    def pullback(self, u: Array, cotangent: Array, weight: Array) -> tuple[Array, ShearMap]:
        d_bends = cotangent[..., None, None] * self._products(u)[..., None, :, :] * self._mask()
        return self.pullback_points(u, cotangent, weight)[0], ShearMap(d_bends)

    def pullback_points(self, u: Array, cotangent: Array, weight: Array) -> tuple[Array, None]:
        xp, width = namespace(self, u), self.bends.shape[1]
        form = xp.tensordot(cotangent, self.bends * self._mask(), 1)
        d_lead = cotangent[..., :width] + ((form + form.mT) @ u[..., :width, None])[..., 0]
        return xp.concatenate([d_lead, cotangent[..., width:]], axis=-1), None

    def _products(self, u: Array) -> Array:
        lead = u[..., : self.bends.shape[1]]
        return lead[..., :, None] * lead[..., None, :]

    def _shift(self, u: Array) -> Array:
        bends = self.bends * self._mask()
        return namespace(self, u).tensordot(self._products(u), bends, ((-2, -1), (1, 2)))

    def _mask(self) -> Array:
        i, j, k = np.indices(self.bends.shape, sparse=True)
        return (k <= j) & (j < i)


Map = PlanarMap | RadialMap | TriangularMap | ShearMap
