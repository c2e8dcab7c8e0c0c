"""Buffers, and strided views of them as in NumPy. Moving data about makes no statement."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

BOOL, INDEX, FLOAT = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

Shape = tuple[int, ...]
# How a new axis runs through an old view: (the old axis, the step along it), or None to repeat.
Walk = tuple[int, int] | None


@dataclass(eq=False, slots=True)
class Buffer:
    """A flat array."""

    size: int
    dtype: np.dtype
    depth: int = 0  # of the scope that computes it; see `Graph`
    is_varying: bool = False  # between the lanes, so that each element is a vector
    is_external: bool = False  # the caller's memory
    literal: np.generic | None = None  # the value of a scalar that is known at compile time


class Lookup(NamedTuple):
    """The term `index * stride` of an address, where 0 <= index < count is known only later."""

    indices: View
    stride: int
    extent: int


class View(NamedTuple):
    """Element i lies at `offset + strides . i` in the buffer, plus each lookup's term at i."""

    buffer: Buffer
    shape: Shape
    strides: Shape  # zero along an axis that repeats, or that has one element
    offset: int = 0
    lookups: tuple[Lookup, ...] = ()

    @classmethod
    def of(cls, buffer: Buffer, shape: Shape) -> View:
        """The whole buffer, in row-major order."""
        strides = (math.prod(shape[axis + 1 :]) if n > 1 else 0 for axis, n in enumerate(shape))
        return cls(buffer, shape, tuple(strides))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        """The type in which its elements are computed."""
        return FLOAT if self.buffer.dtype.kind == "f" else self.buffer.dtype

    @property
    def is_whole(self) -> bool:
        return self.size == self.buffer.size and self == View.of(self.buffer, self.shape)

    @property
    def is_varying(self) -> bool:
        return any(view.buffer.is_varying for view in self.parts())

    @property
    def distinct_shape(self) -> Shape:
        """Its shape, with one for each axis along which it only repeats."""
        moves = zip(*(view.strides for view in self.parts()), strict=True)
        return tuple(n if any(own) else min(n, 1) for n, own in zip(self.shape, moves, strict=True))

    def parts(self) -> Iterator[View]:
        """This view, and the views of all indices that it looks up."""
        yield self
        for lookup in self.lookups:
            yield from lookup.indices.parts()

    def terms(self) -> list[tuple[int, int]]:
        """The stride and the extent of each term of an address: the axes', then the lookups'."""
        looked_up = [(lookup.stride, lookup.extent) for lookup in self.lookups]
        return [*zip(self.strides, self.shape, strict=True), *looked_up]

    def walked(
        self, shape: Sequence[int], walks: Sequence[Walk], start: Sequence[int] = ()
    ) -> View:
        """The view of that shape whose axes make those walks, from the index `start`."""
        strides = tuple(
            self.strides[walk[0]] * walk[1] if walk and n > 1 else 0
            for n, walk in zip(shape, walks, strict=True)
        )
        offset = self.offset + sum(
            i * stride for i, stride in zip(start, self.strides, strict=False)
        )
        lookups = tuple(
            lookup._replace(indices=lookup.indices.walked(shape, walks, start))
            for lookup in self.lookups
        )
        return View(self.buffer, tuple(shape), strides, offset, lookups)

    def broadcast(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> View:
        """The view repeated to `shape`. Its own axes become `axes`, by default the last ones."""
        if axes is None and shape == self.shape:
            return self
        axes = range(len(shape) - len(self.shape), len(shape)) if axes is None else axes
        walks = {new: (old, 1) for old, new in enumerate(axes)}
        return self.walked(shape, [walks.get(axis) for axis in range(len(shape))])

    def transposed(self, axes: Sequence[int]) -> View:
        """The view with those axes in that order. Any other stays at its first element."""
        return self.walked([self.shape[axis] for axis in axes], [(axis, 1) for axis in axes])

    def without(self, *axes: int) -> View:
        """The first element along those axes."""
        return self.transposed([axis for axis in range(len(self.shape)) if axis not in axes])

    def part(self, axis: int, start: int, count: int, step: int = 1) -> View:
        """`count` elements along one axis."""
        shape, walks = list(self.shape), [(own, 1) for own in range(len(self.shape))]
        shape[axis], walks[axis] = count, (axis, step)
        return self.walked(shape, walks, [0] * axis + [start])

    def reversed(self, axis: int) -> View:
        return self.part(axis, self.shape[axis] - 1, self.shape[axis], -1)

    def reshaped(self, shape: Shape) -> View | None:
        """The same elements in row-major order, or None if no strides give them."""
        if not self.size:
            return View.of(self.buffer, shape)
        old = [(axis, n) for axis, n in enumerate(self.shape) if n > 1]
        walks: list[Walk] = []
        axis, used, room = 0, 1, 1  # of the run of old axes that is being dealt out
        for n in reversed(shape):
            if room == used and n > 1:
                (axis, room), used = old.pop(), 1
            while room % (used * n):
                outer, extent = old.pop()
                if any(own.strides[outer] != own.strides[axis] * room for own in self.parts()):
                    return None
                room *= extent
            walks.append((axis, used) if n > 1 else None)
            used *= n
        return self.walked(shape, walks[::-1])
