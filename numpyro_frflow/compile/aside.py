"""Small programs beside the density, such as the starts, for which compiling is the whole cost."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from .backend import Mismatch, is_on_one_cpu
from .batched import for_few_calls
from .devices import Placement
from .in_lanes import InLanes
from .program import Program
from .vector import Unsupported

_USUAL_ROWS = 512


def compile_aside(
    program: Program, row: jax.ShapeDtypeStruct, may_use_lanes: bool = True, **options: Any
) -> Callable[[np.ndarray], Any]:
    """The program over any number of rows, in lanes if it can be. `options` are for `Batched`."""
    on_xla = cache(partial(for_few_calls, program, row, **options))
    is_here = is_on_one_cpu(Placement().following(program.operands))
    if not (may_use_lanes and is_here) or program.cost.any_loops:
        return on_xla()
    try:
        in_lanes = InLanes("aside", program, program, [row], num_rows=_USUAL_ROWS)
    except Unsupported:
        return on_xla()

    def call(rows: np.ndarray) -> Any:
        try:
            return in_lanes(np.zeros(1, int), rows)
        except Mismatch:  # LLVM has refused the code
            return on_xla()(rows)

    return call
