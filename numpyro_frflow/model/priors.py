"""The location and the scale of each latent's prior, given the latents above it."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from ..compile.numpyro_internals import Site
from ..flow.arrays import Array
from ..target import Priors
from .replay import Bound, trace_at
from .sites import SCANNED, Layout, elementwise

LOCATION_SCALE = dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic
_CORRELATED = dist.MultivariateNormal, dist.MultivariateStudentT


def priors_at(model: Bound, layout: Layout, x: Array) -> Priors:
    """The priors at x, (d,), in its unconstrained coordinates."""
    if layout.is_bare:  # its latents are flat, and its trace is slow
        return Priors(*jnp.full((3, layout.dim), jnp.nan))
    trace, values = trace_at(model, layout, x), layout.unflatten(x)
    parts = [Priors(*jnp.full((3, layout.spare), jnp.nan))]
    for latent in layout.latents:
        found = _prior_of(trace[latent.name], values[latent.name])
        parts.append(Priors(*(latent.flatten(jnp.broadcast_to(a, latent.shape)) for a in found)))
    return Priors(*map(jnp.concatenate, zip(*parts, strict=True)))


def _prior_of(site: Site, value: Array) -> Priors:
    prior = elementwise(site["fn"])
    prior = prior.base_dist if type(prior) is dist.LogNormal else prior
    if SCANNED in site["infer"]:  # its steps lean on each other
        prior = None
    if type(prior) in LOCATION_SCALE:
        location, scale = prior.loc, prior.scale
    elif type(prior) in _CORRELATED:
        location, scale = prior.loc, jnp.linalg.norm(prior.scale_tril, axis=-1)
    elif type(prior) is dist.GaussianRandomWalk:
        location, scale = 0.0, jnp.expand_dims(prior.scale, -1)
    else:
        return Priors(jnp.nan, jnp.nan, jnp.nan)
    return Priors(location, jnp.log(scale), jax.grad(lambda z: -prior.log_prob(z).sum())(value))
