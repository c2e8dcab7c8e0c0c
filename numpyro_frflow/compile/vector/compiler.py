"""The passes, in their order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ..jax_internals import Jaxpr, results_of
from .code.entry import write_module
from .code.machine import Machine
from .kernel import Kernel, Translation
from .loops import contractions_of
from .lowering import lower
from .memory import allocate
from .passes import simplified
from .schedule import schedule
from .tiling import tiled
from .work import expansion, work

# Optimising a character of LLVM's text takes as long as it saves on so many operations.
_WORK_OF_A_CHARACTER = 400
_MAX_UNOPTIMISED = 1 << 20  # characters, since such code keeps each value on the stack


def compile_jaxpr(
    jaxpr: Jaxpr, data_types: Sequence[Any], num_shared: int = 0, num_points: float = math.inf
) -> Kernel:
    """The kernel that evaluates a jaxpr at many points. Raises `Unsupported` if there is none.

    The jaxpr's first arguments are data, which will be given in the `data_types`. The next
    `num_shared` are the same for all points of a call, and the rest are those of one point.
    All floats but those of the data are given, and come, as float64.

    LLVM optimises the code only if that pays over `num_points` in all.
    """
    code = translate(Machine.host(), jaxpr, data_types, num_shared)
    in_all, length = code.work_on_data + num_points / code.machine.lanes * code.work, len(code.text)
    return Kernel(code, not (length < _MAX_UNOPTIMISED and in_all < _WORK_OF_A_CHARACTER * length))


def translate(
    machine: Machine, jaxpr: Jaxpr, data_types: Sequence[Any], num_shared: int
) -> Translation:
    """LLVM's text for any machine, and what it takes to call that."""
    function = schedule(simplified(lower(jaxpr, data_types, num_shared)))
    function = function._replace(on_points=tiled(function.on_points))
    contractions = contractions_of(function.on_data + function.on_points)
    expanded = expansion(function.on_points)
    memory = allocate(function, contractions, expanded.unrolled, machine.lanes)
    return Translation(
        machine=machine,
        text=write_module(function, contractions, expanded, memory, machine),
        arrays=function._replace(on_data=[], on_points=[]),
        shapes=[aval.shape for aval in results_of(jaxpr)],
        work=work(function.on_points),
        work_on_data=work(function.on_data),
        prepared_bytes=memory.prepared.size,
        scratch_bytes=(memory.scratch_on_data.size, memory.scratch_on_points.size),
    )
