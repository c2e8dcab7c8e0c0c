"""Data whose rows are spread over processes, so that none holds them all."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from .data import Arguments, leaves, map_leaves
from .placement import Placement, is_spread

_AS_AN_ARGUMENT = "Pass it to run as an argument, or in a dict or tuple."


def on_one_mesh(data: Arguments) -> Arguments:
    """The same shards, on a mesh where the compiler decides how every other array is divided.

    A user's own may be explicit, and would then ask that of each operation in the model.
    """
    placement = Placement().following(leaves(data))

    def moved(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable:
            return leaf
        if not is_spread(leaf):
            return jax.device_put(np.asarray(leaf))
        rows = placement.sharding(split=True)
        if not leaf.sharding.is_equivalent_to(rows, leaf.ndim):
            raise ValueError(
                f"An argument of shape {leaf.shape} is spread over processes as {leaf.sharding}. "
                "Divide every such array along its first axis alone, over the same devices."
            )
        shards = [shard.data for shard in leaf.addressable_shards]
        return jax.make_array_from_single_device_arrays(leaf.shape, rows, shards)

    return map_leaves(moved, data) if placement.devices else data


def check_on_one_mesh(arrays: list[Array]) -> None:
    """What a model reads from elsewhere than its arguments could not be moved."""
    placement = Placement().following(arrays)
    for array in filter(is_spread, arrays):
        if getattr(array.sharding, "mesh", None) != placement.sharding(split=True).mesh:
            raise ModelError(
                f"The model reads an array of shape {array.shape} that is spread over processes, "
                f"from a closure or an object. {_AS_AN_ARGUMENT}"
            )


def check_meshes_agreed(error: Exception) -> None:
    """Such an array may also trip JAX before the trace is whole. Its errors have no one type."""
    is_of_meshes = any(word in str(error).lower() for word in ("mesh", "sharding"))
    if is_of_meshes and jax.process_count() > 1:
        raise ModelError(
            "The model seems to read an array that is spread over processes, from a closure or an "
            f"object. {_AS_AN_ARGUMENT} JAX says: {error}"
        ) from error
