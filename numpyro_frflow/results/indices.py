"""Find the sites that depend on an index beyond its array, which JAX clamps without a word."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..flow.arrays import Array, take
from ..jax_internals import Operation, rewritten
from ..model.sites import Layout, Trace
from .over_draws import Values, over_draws

_INPUT = {"sample": "fn", "deterministic": "value"}  # a discrete draw would hide a NaN


def sites_with_clamped_indices(
    trace: Callable[[Values, Array], Trace], layout: Layout, samples: Mapping[str, np.ndarray]
) -> set[str]:
    """At the first draw. An entry that the model discards with `jnp.where` does not count."""

    def nans(values: Values, key: Array) -> Values:
        return {
            name: sum(jnp.isnan(leaf).sum() for leaf in jax.tree.leaves(site[_INPUT[site["type"]]]))
            for name, site in trace(values, key).items()
            if site["type"] in _INPUT
        }

    def gained(values: Values, key: Array) -> Values:
        unclamped = rewritten(nans, _with_nan_beyond)
        return jax.tree.map(jnp.greater, unclamped(values, key), nans(values, key))

    found = over_draws(gained, layout, take(dict(samples), slice(1)))
    return {name for name, is_clamped in found.items() if is_clamped.item()}


def _with_nan_beyond(operation: Operation) -> Callable | None:
    if operation.is_unchecked_indexing and operation.operands[0].dtype.kind == "f":
        fill = jax.lax.GatherScatterMode.FILL_OR_DROP
        return lambda *operands: operation(*operands, mode=fill, fill_value=np.nan)
    return None
