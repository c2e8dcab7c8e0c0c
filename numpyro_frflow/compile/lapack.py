"""Rewrite a function so that its LAPACK calls cannot hang.

On the CPU, JAX 0.10 splits a batched LAPACK call over its thread pool and waits for the parts
from inside that pool. As many such calls at once as there are cores wait for ever, and one
program can make them, so no lock helps. A call that is too small to split never waits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from .jax_internals import Operation, rewritten

_UNSPLIT_WORK = 100_000  # jaxlib splits a call from 200,000 operations, by its own estimate
_ITERATIVE_WORK = 25  # for each cube of the side, a bound on its estimate for all the others
_COMPLEX_WORK = 4  # real operations in a complex one


def guarded(function: Callable) -> Callable:
    """Apply it last, since `vmap` and derivatives bring in batches of their own."""
    return rewritten(function, _guard)


def _guard(operation: Operation) -> Callable | None:
    if operation.is_lapack and jax.default_backend() == "cpu":
        batch = max((operand.shape for operand in operation.operands), key=len)[:-2]
        at_once = max(1, _UNSPLIT_WORK // _work(operation, len(batch)))
        if math.prod(batch) > at_once:
            return partial(_in_small_calls, operation, batch, at_once)
    return None


def _work(call: Operation, batch_axes: int) -> int:
    shapes = [operand.shape[batch_axes:] for operand in call.operands]
    sides = [side for shape in shapes for side in shape]
    direct = max(map(math.prod, shapes)) * min(sides)
    work = direct if call.is_direct else _ITERATIVE_WORK * max(sides) ** 3
    return max(1, work) * (_COMPLEX_WORK if call.operands[0].dtype.kind == "c" else 1)


def _in_small_calls(call: Operation, batch: tuple[int, ...], at_once: int, *operands: Any) -> list:
    count = math.prod(batch)
    # A remainder would be compiled apart.
    at_once = next((n for n in range(at_once, at_once // 4, -1) if count % n == 0), at_once)
    stacks = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
    results = jax.lax.map(
        lambda own: call(*own),
        stacks,
        batch_size=at_once if at_once > 1 else None,
    )
    return [result.reshape(batch + result.shape[1:]) for result in jax.tree.leaves(results)]
