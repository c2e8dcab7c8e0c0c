"""Where a search may start: at the user's own values, and at rough draws from the prior.

The draws are made from NumPy's noise. JAX's own samplers take longer to compile than most models
do, and a start need not be exact.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..flow.arrays import Array

Noise = Callable[[str, tuple[int, ...]], Array]  # (a `Generator` method, shape) -> draws

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


class GivenStarts(NamedTuple):
    """Starts that the user has given, which join the search's own and do not replace them."""

    values: tuple[Mapping[str, Array], ...] = ()  # of some or all latents, unconstrained
    strategy: Callable | None = None  # one of NumPyro's
    must_be_finite: bool = False  # the density, at the first of the values


def rough_draw(prior: Any, shape: tuple[int, ...], noise: Noise) -> Array | None:
    """A draw with about the prior's location and scale, or None where the box will do."""
    try:
        value = _draw(prior, shape, noise)
        return None if value is None else jnp.broadcast_to(value, shape)
    except (NotImplementedError, TypeError, ValueError):  # not built as its attributes suggest
        return None


def draw_between(quantiles: Array, noise: Noise) -> Array:
    """A draw of each entry from its evenly spaced `quantiles`, (m, *shape), by interpolation."""
    places = (len(quantiles) - 1) * noise("random", quantiles.shape[1:])
    below = jnp.minimum(places.astype(int), len(quantiles) - 2)
    low, high = (jnp.take_along_axis(quantiles, below[None] + step, axis=0)[0] for step in (0, 1))
    return low + (places - below) * (high - low)


def _draw(prior: Any, shape: tuple[int, ...], noise: Noise) -> Array | None:
    if isinstance(prior, _WRAPPERS):
        return rough_draw(prior.base_dist, shape, noise)
    if isinstance(prior, dist.MixtureSameFamily):
        return _mixture_draw(prior, shape, noise)
    if isinstance(prior, dist.MultivariateNormal | dist.MultivariateStudentT):
        return prior.loc + (prior.scale_tril * noise("standard_normal", shape)[..., None, :]).sum(
            -1
        )
    if isinstance(prior, dist.TransformedDistribution):
        if any(t.forward_shape(shape) != shape for t in prior.transforms):
            return None
        value = rough_draw(prior.base_dist, shape, noise)
        for transform in prior.transforms if value is not None else ():
            value = transform(value)
        return value
    if isinstance(prior, _TRUNCATED):  # a draw outside the support falls back to the box
        return rough_draw(prior.base_dist, shape, noise)
    if isinstance(prior, dist.Uniform):
        return prior.low + (prior.high - prior.low) * noise("random", shape)
    if isinstance(prior, dist.HalfNormal | dist.HalfCauchy):
        return prior.scale * noise("standard_exponential", shape)
    if isinstance(prior, dist.Gamma | dist.Exponential):
        spread = jnp.maximum(getattr(prior, "concentration", 1.0), 1.0) ** -0.5
        return prior.mean * jnp.exp(spread * noise("standard_normal", shape))
    if prior.support is constraints.real and hasattr(prior, "loc") and hasattr(prior, "scale"):
        return prior.loc + prior.scale * noise("standard_normal", shape)
    return None


def _mixture_draw(prior: Any, shape: tuple[int, ...], noise: Noise) -> Array | None:
    """A draw from any component alike, since a start should find the small ones too."""
    batch, event = shape[: len(shape) - prior.event_dim], prior.event_shape
    draws = rough_draw(prior.component_distribution, (*batch, prior.mixture_size, *event), noise)
    if draws is None:
        return None
    label = jnp.floor(prior.mixture_size * noise("random", (*batch, 1)))
    chosen = label == jnp.arange(prior.mixture_size)
    return jnp.where(chosen.reshape(chosen.shape + (1,) * len(event)), draws, 0).sum(len(batch))
