"""Evenly spaced items of a sequence whose length is not known in advance."""

from __future__ import annotations

from typing import Generic, TypeVar

import numpy as np

from ..flow.arrays import evenly

Item = TypeVar("Item")


class Thinned(Generic[Item]):
    """It holds under twice `size` items, by dropping every other one whenever it is full."""

    def __init__(self, size: int) -> None:
        self._size, self._stride, self._count = size, 1, 0
        self._items: list[Item] = []

    def add(self, item: Item) -> None:
        if self._count % self._stride == 0:
            self._items.append(item)
        self._count += 1
        if len(self._items) == 2 * self._size:
            self._items, self._stride = self._items[::2], 2 * self._stride

    @property
    def places(self) -> np.ndarray:
        """Of the `spaced` items in the sequence."""
        return self._stride * evenly(min(self._size, len(self._items)), len(self._items))

    def spaced(self) -> list[Item]:
        """`size` items from all along the sequence, or the whole of a shorter one."""
        return [self._items[place // self._stride] for place in self.places]
