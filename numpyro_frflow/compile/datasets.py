"""A model over many data sets, compiled once with the data set as an index.

It is traced once if that keeps its meaning, and otherwise for each.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array, evenly
from ..model.binding import Binding
from ..model.data import (
    Arguments,
    as_array,
    is_distributed,
    is_frame,
    is_labelled,
    leaves,
    with_leaves,
)
from .backend import Backend
from .batched import for_few_calls
from .compiled import CompiledModel
from .devices import Placement
from .guards import FEW_ITERATIONS
from .program import Program
from .traced import (
    TracedModel,
    point_shape,
    precision,
    program_of,
    seed_shape,
    trace_model,
    trace_outputs,
)

_PROBES = 4  # points at which the two ways of tracing are compared
_ROUNDING = 64  # units in the last place by which they may differ
_LEADS = 16  # data sets that may fail to be traced before the model takes the blame


class Refusals:
    """The data sets that cannot be fitted. Unless they are tolerated, the first one raises."""

    def __init__(self, size: int, are_tolerated: bool) -> None:
        self._size, self.are_tolerated = size, are_tolerated
        self.causes: dict[int, str] = {}

    @contextlib.contextmanager
    def noting(self, index: int) -> Iterator[None]:
        """A context in which a `ValueError` refuses that data set.

        If none is left it is raised, since the model is then likely at fault.
        """
        try:
            yield
        except ValueError as error:
            self.causes[index] = str(error)
            if not self.are_tolerated or len(self.causes) == self._size:
                raise ModelError(f"Data set {index}: {error}") from error


class Datasets:
    """Arguments whose arrays all have one row for each data set."""

    def __init__(
        self,
        model: Callable,
        data: Arguments,
        rng: np.random.Generator,
        init_strategy: Callable | None,
        is_tolerant: bool,
    ) -> None:
        if any(map(is_distributed, leaves(data))):
            raise ValueError(
                "run_many cannot take an array that is spread over processes. "
                "Call it in each process, on that process's own data sets."
            )
        self.data = data
        found = {place: _rows(leaf) for place, leaf in enumerate(leaves(data))}
        self._arrays = {place: rows for place, rows in found.items() if rows is not None}
        lengths = {len(rows) for rows in self._arrays.values()}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                "run_many needs arrays whose first axes all count the data sets; got the lengths "
                f"{sorted(lengths)}. Bind arrays that all share with functools.partial(model, ...)."
            )
        (self.size,) = lengths
        self.refusals = Refusals(self.size, is_tolerant)
        self._lead, self._lead_trace = self._trace_lead(
            lambda own: trace_model(model, *own, rng, init_strategy, compact=False)
        )
        outputs = self._outputs_if_traceable()
        self.program_of = self._trace_each if outputs is None else self._trace_once
        outputs = outputs or trace_outputs(self.program_of, self._lead_trace.layout)
        self.traced = dataclasses.replace(self._lead_trace, outputs=outputs, observations=None)

    def __getitem__(self, index: int) -> Binding:
        return dataclasses.replace(self._lead_trace.binding, data=self._arguments(index))

    @cached_property
    def with_nan(self) -> np.ndarray:
        """The data sets that hold NaN."""
        is_nan = [np.isnan(rows).any(1) for rows in self._numbers]
        return np.flatnonzero(np.any(is_nan, axis=0))

    def _arguments(self, index: int) -> Arguments:
        """Data set `index`, as the user would pick it."""
        own = leaves(self.data)
        for place, rows in self._arrays.items():
            is_column = is_labelled(own[place]) and rows.ndim == 1
            own[place] = (rows if is_column else own[place])[index]
        return with_leaves(self.data, own)

    @cached_property
    def _numbers(self) -> list[np.ndarray]:
        numeric = (a for a in self._arrays.values() if jax.dtypes.issubdtype(a.dtype, np.number))
        return [np.asarray(rows).reshape(self.size, -1) for rows in numeric]

    def _trace_lead(self, trace: Callable[[Arguments], TracedModel]) -> tuple[int, TracedModel]:
        """The data set that gives the layout and the starts, and so had better be sound."""
        whole = np.setdiff1d(np.arange(self.size), self.with_nan).tolist() or range(self.size)
        count = min(_LEADS, len(whole)) if self.refusals.are_tolerated else 1
        *others, last = (whole[place] for place in evenly(count, len(whole)))
        for index in others:
            with contextlib.suppress(ValueError):
                return index, trace(self._arguments(index))
        return last, trace(self._arguments(last))

    def _trace_once(self, function: Callable, *inputs: Any) -> Program:
        def on_tracers(rows: list[Array], *inputs: Array) -> Any:
            tracers = dict(zip(self._arrays, rows, strict=True))
            own = (tracers.get(place, leaf) for place, leaf in enumerate(leaves(self.data)))
            data = with_leaves(self.data, own)
            return function(dataclasses.replace(self._lead_trace.binding, data=data), *inputs)

        arrays = list(self._arrays.values())
        program = Program.trace(on_tracers, [rows[0, ...] for rows in arrays], *inputs)
        operands = [*program.operands, *arrays]
        per_dataset = tuple(range(len(program.operands), len(operands)))
        return dataclasses.replace(program, operands=operands, per_dataset=per_dataset)

    def _trace_each(self, function: Callable, *inputs: Any) -> Program:
        def trace(index: int) -> Program:
            return Program.trace(partial(function, self[index]), *inputs, is_data=lambda _: True)

        def like_the_lead(index: int) -> Program:
            """The lead's program stands in for that of a refused data set."""
            with self.refusals.noting(index):
                program = first if index == self._lead else trace(index)
                if program.fingerprint == first.fingerprint:
                    return program
                raise ModelError(
                    "run_many needs one computation for all data sets, but the model does another "
                    f"for data set {index} than for {self._lead}. Use jax.numpy on the data and do "
                    "not branch on their values, or call run for each data set."
                )
            return first

        first = trace(self._lead)
        columns = [[operand] for operand in like_the_lead(0).operands]
        for program in map(like_the_lead, range(1, self.size)):
            for column, operand in zip(columns, program.operands, strict=True):
                is_same = operand is column[0] or bool((operand == column[0]).all())
                column.append(column[0] if is_same else operand)
        per_dataset = tuple(i for i, c in enumerate(columns) if any(a is not c[0] for a in c))
        operands = [np.stack(c) if i in per_dataset else c[0] for i, c in enumerate(columns)]
        return dataclasses.replace(first, operands=operands, per_dataset=per_dataset)

    def _outputs_if_traceable(self) -> Program | None:
        """One program for all data sets, or None if that changes its meaning.

        Traced data are narrowed to 32 bits, and change type.
        """
        layout = self._lead_trace.layout
        try:
            shared = trace_outputs(self._trace_once, layout)
        except Exception:
            return None
        for index in self._most_fragile():
            own = self._lead_trace.outputs
            if index != self._lead:
                try:
                    own = trace_outputs(partial(program_of, self[index]), layout)
                except ValueError:  # tracing each data set will refuse this one
                    return None
            if not _agree(_probe(own, layout.dim), _probe(shared.of_dataset(index), layout.dim)):
                return None
        return shared

    def _most_fragile(self) -> list[int]:
        """The data sets with the largest finite numbers, and with the largest for their sd."""
        chosen = {self._lead}
        for rows in filter(np.size, self._numbers):
            sizes = np.ma.masked_invalid(np.abs(rows).astype(float))
            chosen |= {sizes.max(1).argmax(), (sizes.std(1) / (sizes.max(1) + 1e-300)).argmin()}
        return sorted(map(int, chosen))


