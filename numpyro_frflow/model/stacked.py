"""One model over a stack of data sets, compiled once with the data set as an index."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from .batched import Batched, vectorise
from .data import clean, is_traceable, leaves, map_leaves
from .placement import Placement
from .program import Cost
from .target import Target
from .traced import Binding, trace_binding

_BLOCK = 16  # points that share one read of a data set


class Stack:
    """Arguments whose arrays all have one row for each data set."""

    def __init__(self, model: Callable, args: tuple, kwargs: dict[str, Any]) -> None:
        self.whole = Binding(model, map_leaves(clean, (args, kwargs)), abstract=True)
        lengths = {len(leaf) for leaf in leaves(self.whole.data) if _is_stacked(leaf)}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                "run_many needs arrays whose first axes all count the data sets; got the lengths "
                f"{sorted(lengths)}. Bind arrays that all share with functools.partial(model, ...)."
            )
        (self.size,) = lengths

    def __getitem__(self, index: int) -> Binding:
        data = map_leaves(
            lambda leaf: np.asarray(leaf)[index, ...] if _is_stacked(leaf) else leaf,
            self.whole.data,
        )
        return Binding(self.whole.model, data, abstract=True)

    def with_gaps(self) -> np.ndarray:
        """The data sets that hold NaN."""
        gaps = [np.isnan(a).reshape(self.size, -1).any(1) for a in self.whole.arrays if a.ndim]
        return np.flatnonzero(np.any(gaps, axis=0))


class StackedTarget(Target):
    """The points of a call are divided evenly, in order, among the data sets in `members`."""

    shares_function = False  # over a stack, computing outweighs compiling

    def __init__(
        self,
        stack: Stack,
        placement: Placement,
        estimator: str,
        rng: np.random.Generator,
        init_strategy: Callable | None,
    ) -> None:
        try:
            traced = trace_binding(stack[0], rng, init_strategy)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "run_many traces the data, so the model must use jax.numpy on them and not branch "
                f"on their values. Otherwise call run for each data set. ({type(error).__name__})"
            ) from error
        self.members, self._stack = np.zeros(1, int), stack
        arrays = stack.whole.arrays
        shared = traced.outputs.operands[: -len(arrays)]
        self._stacked = [False] * len(shared) + [array.ndim > 0 for array in arrays]
        super().__init__(traced, placement, estimator, [*shared, *arrays])

    def select(self, index: int, num_gradient_evals: int, num_density_evals: int) -> None:
        """Become the target of one data set, which has cost that much so far."""
        self.members, self.centres = np.array([index]), np.zeros_like(self.centres)
        self.num_gradient_evals, self.num_density_evals = num_gradient_evals, num_density_evals
        self.nan_gradients[:] = False
        own = [
            np.asarray(a)[index] if stacked else a
            for a, stacked in zip(self.given, self._stacked, strict=True)
        ]
        outputs = dataclasses.replace(self.traced.outputs, operands=own)
        self.traced = dataclasses.replace(self.traced, binding=self._stack[index], outputs=outputs)

    def _compile(
        self, key: Hashable, function: Callable, rows: tuple, cost: Cost, **options: bool
    ) -> Callable:
        # A point that raises takes its block with it.
        block = 1 if cost.total == sys.maxsize or cost.callbacks else _BLOCK

        def on_block(operands: list[Array], member: Array, *blocks: Array) -> Any:
            own = [
                a[member] if stacked else a
                for a, stacked in zip(operands, self._stacked, strict=True)
            ]
            return vectorise(lambda *row: function(own, *row), cost)(*blocks)

        shapes = (jax.ShapeDtypeStruct((block, *row.shape), row.dtype) for row in rows)
        batched = Batched(
            (key, tuple(self._stacked), tuple(operand.shape for operand in self.operands)),
            on_block,
            self.operands,
            (jax.ShapeDtypeStruct((), np.uint32), *shapes),
            cost._replace(largest=cost.largest * block, total=cost.total * block),
            self.placement,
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


def _is_stacked(leaf: Any) -> bool:
    return is_traceable(leaf) and np.ndim(leaf) > 0
