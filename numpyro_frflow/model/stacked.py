"""The energy of a stack of data sets, compiled once with the data set as an index."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array
from ..guards import FEW_ITERATIONS
from .batched import vectorise
from .compiled import CompiledModel
from .placement import Placement
from .program import Cost, Program
from .stack import Stack
from .traced import TracedModel

_BLOCK = 16  # points that share one read of a data set


class StackedModel(CompiledModel):
    """The points of a call are divided evenly, in order, among the data sets in `members`."""

    _may_be_light = False  # over a stack, computing outweighs compiling

    def __init__(self, stack: Stack, placement: Placement, estimator: str) -> None:
        self._stack = stack
        super().__init__(stack.traced, placement, estimator, FEW_ITERATIONS, stack.stage)

    def data_set(self, index: int) -> TracedModel:
        return dataclasses.replace(self.traced, binding=self._stack[index])

    def _compile(
        self, program: Program, function: Callable, rows: tuple, cost: Cost, **options: Any
    ) -> Callable:
        # A point that raises takes its block with it.
        block = 1 if cost.callbacks else options.get("size") or _BLOCK

        def on_block(operands: list[Array], member: Array, *blocks: Array) -> Any:
            own = program.own(operands, member)
            return vectorise(lambda *row: function(own, *row), cost)(*blocks)

        shapes = (jax.ShapeDtypeStruct((block, *row.shape), row.dtype) for row in rows)
        batched = self._batched(
            program,
            on_block,
            (jax.ShapeDtypeStruct((), np.uint32), *shapes),
            cost._replace(largest=cost.largest * block, total=cost.total * block),
            **options,
        )

        def call(members: np.ndarray, *inputs: np.ndarray, **options: Any) -> Any:
            count, each = len(members), len(inputs[0]) // len(members)
            padded = np.minimum(np.arange(each + -each % block), each - 1)
            index = (each * np.arange(count)[:, None] + padded).reshape(-1, block)
            found = batched(
                np.repeat(members, len(padded) // block),
                *(a[index] for a in inputs),
                **options,
            )
            return jax.tree.map(
                lambda a: a.reshape(count, len(padded), *a.shape[2:])[:, :each].reshape(
                    count * each, *a.shape[2:]
                ),
                found,
            )

        return call
