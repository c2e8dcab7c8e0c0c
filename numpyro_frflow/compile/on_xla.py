"""A traced model's functions, compiled by XLA."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array
from ..model.outputs import Sites
from ..target import Routine, RoutineResult
from ..threads import CORES
from .batched import Batched, scatters_much, vectorise
from .derivatives import differentiate, values_of
from .devices import Placement
from .guards import MAX_ITERATIONS
from .precision import computed_float, users_float
from .program import Cost, Program
from .traced import TracedModel, point_shape, seed_shape

# In array elements a point. Below this, compiling costs more than computing: one function serves
# values, gradients and the way back. Above it, each gets a function of its own.
LIGHT = 50_000
_BLOCK = 16  # points that share one read of one of many data sets


class OnXLA:
    """Makes the functions, each of which begins to compile at once, in the background.

    They first take `dataset_indices`, the data sets among which the points are divided evenly and
    in order. If it `may_share`, a light model has one function for all purposes.
    """

    lanes = 1

    def __init__(
        self,
        traced: TracedModel,
        placement: Placement,
        program_of: Callable[..., Program],
        max_iterations: int,
        may_share: bool,
    ) -> None:
        self._traced, self._placement, self._program_of = traced, placement, program_of
        self._max_iterations, self._dim = max_iterations, traced.layout.dim
        self._potential, whole = values_of(traced.outputs), values_of(traced.outputs, True)
        is_costly = whole.cost.total > LIGHT or whole.cost.loops or whole.cost.callbacks
        # Discrete draws need a seed.
        self.is_light = may_share and not (is_costly or traced.layout.discrete)
        self._values = whole if self.is_light else self._potential
        self._latest: Callable | None = None
        self._first: Batched | None = None
        self.has_loops = False

    @property
    def cores(self) -> int:
        """The cores to share a routine among. Processes that share devices must agree on it."""
        if self._placement.devices or jax.default_backend() != "cpu":
            return self._placement.batch_multiple
        return CORES

    def derivatives(self, order: int) -> Callable:
        """Points -> the potential's partial sums, its derivatives up to `order`, and the sites."""
        self._latest = self._of_order(order, is_awaited=self._first is None)
        return self._latest

    @cached_property
    def single_gradient(self) -> Callable:
        """The function for one point, since a padded batch costs as much as a full one."""
        return self._of_order(1, size=1)

    def sites(self, choose: Callable[[Sites], Any], optimise: bool = True) -> Callable:
        """Points and seeds -> `choose(sites)`."""
        if self.is_light and (function := self._latest):
            return lambda dataset_indices, x, _: function(
                dataset_indices, x, pick=lambda found: choose(found[-1])
            )
        program = self._traced.outputs.only(lambda outputs: choose(outputs.sites))
        return self.outputs(program, optimise=optimise)

    def outputs(self, program: Program, **options: Any) -> Callable:
        """Points and seeds -> a part of the model's outputs. `options` are for `Batched`."""
        rows = point_shape(self._dim), seed_shape()
        return self._compile(program, None, program, rows, program.cost, **options)

    def routine(
        self, name: Hashable, routine: Routine, shared: tuple, row: jax.ShapeDtypeStruct, block: int
    ) -> Callable:
        """Shared arrays and rows -> the routine's result, with `block` rows in each call."""
        program, differentiated = self._differentiated(self._potential, 1)
        of_batch = self._cost_of_batch(program, 1)

        def function(operands: list[Array], *arguments: Array) -> RoutineResult:
            potential = vectorise(
                lambda x: differentiated(operands, x)[:2], of_batch, self._max_iterations
            )
            return routine(potential, arguments[:-1], arguments[-1])

        cost = program.cost._replace(in_turn=True, any_loops=False)  # its own loops end
        shapes = *shared, jax.ShapeDtypeStruct((block, *row.shape), row.dtype)
        options = {
            "size": 1,
            "threads": self.cores,
            "for_trajectories": True,
            **self._for_any_point,
        }
        compiled = self._compile(program, name, function, shapes, cost, **options)

        def call(dataset_indices: np.ndarray, shared: tuple, rows: np.ndarray) -> RoutineResult:
            padded = np.arange(len(rows) + -len(rows) % block).reshape(-1, block) % len(rows)
            repeated = (np.broadcast_to(own, (len(padded), *own.shape)) for own in shared)
            found = compiled(dataset_indices, *repeated, rows[padded])
            return jax.tree.map(lambda a: a.reshape(padded.size, *a.shape[2:])[: len(rows)], found)

        return call

    def wait(self) -> None:
        """Block until the function that was asked for first is compiled."""
        if self._first is not None:
            self._first.wait()

    def check(self, index: int, points: np.ndarray) -> None:
        """Nothing, since XLA is what the other back end is checked against."""

    @property
    def _for_any_point(self) -> dict[str, Any]:
        """The options of a function that must survive wild points."""
        return {"tolerant": True, "max_iterations": self._max_iterations}

    @cached_property
    def _operands(self) -> list[Array]:
        """On one CPU they are widened once, and not in each call."""
        operands = self._placement.put_operands(self._traced.outputs.operands)
        if self._placement.devices or computed_float() == users_float():
            return operands
        with jax.enable_x64():
            return [
                jax.device_put(np.asarray(a, float)) if a.dtype == np.float32 else a
                for a in operands
            ]

    def _differentiated(self, values: Program, order: int) -> tuple[Program, Callable]:
        return differentiate(values, self._program_of, self._traced.layout, order)

    def _of_order(self, order: int, **options: Any) -> Callable:
        program, differentiated = self._differentiated(self._values, order)
        self.has_loops |= program.cost.loops  # a hand-written derivative may bring its own
        rows, cost = (point_shape(self._dim),), self._cost_of_batch(program, order)
        return self._compile(
            program, order, differentiated, rows, cost, **options, **self._for_any_point
        )

    def _cost_of_batch(self, program: Program, order: int) -> Cost:
        """The cost of the `program` that gives derivatives up to `order`."""
        values = self._values.cost
        total = values.total * (self._dim if order == 2 else 1)
        cost = program.cost._replace(largest=values.largest, total=total)
        if order == 1 and scatters_much(values) and not self._placement.devices:
            return cost._replace(in_turn=True)
        return cost

    def _compile(
        self,
        program: Program,
        name: Hashable,
        function: Callable,
        rows: tuple,
        cost: Cost,
        **options: Any,
    ) -> Callable:
        """`function(operands, *row)` over rows. The cache knows it by `program` and `name`."""
        if program.per_dataset:
            return self._by_data_set(program, name, function, rows, cost, **options)
        batched = self._batched(program, name, function, rows, cost, **options)
        return lambda dataset_indices, *inputs, **options: batched(*inputs, **options)

    def _by_data_set(
        self,
        program: Program,
        name: Hashable,
        function: Callable,
        rows: tuple,
        cost: Cost,
        **options: Any,
    ) -> Callable:
        # A point that raises takes its block with it.
        block = 1 if cost.callbacks else options.get("size") or _BLOCK
        limit = options.get("max_iterations", MAX_ITERATIONS)

        def on_block(operands: list[Array], dataset_index: Array, *blocks: Array) -> Any:
            own = program.own(operands, dataset_index)
            return vectorise(lambda *row: function(own, *row), cost, limit)(*blocks)

        shapes = (jax.ShapeDtypeStruct((block, *row.shape), row.dtype) for row in rows)
        batched = self._batched(
            program,
            name,
            on_block,
            (jax.ShapeDtypeStruct((), np.uint32), *shapes),
            # The loops are bounded within a block.
            cost._replace(largest=cost.largest * block, total=cost.total * block, any_loops=False),
            **options,
        )

        def call(dataset_indices: np.ndarray, *inputs: np.ndarray, **options: Any) -> Any:
            count, each = len(dataset_indices), len(inputs[0]) // len(dataset_indices)
            padded = each + -each % block
            blocks = (_padded(a, count, padded).reshape(-1, block, *a.shape[1:]) for a in inputs)
            found = batched(np.repeat(dataset_indices, padded // block), *blocks, **options)
            return jax.tree.map(
                lambda a: a.reshape(count, padded, *a.shape[2:])[:, :each].reshape(
                    count * each, *a.shape[2:]
                ),
                found,
            )

        return call

    def _batched(
        self,
        program: Program,
        name: Hashable,
        function: Callable,
        rows: tuple,
        cost: Cost,
        **options: Any,
    ) -> Batched:
        is_the_models = program.operands is self._traced.outputs.operands
        operands = (
            self._operands if is_the_models else self._placement.put_operands(program.operands)
        )
        key, is_wide = (program.fingerprint, name), computed_float() == np.float64
        batched = Batched(
            key, function, operands, rows, cost, self._placement, is_wide=is_wide, **options
        )
        self._first = self._first or batched
        return batched


def _padded(rows: np.ndarray, count: int, length: int) -> np.ndarray:
    """The rows in `count` equal parts, each filled up with its last row."""
    parts = rows.reshape(count, len(rows) // count, *rows.shape[1:])
    return parts if parts.shape[1] == length else parts.take(np.arange(length), 1, mode="clip")
