"""The choice of a back end. It goes by the jaxpr, and never by the clock."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax

from .devices import Placement
from .jax_internals import Operation, operations
from .program import Program
from .vector import Unsupported

# The side of a matrix beyond which LAPACK and XLA's products, which work in blocks that fit the
# cache, are as fast. A matrix times a vector is faster in the lanes at any size.
_MAX_SIDE = 80


class BackendError(ValueError):
    """The back end that was asked for cannot run the model."""


class Mismatch(Exception):
    """The vector back end has failed a check. The message says on what."""


class Backend(NamedTuple):
    """A back end, "auto", "vector" or "xla", and why that."""

    name: str
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"

    @classmethod
    def asked_for(cls, name: str) -> Backend:
        return cls(name, f'backend="{name}" was given')


def choose_backend(
    wanted: Backend, placement: Placement, program: Program, compile: Callable[[], object]
) -> Backend:
    """The back end for a program. `compile` tries the vector one, if nothing speaks against it.

    Raises `BackendError` if that was asked for and cannot be had.
    """
    if wanted.name == "xla":
        return wanted
    reason = _where_it_runs(placement) or (wanted.name == "auto" and _large_algebra(program))
    if not reason:
        try:
            compile()
            return Backend("vector", "the model runs on a CPU, and all that it uses is covered")
        except Unsupported as refusal:
            reason = f"the vector back end does not cover {refusal}"
    if wanted.name == "vector":
        raise BackendError(f'backend="vector" cannot be used, since {reason}. Use backend="auto".')
    return Backend("xla", reason)


def is_on_one_cpu(placement: Placement) -> bool:
    """Whether the work is where the vector back end could do it."""
    return not _where_it_runs(placement)


def _where_it_runs(placement: Placement) -> str:
    if placement.devices:
        return "the work is spread over devices"
    return "" if jax.default_backend() == "cpu" else "the model runs on an accelerator"


def _large_algebra(program: Program) -> str:
    at_each_point = operations(program.jaxpr, first_input=len(program.operands))
    return "the model does large dense algebra" * any(map(_is_large, at_each_point))


def _is_large(operation: Operation) -> bool:
    """Whether it factorises a large matrix, or multiplies two."""
    if operation.is_lapack:
        return operation.operands[0].shape[-1] > _MAX_SIDE
    arrays = [*operation.operands, *operation.results] if operation.is_product else []
    return bool(arrays) and all(sum(n > _MAX_SIDE for n in own.shape) > 1 for own in arrays)
