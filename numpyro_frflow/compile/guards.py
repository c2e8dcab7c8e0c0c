"""Rewrites that keep a compiled model from hanging: in a `while` loop, or in LAPACK.

A loop may never end at a wild point, as in an ODE solver, and so is cut off. Every output that
depends on it is then undefined: NaN, or the lowest value of a type that has no NaN. Marking the
loop's own results would not do. A count has no NaN, and a comparison hides one.

On the CPU, JAX 0.10 splits a batched LAPACK call over its thread pool and waits for the parts from
inside that pool. As many such calls at once as there are cores wait for ever, and one program can
make them, so no lock helps. A call that is too small to split never waits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from ..flow.arrays import Array
from .interpreter import Evaluated, Handler, Path, interpret, unchanged
from .jax_internals import Jaxpr, Operation, dependents, interpreted, operations, rewritten

MAX_ITERATIONS = 100_000  # about a second of a small solver
FEW_ITERATIONS = 5_000  # what a fit allows at first; Diffrax itself stops at 4,096
# A loop on the data alone meets no wild point, so its limit need only stop one that is endless.
MAX_ITERATIONS_ON_DATA = 10_000_000

_UNSPLIT_WORK = 100_000  # jaxlib splits a call from 200,000 operations, by its own estimate
_ITERATIVE_WORK = 25  # for each cube of the side, a bound on its estimate for all the others
_COMPLEX_WORK = 4  # real operations in a complex one


def with_bounded_loops(
    function: Callable, max_iterations: int = MAX_ITERATIONS, mutes_errors: bool = False
) -> Callable:
    """`function` of one point, with its loops cut off. The data are in its closure.

    If it `mutes_errors`, an error that Equinox or Diffrax would raise counts as a cut loop.

    Apply it after derivatives, which bring loops of their own, and before `vmap`, so that one
    point's loop leaves the other points defined.
    """

    def wants(operation: Operation) -> bool:
        return _hides_a_loop(operation) or (mutes_errors and operation.is_assertion)

    def bounded(*arguments: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        on_arguments = dependents(jaxpr).operations

        def handle(path: Path, operation: Operation, operands: list[Any]) -> Evaluated:
            limit = max_iterations if path[0] in on_arguments else MAX_ITERATIONS_ON_DATA
            return _bounded(wants, limit, path, operation, operands)

        outputs, cuts = interpret(Handler(wants, handle), jaxpr, jax.tree.leaves(arguments))
        for path, is_cut in cuts.items():
            for place in dependents(jaxpr, path[0]).outputs:
                outputs[place] = _undefined_where(is_cut, outputs[place])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return bounded


def _hides_a_loop(operation: Operation) -> bool:
    """Whether it is a loop, or holds one where `interpret` cannot enter, as `shard_map` does."""
    if operation.is_call or operation.is_scan or operation.is_cond:
        return False
    nested = (inner for body in operation.bodies for inner in operations(body))
    return operation.is_loop or any(inner.is_loop for inner in nested)


def _bounded(
    wants: Callable, limit: int, path: Path, operation: Operation, operands: list[Any]
) -> Evaluated:
    """The operation's results, and under `path` whether a loop in it was cut."""
    if operation.is_assertion:
        fails, *arguments = operands
        return interpreted(operation.bodies[0], arguments, lambda _, *own: unchanged(*own)), {
            path: fails != 0
        }
    if operation.is_loop:
        results, is_cut = _run(wants, limit, operation, *operands)
        return results, {path: is_cut}

    def marking(loop: Operation, *operands: Any) -> list[Array]:
        results, is_cut = _run(wants, limit, loop, *operands)
        return [_undefined_where(is_cut, result) for result in results]

    def rule(inner: Operation) -> Callable | None:
        return partial(marking, inner) if inner.is_loop else None

    results = rewritten(partial(unchanged, operation), rule)(operands)
    return results, {path: _any(map(_is_undefined, results))}


def _run(wants: Callable, limit: int, loop: Operation, *operands: Any) -> tuple[list[Array], Array]:
    """The last state, and whether this loop or one within it was cut.

    If the model has batched it, the condition has an entry for each leading index of the state.
    """
    condition, body, first_state = loop.as_loop(*operands)
    handler = Handler(wants, partial(_bounded, wants, limit))

    def evaluate(part: tuple[Jaxpr, Sequence], state: list[Array]) -> Evaluated:
        jaxpr, constants = part
        return interpret(handler, jaxpr, [*constants, *state])

    def advance(carry: tuple) -> tuple:
        count, running, state, is_cut = carry
        moved, in_body = evaluate(body, state)
        state = list(map(partial(where_running, running), moved, state)) if running.ndim else moved
        (running,), in_condition = evaluate(condition, state)
        return count + 1, running, state, _any([is_cut, *in_body.values(), *in_condition.values()])

    # Or XLA works out the first condition while compiling, for seconds if the state is large.
    start = jax.lax.optimization_barrier(first_state)
    (running,), cuts = evaluate(condition, start)
    _, running, state, is_cut = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[0] < limit),
        advance,
        (0, jnp.asarray(running), start, _any(cuts.values())),
    )
    return state, is_cut | running.any()


def where_running(running: Array, new: Array, old: Array) -> Array:
    """The next state of a batch of loops, of which some have ended."""
    running = jax.lax.broadcast_in_dim(running, old.shape, range(running.ndim))
    return jax.lax.select(running, new, old)


def _any(flags: Iterable[Array]) -> Array:
    return reduce(jnp.logical_or, flags, jnp.asarray(False))


def _undefined_where(is_cut: Array, value: Array) -> Array:
    dtype = jax.typeof(value).dtype
    if jnp.issubdtype(dtype, jnp.inexact):
        return jnp.where(is_cut, jnp.nan, value)
    if jnp.issubdtype(dtype, jnp.integer):
        return jnp.where(is_cut, jnp.iinfo(dtype).min, value)
    return value & ~is_cut if jnp.issubdtype(dtype, bool) else value


def _is_undefined(value: Array) -> Array:
    if jnp.issubdtype(value.dtype, jnp.signedinteger):
        return (value == jnp.iinfo(value.dtype).min).any()
    is_inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.isnan(value).any() if is_inexact else jnp.asarray(False)


def with_small_lapack_calls(function: Callable) -> Callable:
    """`function`, with each batched LAPACK call in parts too small to be split.

    Apply it last, since `vmap` and derivatives bring in batches of their own.
    """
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
        lambda own: call(*own), stacks, batch_size=at_once if at_once > 1 else None
    )
    return [result.reshape(batch + result.shape[1:]) for result in jax.tree.leaves(results)]
