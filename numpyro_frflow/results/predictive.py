"""The fit in NumPyro's own terms: replicated data, and a warm start for NUTS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..flow.arrays import Array
from ..model.replay import trace_drawn, trace_given
from ..model.sites import Trace, in_step_order
from .last_fit import FittedModel
from .over_draws import Values, over_draws

_DRAWS_FOR_EACH_DIM = 8  # with fewer, a dense metric is mostly noise
_RIDGE = 1e-6  # keeps it positive definite in float32
_MAX_DENSE_MASS = 256


def replicate(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], key: Array
) -> dict[str, np.ndarray]:
    """New observations for each draw, each given the real observations that it depends on."""
    fitted.check_data()

    def draw(values: Values, key: Array) -> dict[str, Array]:
        of_model, of_data = jax.random.split(key)
        trace = trace_drawn(fitted.binding, values, of_model)
        return replicas(trace, fitted.layout.observed, of_data)

    return over_draws(draw, fitted.layout, samples, key)


def replicas(trace: Trace, names: Sequence[str], key: Array) -> dict[str, Array]:
    """A draw for each of those observed sites, in the shape of its data."""
    found = {}
    for name, own in zip(names, jax.random.split(key, len(names)), strict=True):
        fn, value = trace[name]["fn"], trace[name]["value"]
        batch = jnp.shape(value)[: jnp.ndim(value) - fn.event_dim]
        found[name] = fn.expand(np.broadcast_shapes(batch, fn.batch_shape)).sample(own)
    return found


def unconstrained(fitted: FittedModel, samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws of the continuous latents, in NumPyro's own unconstrained coordinates."""
    names = [latent.name for latent in fitted.layout.latents]

    def unconstrain(values: Values, key: Array) -> dict[str, Array]:
        trace = trace_given(fitted.binding, values)
        free = {n: dist.biject_to(trace[n]["fn"].support).inv(trace[n]["value"]) for n in names}
        return {name: in_step_order(trace[name], free[name]) for name in names}

    return over_draws(unconstrain, fitted.layout, samples)


def deterministic_sites(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], names: Sequence[str]
) -> Any:
    """The draws of those deterministic sites, each of which is an array or a pytree of arrays."""

    def at(values: Values, _: Array) -> dict[str, Any]:
        trace = trace_given(fitted.binding, values)
        return {name: jax.tree.map(jnp.asarray, trace[name]["value"]) for name in names}

    return over_draws(at, fitted.layout, samples) if names else {}


def warm_start(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], num_chains: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Arguments for `NUTS`, and initial points, in NumPyro's own unconstrained coordinates."""
    names = tuple(latent.name for latent in fitted.layout.latents)
    if not names:
        raise ValueError("The model has no continuous latent site, so NUTS has nothing to sample.")
    draws = unconstrained(fitted, samples)
    flat = np.hstack([draws[name].reshape(len(draws[name]), -1) for name in names]).astype(float)
    usable = np.flatnonzero(np.isfinite(flat).all(1))  # a draw may round onto its bound
    flat = flat[usable]
    variances = np.where(np.ptp(flat, axis=0) > 0, flat.var(0), 1.0)
    dense = flat.shape[1] <= min(_MAX_DENSE_MASS, len(flat) / _DRAWS_FOR_EACH_DIM)
    if dense:
        covariance = np.atleast_2d(np.cov(flat.T, bias=True))
        np.fill_diagonal(covariance, variances * (1 + _RIDGE))
        mass = {"dense_mass": [names], "inverse_mass_matrix": {names: jnp.asarray(covariance)}}
    else:
        ends = np.cumsum([draws[name][0].size for name in names])[:-1]
        blocks = zip(names, np.split(variances, ends), strict=True)
        mass = {"inverse_mass_matrix": {(name,): jnp.asarray(block) for name, block in blocks}}
    chosen = usable[np.linspace(0, len(usable) - 1, num_chains + 2).astype(int)[1:-1]]
    index = chosen if num_chains > 1 else chosen[0]
    return {**mass, "adapt_mass_matrix": False}, {n: jnp.asarray(draws[n][index]) for n in names}
