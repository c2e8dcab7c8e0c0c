"""A traced model's functions on the vector back end, and the check of them against XLA."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array, take
from ..model.outputs import Sites
from ..target import Routine, RoutineResult
from ..threads import CORES
from .backend import Mismatch
from .crosscheck import Reference, are_close, check_arrays, check_potentials
from .derivatives import NO_SEED, differentiate, values_of
from .guards import with_bounded_loops
from .in_lanes import InLanes
from .on_xla import LIGHT, OnXLA
from .program import Program
from .traced import TracedModel, point_shape, seed_shape
from .vector import Machine, Unsupported

_NUDGE = 1 + 1e-14  # some dozens of floats, as far as two back ends' rounding may differ


class OnVectors:
    """Makes the same functions as `OnXLA`. Those of `xla` serve what is rare."""

    cores = CORES

    def __init__(
        self,
        traced: TracedModel,
        xla: OnXLA,
        program_of: Callable[..., Program],
        max_iterations: int,
    ) -> None:
        self._traced, self._xla, self._program_of = traced, xla, program_of
        self._max_iterations, self._point = max_iterations, point_shape(traced.layout.dim)
        self._potential = values_of(traced.outputs)
        self.lanes, self.is_light = Machine.host().lanes, self._potential.cost.total <= LIGHT
        self.outputs, self.has_loops = xla.outputs, False
        self._traced_by_order: dict[int, tuple[Program, Callable]] = {}
        self._by_order: dict[int, InLanes] = {}
        self._sites: list[InLanes] = []
        # The row with the least potential that a routine has given, for each data set.
        self._witnesses: dict[int, RoutineResult] = {}

    def derivatives(self, order: int) -> Callable:
        """As in `OnXLA`, but with None for the sites. Raises `Unsupported` if it is not covered."""
        program, function = self._differentiated(order)
        name = order, program.cost.loops and self._max_iterations
        self._by_order[order] = InLanes(name, function, program, [self._point])
        return self._by_order[order]

    @property
    def single_gradient(self) -> Callable:
        return self._by_order.get(1) or self.derivatives(1)

    def sites(self, choose: Callable[[Sites], Any], optimise: bool = True) -> Callable:
        """As in `OnXLA`. Ask for those to `optimise` before `wait`, so that they are checked."""
        if not optimise:
            return self._xla.sites(choose, optimise)
        program = self._traced.outputs.only(lambda outputs: choose(outputs.sites))
        function = _guarded(lambda operands, seed, x: program(operands, x, seed), program)
        try:
            compiled = InLanes("sites", function, program, [seed_shape(), self._point])
        except Unsupported:
            return self._xla.sites(choose, optimise)
        self._sites.append(compiled)
        return lambda dataset_indices, x, seeds: compiled(dataset_indices, seeds, x)

    def routine(
        self, name: Hashable, routine: Routine, shared: tuple, row: jax.ShapeDtypeStruct, block: int
    ) -> Callable:
        """As in `OnXLA`, but each lane runs the routine on one row."""
        program, differentiated = self._differentiated(1)

        def function(operands: list[Array], *arguments: Array) -> RoutineResult:
            def potential(x: Array) -> tuple[Array, Array]:
                return take(differentiated(operands, x[0])[:2], None)

            return take(routine(potential, arguments[:-1], arguments[-1][None]), 0)

        try:
            key = name, program.cost.loops and self._max_iterations
            compiled = InLanes(key, function, program, [row], shared)
        except Unsupported:
            return self._xla.routine(name, routine, shared, row, block)

        def call(dataset_indices: np.ndarray, shared: tuple, rows: np.ndarray) -> RoutineResult:
            found = compiled(dataset_indices, *shared, rows)
            self._note(int(dataset_indices[0]), found)
            return found

        return call

    def wait(self) -> None:
        """Have XLA begin to compile what checks the functions so far."""
        _ = self._reference

    def check(self, index: int, points: np.ndarray) -> None:
        """Raise `Mismatch` unless XLA gives the same at some points, (n, d), of one data set."""
        points = points.astype(float)
        witness = self._witnesses.pop(index, None)
        everywhere = points if witness is None else np.vstack([points, witness.point])
        (parts, *derivatives, _), *sites = self._reference(index, everywhere)

        count, dataset_indices = len(points), np.array([index])
        for order, function in self._by_order.items():
            own_parts, *own_derivatives, _ = function(dataset_indices, points)
            check_potentials("the log density", own_parts, parts[:count])
            both = own_derivatives, take(derivatives[:order], slice(count))
            try:
                check_arrays("the gradient", *both)
            except Mismatch:
                check_arrays("the gradient", *take(both, self._are_stable(index, points)))
        for function, expected in zip(self._checked_sites, sites, strict=True):
            found = function(dataset_indices, np.tile(NO_SEED, (count, 1)), points)
            check_arrays("the values of the sites", found, take(expected, slice(count)))
        if witness is not None:
            check_potentials("the log density in the chains", witness.sums, parts[count:])
            gradients = np.vstack([derivatives[0][:count], witness.gradient])
            check_arrays("the gradient in the chains", gradients, derivatives[0])

    def _are_stable(self, index: int, points: np.ndarray) -> np.ndarray:
        """Whether XLA's own gradient at each point bears a change in its last digits.

        That of an ODE which is solved backwards in time may be nothing but amplified rounding.
        It is then compared nowhere. The draws stay exact, since they rest on the log density.
        """
        first, second = (self._reference(index, own)[0][1] for own in (points, points * _NUDGE))
        return are_close(first, second).all(1)

    @cached_property
    def _checked_sites(self) -> tuple[InLanes, ...]:
        return tuple(self._sites)

    @cached_property
    def _reference(self) -> Reference:
        return Reference([self._by_order[max(self._by_order)], *self._checked_sites])

    def _differentiated(self, order: int) -> tuple[Program, Callable]:
        if order not in self._traced_by_order:
            layout = self._traced.layout
            program, function = differentiate(self._potential, self._program_of, layout, order)
            self.has_loops |= program.cost.loops  # a hand-written derivative may bring its own
            # Under `jit`, so that a routine does not trace it again.
            guarded = jax.jit(_guarded(function, program, self._max_iterations))
            self._traced_by_order[order] = program, guarded
        return self._traced_by_order[order]

    def _note(self, index: int, found: RoutineResult) -> None:
        potentials = np.nan_to_num(found.sums.sum(-1), nan=np.inf, posinf=np.inf, neginf=np.inf)
        row, known = potentials.argmin(), self._witnesses.get(index)
        if potentials[row] < (np.inf if known is None else known.sums.sum()):
            self._witnesses[index] = take(found, np.array([row]))


def _guarded(function: Callable, program: Program, *max_iterations: int) -> Callable:
    """`function(operands, *row)`, which gives NaN where a loop is cut or Equinox would raise."""
    if not (program.cost.any_loops or program.cost.callbacks):
        return function
    bounded = partial(with_bounded_loops, mutes_errors=True)
    return lambda operands, *row: bounded(partial(function, operands), *max_iterations)(*row)