def _rows(leaf: Any) -> Array | None:
    rows = leaf if isinstance(leaf, jax.Array) else None if is_frame(leaf) else as_array(leaf)
    return rows if rows is not None and rows.ndim else None


def _probe(program: Program, dim: int) -> list[np.ndarray]:
    program = program.only(lambda outputs: (outputs.potential, outputs.sites.posterior))
    function = for_few_calls(program, point_shape(dim), seed_shape(), size=1)
    points = np.random.default_rng(0).uniform(-1, 1, (_PROBES, dim))
    return jax.tree.leaves(function(points, np.zeros((_PROBES, 2))))


def _agree(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Whether two lists of outputs are equal, with a potential that is finite somewhere."""
    if [a.shape for a in first] != [a.shape for a in second] or not np.isfinite(first[0]).any():
        return False
    tolerance = _ROUNDING * precision()
    return all(
        np.allclose(a, b, 0, tolerance * np.abs(a[np.isfinite(a)]).max(initial=0), equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )


class CompiledDatasets(CompiledModel):
    """The points of a call are divided evenly, in order, among the data sets that it names."""

    def __init__(
        self,
        datasets: Datasets,
        traced: TracedModel,
        placement: Placement,
        estimator: str,
        backend: Backend,
    ) -> None:
        self._datasets = datasets
        super().__init__(
            traced,
            placement,
            estimator,
            backend,
            FEW_ITERATIONS,
            datasets.program_of,
            is_for_many=True,
        )

    def data_set(self, index: int) -> TracedModel:
        return dataclasses.replace(self.traced, binding=self._datasets[index])
