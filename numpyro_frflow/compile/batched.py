"""A function compiled at one batch size and applied to any number of points."""

from __future__ import annotations

import contextlib
import logging
import math
import re
import time
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array, in_turn, mapped
from ..threads import in_background, shared
from . import jax_internals
from .cache import remembered
from .devices import Placement
from .float64 import widened, wider
from .guards import MAX_ITERATIONS, with_bounded_loops, with_small_lapack_calls
from .jax_internals import CALLBACK_FAILURE, CALLBACK_LOGGER, FULL_OPTIMISATION, compiler_options
from .program import Cost, Program

MAX_BATCH = 64
_MIN_BATCH = 16  # below it, reading the data again for each batch costs more than missing the cache
_CACHE_ELEMENTS = 1 << 18  # the largest intermediate of a batch should stay near the processor
_MEMORY_ELEMENTS = 1 << 28  # and all of them together must stay within this
_TINY = 5000
_WORTH_A_THREAD = 3e-4  # seconds a batch. It is measured, since no result depends on it
# In elements a point. XLA's lighter level leaves sums of transcendental functions unvectorised.
# The fit waits for its derivatives to compile, and for nothing else.
_WORTH_FULL_OPTIMISATION, _LONG_WORK = 1 << 16, 1 << 20
# A batch loses some 5 ns on each scattered element, once they overflow the cache, and gains up to
# a sixteenth of that on any other.
_MANY_INDICES, _WORK_OF_A_SCATTER = 1 << 14, 16


