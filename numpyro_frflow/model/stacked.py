"""The energy of a stack of data sets, compiled once with the data set as an index."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..compile.loops import FEW_ITERATIONS, MAX_ITERATIONS
from ..flow.arrays import Array
from .batched import vectorise
from .compiled import CompiledModel
from .placement import Placement
from .program import Cost, Program
from .stack import Stack
from .traced import TracedModel

_BLOCK = 16  # points that share one read of a data set


class StackedModel(CompiledModel):
    """The points of a call are divided evenly, in order, among the data sets in `members`."""

    def __init__(
        self, stack: Stack, traced: TracedModel, placement: Placement, estimator: str
    ) -> None:
        self._stack = stack
        super().__init__(
            traced, placement, estimator, FEW_ITERATIONS, stack.stage, is_for_many=True
        )

    def data_set(self, index: int) -> TracedModel:
        return dataclasses.replace(self.traced, binding=self._stack[index])

    def _compile(
        self, program: Program, function: Callable, rows: tuple, cost: Cost, **options: Any
    ) -> Callable:
        # A point that raises takes its block with it.
        block = 1 if cost.callbacks else options.get("size") or _BLOCK
        limit = options.get("max_iterations", MAX_ITERATIONS)

        def on_block(operands: list[Array], member: Array, *blocks: Array) -> Any:
            own = program.own(operands, member)
            return vectorise(lambda *row: function(own, *row), cost, limit)(*blocks)

        shapes = (jax.ShapeDtypeStruct((block, *row.shape), row.dtype) for row in rows)
        batched = self._batched(
            program,
            on_block,
            (jax.ShapeDtypeStruct((), np.uint32), *shapes),
            # The loops are bounded within a block.
            cost._replace(largest=cost.largest * block, total=cost.total * block, any_loops=False),
            **options,
        )

        def call(members: np.ndarray, *inputs: np.ndarray, **options: Any) -> Any:
            count, each = len(members), len(inputs[0]) // len(members)
            padded = each + -each % block
            blocks = (_padded(a, count, padded).reshape(-1, block, *a.shape[1:]) for a in inputs)
            found = batched(np.repeat(members, padded // block), *blocks, **options)
            return jax.tree.map(
                lambda a: a.reshape(count, padded, *a.shape[2:])[:, :each].reshape(
                    count * each, *a.shape[2:]
                ),
                found,
            )

        return call


def _padded(rows: np.ndarray, count: int, length: int) -> np.ndarray:
    """In `count` equal parts, each filled up with its last row."""
    parts = rows.reshape(count, len(rows) // count, *rows.shape[1:])
    return parts if parts.shape[1] == length else parts.take(np.arange(length), 1, mode="clip")
