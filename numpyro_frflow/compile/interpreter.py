"""Evaluate a jaxpr with some operations replaced, and collect what the replacements report.

A report is carried out of calls, `scan` and `cond`, which a plain rewrite cannot do. It is a
non-negative array, and over the steps of a `scan` its elementwise maximum is kept.

An argument may be None, for unknown. Whatever depends on it is then None too, and is not computed.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..flow.arrays import Array
from .jax_internals import Jaxpr, Operation, interpreted, operations

Path = tuple[int, ...]  # an operation's position in the jaxpr, and in each one nested within
Reports = dict[Any, Array]  # under keys that can be sorted
Evaluated = tuple[list[Any], Reports]


class Handler(NamedTuple):
    """`handle(path, operation, operands)` stands in for each operation that it `wants`."""

    wants: Callable[[Operation], bool]
    handle: Callable[[Path, Operation, list[Any]], Evaluated]


def interpret(handler: Handler, jaxpr: Jaxpr, arguments: Sequence, path: Path = ()) -> Evaluated:
    """The outputs of `jaxpr`, and all reports. Hand-written derivatives may be lost."""
    reports: dict[Hashable, Array] = {}

    def apply(position: int, operation: Operation, operands: list[Any]) -> list[Any]:
        here = (*path, position)
        if handler.wants(operation):
            results, own = handler.handle(here, operation, operands)
        elif _holds_wanted(handler, operation):
            enter = _scan if operation.is_scan else _cond if operation.is_cond else _call
            results, own = enter(handler, here, operation, operands)
        else:
            return unchanged(operation, operands)
        reports.update(own)
        return results

    return interpreted(jaxpr, arguments, apply), reports


def unchanged(operation: Operation, operands: list[Any]) -> list[Any]:
    """The operation's own results, which are unknown if any operand is."""
    if _has_unknown(operands):
        return [None] * len(operation.sizes)
    return jax.tree.leaves(operation(*operands))


def _holds_wanted(handler: Handler, operation: Operation) -> bool:
    can_enter = operation.is_call or operation.is_scan or operation.is_cond
    nested = (inner for body in operation.bodies for inner in operations(body))
    return can_enter and any(map(handler.wants, nested))


def _has_unknown(values: Sequence[Any]) -> bool:
    return any(value is None for value in values)


def _call(handler: Handler, path: Path, call: Operation, operands: list[Any]) -> Evaluated:
    return interpret(handler, *call.as_call(*operands), path)


def _scan(handler: Handler, path: Path, scan: Operation, operands: list[Any]) -> Evaluated:
    constants, first, sequences, options = scan.as_scan(*operands)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
        results, reports = interpret(handler, scan.bodies[0], [*constants, *carry, *rows], path)
        return _known_in(carry, results[: len(carry)]), (results[len(carry) :], reports)

    # A part of the carry is unknown from the start if any step makes it so.
    rows = [None if a is None else jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in sequences]
    while _has_unknown(operands) and (count := len(jax.tree.leaves(first))):
        first = _known_in(jax.eval_shape(step, first, rows)[0], first)
        if len(jax.tree.leaves(first)) == count:
            break
    last, (stacked, reports) = jax.lax.scan(step, first, sequences, **options)
    return [*last, *stacked], {key: _highest(own) for key, own in reports.items()}


def _known_in(pattern: list[Any], values: list[Any]) -> list[Any]:
    return [None if like is None else own for like, own in zip(pattern, values, strict=True)]


def _highest(reports: Array) -> Array:
    return reports.max(0, initial=reports.dtype.type(0))


def _cond(handler: Handler, path: Path, cond: Operation, operands: list[Any]) -> Evaluated:
    """The results and reports of a `cond`. With an unknown operand, every branch reports."""
    index, *arguments = operands
    branches = [
        partial(interpret, handler, body, arguments, (*path, number))
        for number, body in enumerate(cond.bodies)
    ]
    if _has_unknown(operands):
        reports = {key: own for branch in branches for key, own in branch()[1].items()}
        return unchanged(cond, operands), reports
    shapes = {key: own for branch in branches for key, own in jax.eval_shape(branch)[1].items()}

    def padded(branch: Callable[[], Evaluated]) -> Evaluated:
        results, reports = branch()
        return results, jax.tree.map(jnp.zeros_like, shapes) | reports

    return jax.lax.switch(index, [partial(padded, branch) for branch in branches])
