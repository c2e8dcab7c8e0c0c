"""A traced function with all of its data as arguments.

A model is traced on every run, which is quick, and compiled only if the trace is new. So data
are neither compiled in nor stale, however they reach the model.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from ..threads import tracing
from . import jax_internals
from .special import shorter_form

# What JAX may give a trace in float64 in place of the user's arrays: see `traced_in_float64`.
outdated_copies: ContextVar[Sequence[np.ndarray]] = ContextVar("outdated_copies", default=())


class Cost(NamedTuple):
    """What one point costs, in array elements."""

    largest: int
    total: int
    loops: bool  # holds a `while` that depends on the point, and whose cost is unknown
    any_loops: bool  # or one on the data alone
    callbacks: bool
    lapack: bool
    indexed: int  # picked out by arrays of indices
    multiplied: int  # in the matrices of products and solves, which a batch reads only once
    in_turn: bool  # the points of a batch are taken one by one, not vectorised


@dataclass(frozen=True, eq=False)
class Program:
    """`program(operands, *inputs)`, where `operands` are the numbers that the function read."""

    jaxpr: jax_internals.Jaxpr
    operands: list[Array]
    shapes: Any  # of the outputs
    per_dataset: tuple[int, ...] = ()  # the operands that are given for each of many data sets

    @classmethod
    def trace(
        cls, function: Callable, *inputs: Any, is_data: Callable[[float], bool] = lambda _: False
    ) -> Program:
        """The program of `function(*inputs)`. A scalar becomes an operand only if it `is_data`."""
        with tracing():
            jaxpr, operands, shapes = jax_internals.trace_open(function, inputs, is_data)
            _refuse_outdated_copies(jaxpr, operands)
            return cls(jax_internals.rewritten_jaxpr(jaxpr, shorter_form), operands, shapes)

    def __call__(self, operands: list[Array], *inputs: Array) -> Any:
        flat = jax_internals.evaluate(self.jaxpr, *operands, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), flat)

    def only(self, choose: Callable[[Any], Any]) -> Program:
        """The part that computes `choose(outputs)`, which must keep their order."""
        structure: Any = jax.tree.structure(self.shapes)
        kept = set(jax.tree.leaves(choose(structure.unflatten(range(structure.num_leaves)))))
        used = [index in kept for index in range(structure.num_leaves)]
        jaxpr = jax_internals.with_outputs(self.jaxpr, used)
        return dataclasses.replace(self, jaxpr=jaxpr, shapes=choose(self.shapes))

    def of_dataset(self, index: int) -> Program:
        """The program of one of many data sets."""
        return dataclasses.replace(self, operands=self.own(self.operands, index), per_dataset=())

    def own(self, operands: list[Array], index: Array) -> list[Array]:
        """The part of the operands that one data set reads."""
        return [a[index] if i in self.per_dataset else a for i, a in enumerate(operands)]

    def pruned(self) -> Program:
        """The same program, without the operands that it does not need."""
        jaxpr, used = jax_internals.without_unused(self.jaxpr, len(self.operands))
        operands = list(itertools.compress(self.operands, used))
        return Program(jaxpr, operands, self.shapes)

    @cached_property
    def fingerprint(self) -> Hashable:
        """A key for its values, and for its derivatives unless it `has_own_derivatives`."""
        return (
            jax_internals.fingerprint(self.jaxpr),
            jax.tree.structure(self.shapes),
            self.per_dataset,
        )

    @cached_property
    def has_own_derivatives(self) -> bool:
        return any(each.hides_a_rule for each in jax_internals.operations(self.jaxpr))

    @cached_property
    def cost(self) -> Cost:
        everything = jax_internals.operations(self.jaxpr)
        at_each_point = jax_internals.operations(self.jaxpr, first_input=len(self.operands))
        sizes = [1] + [size for each in at_each_point for size in each.sizes]
        algebra = [each for each in everything if each.is_product or each.is_lapack]
        callbacks = any(each.is_callback for each in everything)
        return Cost(
            max(sizes),
            sum(sizes),
            loops=any(each.is_loop for each in at_each_point),
            any_loops=any(each.is_loop for each in everything),
            callbacks=callbacks,
            lapack=any(each.is_lapack for each in everything),
            indexed=sum(sum(each.sizes) for each in at_each_point if each.is_indexing),
            multiplied=sum(each.repeats * a.size for each in algebra for a in each.operands),
            in_turn=callbacks,  # which need not know of batches
        )


def _refuse_outdated_copies(jaxpr: jax_internals.Jaxpr, operands: list[Array]) -> None:
    if not (copies := outdated_copies.get()):
        return
    arrays = [*operands, *jax_internals.constants_of(jaxpr)]
    for copy in copies:
        for array in arrays:
            if isinstance(array, np.ndarray) and np.may_share_memory(array, copy):
                raise ModelError(
                    f"The model needs all the digits of an array of shape {copy.shape}, but JAX "
                    "would use its rounded copy, which an earlier jaxpr or lowered function still "
                    "holds. Pass the array as an argument, or delete that object."
                )
