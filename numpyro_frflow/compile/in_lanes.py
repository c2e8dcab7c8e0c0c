"""A function of one point on the vector back end, applied to any number of points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..flow.arrays import Array
from ..threads import CORES
from .backend import Mismatch
from .cache import remembered
from .jax_internals import Jaxpr, arguments_of, trace_open, without_unused
from .program import Program
from .vector import Kernel, Unsupported, compile_jaxpr

_MAX_SCRATCH_BYTES = 1 << 31  # for each thread; XLA can take fewer points at a time


class _Compiled(NamedTuple):
    jaxpr: Jaxpr  # of the data that it reads, the shared arrays and the rows
    constants: list[Array]  # of the function itself, which come before the operands in the data
    places: list[int]  # among those two, of the data that it reads
    structure: Any  # of the outputs
    kernel: Kernel


class InLanes:
    """`function(operands, *shared, *rows)` over many rows, with the operands of a program.

    The cache knows it by the program and the `name`. Floats go in and out as float64.
    `num_rows` says about how many it will see. Raises `Unsupported` if the function cannot be
    compiled.
    """

    def __init__(
        self,
        name: Hashable,
        function: Callable,
        program: Program,
        rows: Sequence[jax.ShapeDtypeStruct],
        shared: Sequence[jax.ShapeDtypeStruct] = (),
        num_rows: float = math.inf,
    ) -> None:
        self.key, self.rows = (program.fingerprint, name, (*shared,), (*rows,)), rows
        found = remembered(
            ("vector", self.key, num_rows),
            partial(_compile, function, program, shared, rows, num_rows),
        )
        if isinstance(found, str):
            raise Unsupported(found)
        self.jaxpr, constants, places, self.structure, self.kernel = found
        self._num_shared, data = len(shared), [*constants, *program.operands]
        self._stacked = [
            i for i, p in enumerate(places) if p - len(constants) in program.per_dataset
        ]
        self._data = [
            np.asarray(data[place], aval.dtype)
            for place, aval in zip(places, arguments_of(self.jaxpr), strict=False)
        ]

    def __call__(
        self, dataset_indices: np.ndarray, *inputs: np.ndarray, pick: Callable = lambda found: found
    ) -> Any:
        """The outputs for each row. The rows are divided evenly, in order, among the data sets."""
        shared, rows = inputs[: self._num_shared], inputs[self._num_shared :]
        found = self._bound(shared, rows, dataset_indices if self._stacked else (0,), CORES)
        return pick(jax.tree.unflatten(self.structure, found))

    def data_of(self, index: int) -> list[np.ndarray]:
        """The jaxpr's first arguments, for one data set."""
        return [a[index] if i in self._stacked else a for i, a in enumerate(self._data)]

    @cached_property
    def _bound(self) -> Callable:
        try:
            return self.kernel.bind(self._data, self._stacked)
        except RuntimeError as error:  # from LLVM, of a fault of the compiler
            raise Mismatch(f"its own code ({error})") from error


def _compile(
    function: Callable,
    program: Program,
    shared: Sequence[jax.ShapeDtypeStruct],
    rows: Sequence[jax.ShapeDtypeStruct],
    num_rows: float,
) -> _Compiled | str:
    """The compiled function, or what stands in its way. Neither holds the program's data."""
    operands = arguments_of(program.jaxpr)[: len(program.operands)]
    jaxpr, constants, shapes = trace_open(function, [operands, *shared, *rows], lambda _: False)
    jaxpr, is_read = without_unused(jaxpr, len(constants) + len(operands))
    places = list(itertools.compress(itertools.count(), is_read))
    data_types = [aval.dtype for aval in arguments_of(jaxpr)[: len(places)]]
    try:
        kernel = compile_jaxpr(jaxpr, data_types, len(shared), num_rows)
    except Unsupported as refusal:
        return str(refusal)
    except Exception as error:  # a fault of the compiler need not cost the user their fit
        return f"this model, on which it fails with {error!r}"
    if (scratch := max(kernel.translation.scratch_bytes)) > _MAX_SCRATCH_BYTES:
        return f"intermediates of {scratch / 1e9:.0f} GB for a block of points"
    return _Compiled(jaxpr, constants, places, jax.tree.structure(shapes), kernel)
