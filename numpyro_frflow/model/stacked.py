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
from .placement import Placement
from .program import Cost, Program
from .stack import Stack
from .target import Target

_BLOCK = 16  # points that share one read of a data set


class StackedTarget(Target):
    """The points of a call are divided evenly, in order, among the data sets in `members`."""

    shares_function = False  # over a stack, computing outweighs compiling

    def __init__(self, stack: Stack, placement: Placement, estimator: str) -> None:
        self.members, self._stack = np.zeros(1, int), stack
        super().__init__(stack.traced, placement, estimator, stack.stage, FEW_ITERATIONS)

    def select(self, index: int, num_gradient_evals: int, num_density_evals: int) -> None:
        """Become the target of one data set, which has cost that much so far."""
        self.members, self.centres = np.array([index]), np.zeros_like(self.centres)
        self.num_gradient_evals, self.num_density_evals = num_gradient_evals, num_density_evals
        self.nan_gradients[:] = False
        self.traced = dataclasses.replace(self.traced, binding=self._stack[index])

    def _compile(
        self, program: Program, function: Callable, rows: tuple, cost: Cost, **options: Any
    ) -> Callable:
        # A point that raises takes its block with it.
        block = 1 if cost.callbacks else options.get("size") or _BLOCK

        def on_block(operands: list[Array], member: Array, *blocks: Array) -> Any:
            own = program.own(operands, member)
            return vectorise(lambda *row: function(own, *row), cost)(*blocks)

        shapes = (jax.ShapeDtypeStruct((block, *row.shape), row.dtype) for row in rows)
        batched = super()._compile(
            program,
            on_block,
            (jax.ShapeDtypeStruct((), np.uint32), *shapes),
            cost._replace(largest=cost.largest * block, total=cost.total * block),
            **options,
        )

        def call(*inputs: np.ndarray, **options: Any) -> Any:
            count, each = len(self.members), len(inputs[0]) // len(self.members)
            padded = np.minimum(np.arange(each + -each % block), each - 1)
            index = (each * np.arange(count)[:, None] + padded).reshape(-1, block)
            found = batched(
                np.repeat(self.members, len(padded) // block),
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
