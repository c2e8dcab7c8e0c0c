"""Rewrite a function so that it cannot hang.

On the CPU, JAX 0.10 splits a batched LAPACK call over its thread pool and waits for the parts
from inside that pool. As many such calls at once as there are cores wait for ever, and one
program can make them, so no lock helps. A call that is too small to split never waits.

A `while` loop, as in an ODE solver, may never end at a wild point. It is cut off, and gives NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .jax_internals import Operation, rewritten

MAX_ITERATIONS = 100_000  # about a second of a small solver
FEW_ITERATIONS = 5_000  # what a fit allows at first; Diffrax itself stops at 4,096
_UNSPLIT_WORK = 100_000  # jaxlib splits a call from 200,000 operations, by its own estimate
_ITERATIVE_WORK = 25  # for each cube of the side, a bound on its estimate for all the others
_COMPLEX_WORK = 4  # real operations in a complex one


def guarded(function: Callable, max_iterations: int = MAX_ITERATIONS) -> Callable:
    """Apply it last, since `vmap` and derivatives bring in batches of their own."""
    return rewritten(function, partial(_guard, max_iterations))


def _guard(max_iterations: int, operation: Operation) -> Callable | None:
    if operation.is_loop:
        return partial(_bounded_loop, max_iterations, operation)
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


def _bounded_loop(max_iterations: int, loop: Operation, *operands: Any) -> list:
    """Under `vmap` the condition has one entry for each leading index of the state."""
    condition, body, first_state = loop.as_loop(*operands)

    def where(running: Any, new: Any, old: Any) -> Any:
        running = jax.lax.broadcast_in_dim(running, old.shape, range(running.ndim))
        return jax.lax.select(running, new, old)

    def advance(carry: tuple) -> tuple:
        count, running, state = carry
        moved = body(*state)
        state = list(map(partial(where, running), moved, state)) if running.ndim else moved
        return count + 1, condition(*state)[0], state

    # Or XLA works out the first condition while compiling, for seconds if the state is large.
    start = jax.lax.optimization_barrier(first_state)
    _, unfinished, state = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[0] < max_iterations),
        advance,
        (0, condition(*start)[0], start),
    )
    return [
        where(unfinished, jax.lax.full_like(value, jnp.nan), value)
        if jnp.issubdtype(value.dtype, jnp.inexact)
        else value
        for value in state
    ]
