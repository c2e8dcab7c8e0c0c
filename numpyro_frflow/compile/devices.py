"""Where arrays live: on one device, or spread over devices and processes by nodes or by rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..errors import ModelError
from ..flow.arrays import Array, generator
from ..model.data import Arguments, is_distributed, leaves, map_leaves

_AS_AN_ARGUMENT = "Pass it to run as an argument, or in a dict or tuple."


@dataclass(frozen=True)
class Placement:
    """The devices, and what to shard over them. Every process must make the same calls in order."""

    devices: tuple[Any, ...] = ()
    shard: str = "nodes"

    @classmethod
    def of(cls, devices: Sequence[Any] | None, shard: str) -> Placement:
        if shard not in ("nodes", "rows"):
            raise ValueError(f'shard must be "nodes" or "rows"; got {shard!r}.')
        if devices is None:
            if shard == "rows":
                raise ValueError('shard="rows" needs devices, such as devices=jax.devices().')
            return cls()
        given = tuple(devices) if isinstance(devices, Sequence) else ()
        if not given or not all(isinstance(device, jax.Device) for device in given):
            raise ValueError(f"devices must be a list such as jax.devices(); got {devices!r}.")
        return cls(given, shard)

    def __reduce__(self) -> tuple:
        """The devices by name, since they cannot be pickled themselves."""
        return _on_devices, ([(device.platform, device.id) for device in self.devices], self.shard)

    @property
    def batch_multiple(self) -> int:
        return len(self.devices) if self.devices and self.shard == "nodes" else 1

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def following(self, arrays: Sequence[Any]) -> Placement:
        """A placement by rows on the devices of any distributed array, or else this one."""
        for array in filter(is_distributed, arrays):
            return Placement(tuple(array.sharding.devices_indices_map(array.shape)), "rows")
        return self

    def sharding(self, split: bool) -> NamedSharding:
        return NamedSharding(self._mesh, PartitionSpec("shards") if split else PartitionSpec())

    def check_same_key(self, key: Array) -> None:
        """Raise `ValueError` if the processes have other keys.

        They would add up densities at different points, and then hang.
        """
        if not self.spans_processes:
            return
        own, size = generator(key).integers(1 << 31, size=1, dtype=np.int32), len(self.devices)
        marks = jax.make_array_from_callback((size,), self.sharding(True), lambda _: own)
        gathered = jax.jit(lambda marks: marks, out_shardings=self.sharding(False))(marks)
        if (np.asarray(gathered) != own).any():
            raise ValueError("The processes were given different keys. Pass each the same key.")

    def put_operands(self, operands: Sequence[Array]) -> list[Array]:
        arrays = [a if isinstance(a, jax.Array) else _canonical(a) for a in operands]
        if not self.devices:
            return jax.device_put(arrays)
        return [
            self._put(array, split and len(array) % len(self.devices) == 0)
            for array, split in zip(arrays, self._row_arrays(arrays), strict=True)
        ]

    def put_batch(self, batch: np.ndarray) -> Array:
        return self._put(batch, self.shard == "nodes") if self.devices else batch

    def lower(self, function: Callable, operands: list[Array], *batches: Any) -> Any:
        """`function(operands, *batches)`, lowered so that every process can read its outputs."""
        if not self.devices:
            return jax.jit(function).lower(operands, *batches)

        def constrained(operands: list[Array], *batches: Array) -> Any:
            # An input must divide evenly over the devices, but an intermediate need not.
            rows, split = self.sharding(True), self._row_arrays(operands)
            operands = [
                jax.lax.with_sharding_constraint(array, rows) if is_rows else array
                for array, is_rows in zip(operands, split, strict=True)
            ]
            return function(operands, *batches)

        sharding = self.sharding(self.shard == "nodes")
        shapes = [jax.ShapeDtypeStruct(b.shape, b.dtype, sharding=sharding) for b in batches]
        return jax.jit(constrained, out_shardings=self.sharding(False)).lower(operands, *shapes)

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("shards",))

    def _row_arrays(self, arrays: Sequence[Array]) -> list[bool]:
        """Whether each array is sharded by rows, which are the longest leading axis."""
        longest = max((a.shape[:1] for a in arrays), default=())
        return [self.shard == "rows" and a.ndim > 0 and a.shape[:1] == longest for a in arrays]

    def _put(self, array: Array, split: bool) -> Array:
        if is_distributed(array):
            return array
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            data = self._put(jax.random.key_data(array), split)
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
        host = np.asarray(array)
        return jax.make_array_from_callback(host.shape, self.sharding(split), host.__getitem__)


def _on_devices(names: list[tuple[str, int]], shard: str) -> Placement:
    """The same devices if this process has them all, and else the default one."""
    present = {(device.platform, device.id): device for device in jax.devices()} if names else {}
    if not present.keys() >= set(names):
        return Placement()
    return Placement(tuple(present[name] for name in names), shard)


def _canonical(array: Array) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def on_one_mesh(data: Arguments) -> Arguments:
    """The same shards, on a mesh where the compiler decides how every other array is divided.

    A user's own may be explicit, and would then ask that of each operation in the model.
    """
    placement = Placement().following(leaves(data))

    def moved(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable:
            return leaf
        if not is_distributed(leaf):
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
    """Raise `ModelError` for a distributed array that is no argument, and could not be moved."""
    placement = Placement().following(arrays)
    for array in filter(is_distributed, arrays):
        if getattr(array.sharding, "mesh", None) != placement.sharding(split=True).mesh:
            raise ModelError(
                f"The model reads an array of shape {array.shape} that is spread over processes, "
                f"from a closure or an object. {_AS_AN_ARGUMENT}"
            )


def check_meshes_agreed(error: Exception) -> None:
    """Raise `ModelError` if such an array tripped JAX first. Its errors have no one type."""
    is_of_meshes = any(word in str(error).lower() for word in ("mesh", "sharding"))
    if is_of_meshes and jax.process_count() > 1:
        raise ModelError(
            "The model seems to read an array that is spread over processes, from a closure or an "
            f"object. {_AS_AN_ARGUMENT} JAX says: {error}"
        ) from error
