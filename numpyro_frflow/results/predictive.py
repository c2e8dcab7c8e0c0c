"""The fit in NumPyro's own terms: a guide, replicated data, and a warm start for NUTS."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from ..flow.approximation import Approximation
from ..flow.arrays import Array
from ..guards import guarded
from ..model import replay
from ..model.program import tracing
from ..model.sites import Layout, Trace
from ..model.traced import Binding

_MAX_DENSE_MASS = 256
_BATCH_ELEMENTS = 1 << 22


def draw_sites(binding: Binding, layout: Layout, x: Array, key: Array) -> dict[str, Array]:
    """The latent and deterministic sites at one flat point."""
    model = handlers.seed(binding.bind([jnp.asarray(a) for a in binding.arrays]), key)
    with tracing(), handlers.block():
        return replay.evaluate(
            model, layout, jnp.asarray(x), jax.random.bits(key, (2,), "uint32")
        ).posterior


def make_guide(
    approximation: Approximation, locate: Callable[[tuple, dict], tuple[Binding, Layout]]
) -> Callable:
    def guide(*args: Any, **kwargs: Any) -> dict[str, Array]:
        """Sample the latent sites from the fitted density, without the correction."""
        key = numpyro.prng_key()
        if key is None:
            raise ValueError("The guide needs a key: use Predictive, or numpyro.handlers.seed.")
        with handlers.block():
            binding, layout = locate(args, kwargs)
        point_key, site_key = jax.random.split(key)
        values = draw_sites(binding, layout, approximation.sample(point_key), site_key)
        return {
            name: numpyro.sample(name, dist.Delta(values[name], event_dim=values[name].ndim))
            for name in layout.sampled
        }

    return guide


def replicate(
    binding: Binding, layout: Layout, samples: Mapping[str, np.ndarray], key: Array, width: int
) -> dict[str, np.ndarray]:
    """New observations for each draw, each given the real observations that it depends on."""

    def draw(trace: Trace, key: Array) -> dict[str, Array]:
        replicas = {}
        for name, own in zip(
            layout.observed, jax.random.split(key, len(layout.observed)), strict=True
        ):
            fn, value = trace[name]["fn"], trace[name]["value"]
            batch = jnp.shape(value)[: jnp.ndim(value) - fn.event_dim]
            replicas[name] = fn.expand(np.broadcast_shapes(batch, fn.batch_shape)).sample(own)
        return replicas

    return _over_draws(draw, binding, layout, samples, key, width)


def warm_start(
    binding: Binding, layout: Layout, samples: Mapping[str, np.ndarray], num_chains: int
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Arguments for `NUTS`, and initial points, in NumPyro's own unconstrained coordinates."""
    names = tuple(latent.name for latent in layout.latents)

    def unconstrain(trace: Trace, key: Array) -> dict[str, Array]:
        return {n: dist.biject_to(trace[n]["fn"].support).inv(trace[n]["value"]) for n in names}

    draws = _over_draws(unconstrain, binding, layout, samples, jax.random.PRNGKey(0), layout.dim)
    flat = np.hstack([draws[name].reshape(len(draws[name]), -1) for name in names]).astype(float)
    usable = np.flatnonzero(np.isfinite(flat).all(1))  # a draw may round onto its bound
    flat = flat[usable]
    variances = np.where(np.ptp(flat, axis=0) > 0, flat.var(0), 1.0)
    dense = flat.shape[1] <= min(_MAX_DENSE_MASS, len(flat) / 8)
    if dense:
        covariance = np.atleast_2d(np.cov(flat.T, bias=True))
        np.fill_diagonal(covariance, variances * (1 + 1e-6))
        mass = {"dense_mass": [names], "inverse_mass_matrix": {names: jnp.asarray(covariance)}}
    else:
        ends = np.cumsum([draws[name][0].size for name in names])[:-1]
        blocks = zip(names, np.split(variances, ends), strict=True)
        mass = {"inverse_mass_matrix": {(name,): jnp.asarray(block) for name, block in blocks}}
    chosen = usable[np.linspace(0, len(usable) - 1, num_chains + 2).astype(int)[1:-1]]
    index = chosen if num_chains > 1 else chosen[0]
    return {**mass, "adapt_mass_matrix": False}, {n: jnp.asarray(draws[n][index]) for n in names}


def _over_draws(
    function: Callable[[Trace, Array], dict[str, Array]],
    binding: Binding,
    layout: Layout,
    samples: Mapping[str, np.ndarray],
    key: Array,
    width: int,
) -> dict[str, np.ndarray]:
    latents = {name: samples[name] for name in layout.sampled}
    keys = jax.random.split(key, len(latents[layout.sampled[0]]))

    @jax.jit
    @guarded
    def run(arrays: list[Array], rows: Any) -> dict[str, Array]:
        def one(row: tuple[dict[str, Array], Array]) -> dict[str, Array]:
            model = handlers.substitute(replay.full_data(binding.bind(arrays)), row[0])
            return function(handlers.trace(model).get_trace(), row[1])

        size = max(1, _BATCH_ELEMENTS // max(width, 1))
        divisor = next(n for n in range(min(size, len(keys)), 0, -1) if len(keys) % n == 0)
        return jax.lax.map(one, rows, batch_size=divisor)

    with tracing():
        return jax.tree.map(np.asarray, run(binding.arrays, (latents, keys)))
