"""Keep evenly spaced items of a sequence whose length is not known in advance."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from ..flow.arrays import evenly, put, take

Item = TypeVar("Item")  # a pytree of arrays


@dataclass(frozen=True)
class Thinned(Generic[Item]):
    """Under twice `size` items, of which every other one is dropped whenever they are that many.

    They are copied into one block, since the memory of many small arrays is seldom returned to the
    system. `with_item` writes only to a row that this object does not use, so an interrupt at any
    moment leaves it whole.
    """

    size: int
    stride: int = 1  # between two items in the sequence
    length: int = 0  # of the sequence so far
    block: Any = None
    rows: Any = None  # of the block: those of the items in order, and then the free ones

    @classmethod
    def of(cls, items: Iterable[Item], size: int, stride: int) -> Thinned[Item]:
        """Up to `size` items that lay `stride` apart in a sequence."""
        found = reduce(cls.with_item, items, cls(size))
        return replace(found, stride=stride, length=stride * found.length)

    def __len__(self) -> int:
        """The number of `spaced` items."""
        return min(self.size, self._held)

    def with_item(self, item: Item) -> Thinned[Item]:
        """The items of the sequence that goes on with this one."""
        block, rows, stride = self.block, self.rows, self.stride
        if block is None:
            rows = np.arange(2 * self.size)
            block = jax.tree.map(lambda leaf: np.empty((len(rows), *leaf.shape), leaf.dtype), item)
        if self.length % stride == 0:
            put(block, rows[self._held], item)
            if self._held + 1 == len(rows):
                rows, stride = np.r_[rows[::2], rows[1::2]], 2 * stride
        return replace(self, stride=stride, length=self.length + 1, block=block, rows=rows)

    @property
    def places(self) -> np.ndarray:
        """The positions of the `spaced` items in the sequence."""
        return self.stride * evenly(len(self), self._held)

    def spaced(self) -> list[Item]:
        """`size` items from all along the sequence, or the whole of a shorter one.

        They are views, which items that are added later may overwrite.
        """
        return [take(self.block, row) for row in self.rows[self.places // self.stride]]

    def stacked(self) -> Item:
        """A copy of the `spaced` items, whose leaves have shape (n, items, ...) for (n, ...)."""
        rows = self.rows[self.places // self.stride]
        return jax.tree.map(lambda leaf: np.stack([leaf[row] for row in rows], axis=1), self.block)

    @property
    def _held(self) -> int:
        return -(-self.length // self.stride)