def batch_size(cost: Cost) -> int:
    """A power of two that suits the size of the model's intermediates."""
    if cost.callbacks:  # they are called in turn anyway, and an error then belongs to one point
        return 1
    size = min(
        MAX_BATCH, max(_MIN_BATCH, _CACHE_ELEMENTS // cost.largest), _MEMORY_ELEMENTS // cost.total
    )
    if cost.total < _TINY:  # a call costs more than its arithmetic
        size *= 2
    if cost.loops:  # a batch runs for as long as its slowest point
        size = min(size, _MIN_BATCH)
    return 1 << (max(size, 1).bit_length() - 1)


def scatters_much(cost: Cost) -> bool:
    """Whether the gradients of a batch are quicker in turn. XLA's batched scatter is slow."""
    outweighs = _WORK_OF_A_SCATTER * cost.indexed > cost.total + cost.multiplied
    return cost.indexed >= _MANY_INDICES and outweighs and jax.default_backend() == "cpu"


def vectorise(function: Callable, cost: Cost, max_iterations: int = MAX_ITERATIONS) -> Callable:
    """The function over a leading axis, with each point's loops cut off at `max_iterations`."""
    if cost.any_loops:
        function = with_bounded_loops(function, max_iterations)
    return in_turn(function) if cost.in_turn else mapped(function)


class Batched:
    """`function(operands, *rows)` over a batch of rows. Compilation starts in the background.

    If it is `tolerant`, a row at which the model raises gives NaN. If it `is_wide`, it takes,
    computes and gives floats as float64, whatever JAX's setting.
    """

    def __init__(
        self,
        key: Hashable,
        function: Callable,
        operands: list[Array],
        rows: tuple[jax.ShapeDtypeStruct, ...],
        cost: Cost,
        placement: Placement,
        optimise: bool = True,
        is_awaited: bool = False,
        for_trajectories: bool = False,
        tolerant: bool = False,
        size: int | None = None,
        max_iterations: int = MAX_ITERATIONS,
        threads: int = 2,
        is_wide: bool = False,
    ) -> None:
        self.size = (size or batch_size(cost)) * placement.batch_multiple
        self._operands, self._placement = operands, placement
        widens = is_wide and not jax.config.jax_enable_x64
        self._x64 = is_wide or jax.config.jax_enable_x64
        self._rows = [own.update(dtype=wider(own.dtype)) if widens else own for own in rows]
        self._tolerant = tolerant and cost.callbacks
        self._threads = 1 if cost.callbacks or placement.devices else threads
        self._seconds = math.inf  # of the last batch

        def batched(operands: list[Array], *batches: Array) -> Any:
            over_rows = vectorise(lambda *row: function(operands, *row), cost, max_iterations)
            return (with_small_lapack_calls(over_rows) if cost.lapack else over_rows)(*batches)

        def shapes_of(rows: Any) -> list[jax.ShapeDtypeStruct]:
            return [jax.ShapeDtypeStruct((self.size, *row.shape), row.dtype) for row in rows]

        def lowered() -> Any:
            own = (
                widened(batched, [*map(_as_traced, operands)], *shapes_of(rows))
                if widens
                else batched
            )
            with jax.enable_x64(self._x64):
                return placement.lower(own, operands, *shapes)

        shapes = shapes_of(self._rows)
        worth = _LONG_WORK if is_awaited else _WORTH_FULL_OPTIMISATION
        level = FULL_OPTIMISATION if for_trajectories or cost.total >= worth else 1
        where = placement, tuple(shapes), tuple((a.shape, a.dtype, a.sharding) for a in operands)
        options = compiler_options(level if optimise else 0, for_trajectories)
        # It is lowered now, and compiled on another core.
        self._compiled = remembered(
            (key, where, widens, cost.loops and max_iterations, repr(options)),
            lambda: in_background(jax_internals.compiled, lowered(), options),
        )

    def wait(self) -> None:
        """Block until it is compiled."""
        self._compiled.result()

    def __call__(self, *inputs: np.ndarray, pick: Callable = lambda outputs: outputs) -> Any:
        """The outputs for each row of the inputs. `pick` chooses those worth copying."""
        compiled, count = self._compiled.result(), len(inputs[0])
        shapes, structure = jax.tree.flatten(pick(self._out_shapes))
        outputs = [np.empty((count, *shape.shape[1:]), shape.dtype) for shape in shapes]
        stride = 1 if self._tolerant else self.size
        remaining = iter(range(0, count, stride))

        def fill(part: slice) -> None:
            began = time.perf_counter()
            batches = [self._batch(a[part], row) for a, row in zip(inputs, self._rows, strict=True)]
            results = jax.tree.leaves(pick(compiled(self._operands, *batches)))
            for output, result in zip(outputs, results, strict=True):
                output[part] = np.asarray(result)[: part.stop - part.start]
            self._seconds = time.perf_counter() - began

        def work() -> None:
            for start in remaining:
                part = slice(start, min(start + stride, count))
                try:
                    fill(part)
                except jax.errors.JaxRuntimeError as error:
                    if not self._tolerant or raised_by_model(error) is None:
                        raise
                    for output in outputs:
                        output[part] = np.nan if output.dtype.kind in "fc" else 0

        def in_precision() -> None:
            with jax.enable_x64(self._x64):  # which is local to a thread
                work()

        threads = self._threads if self._seconds > _WORTH_A_THREAD else 1
        helpers = [
            in_background(in_precision) for _ in range(1, min(threads, -(-count // self.size)))
        ]
        try:
            with unlogged() if self._tolerant else contextlib.nullcontext():
                in_precision()
        finally:
            for _ in remaining:  # after an interrupt, leave the helpers nothing to do
                pass
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return jax.tree.unflatten(structure, outputs)

    @cached_property
    def _out_shapes(self) -> Any:
        """The outputs' shapes. JAX takes as long as a small batch to work them out."""
        return self._compiled.result().out_info

    def _batch(self, rows: np.ndarray, row: jax.ShapeDtypeStruct) -> Array:
        batch = np.empty((self.size, *row.shape), row.dtype)
        with np.errstate(over="ignore"):
            batch[: len(rows)], batch[len(rows) :] = rows, rows[0]
        return self._placement.put_batch(batch)


def _as_traced(operand: Array) -> Any:
    """The operand in the user's precision, for a trace, if it has been widened already."""
    return (
        jax.ShapeDtypeStruct(operand.shape, np.float32) if operand.dtype == np.float64 else operand
    )


def for_few_calls(program: Program, *rows: jax.ShapeDtypeStruct, **options: Any) -> Batched:
    """The program, compiled as quickly as can be where its data are. It is tolerant by default."""
    here = Placement().following(program.operands)
    operands = here.put_operands(program.operands)
    options = {"optimise": False, "tolerant": True} | options
    return Batched(program.fingerprint, program, operands, rows, program.cost, here, **options)


def raised_by_model(error: jax.errors.JaxRuntimeError) -> str | None:
    """The model's own message, which JAX hands on as text. None if the error is XLA's."""
    text = str(error)
    if CALLBACK_FAILURE not in text:
        return None
    lines = re.findall(r"^[\w.]+:.*", text, re.MULTILINE)[1:] or [text]
    if any(line.startswith("KeyboardInterrupt") for line in lines):
        raise KeyboardInterrupt from None
    return lines[-1]


@shared
@contextlib.contextmanager
def unlogged() -> Iterator[None]:
    """A context in which JAX prints no traceback for each point that raises."""
    logger = logging.getLogger(CALLBACK_LOGGER)

    def reject(record: logging.LogRecord) -> bool:
        return False

    logger.addFilter(reject)
    try:
        yield
    finally:
        logger.removeFilter(reject)
