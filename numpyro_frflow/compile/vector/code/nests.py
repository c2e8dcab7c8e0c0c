"""The code of loop nests: their loops, addresses, loads and stores."""

from __future__ import annotations

import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..graph import Statement, While
from ..loops import TILE, Contractions, For, Loop, Node, Tiled, contracted, descendants
from ..views import BOOL, INDEX, Buffer, View
from ..work import Expansion, trips, work
from .ir import Value, Writer, type_name
from .operations import compute, convert

# Operations between two looks at Ctrl-C: some hundredths of a second.
POLL_WORK = 50_000_000

Position = Mapping[int, Value | int]  # a statement's index along each axis that has a loop


class NestWriter:
    """Writes loop nests into a function.

    `pointer` gives a buffer's address, or None if it lives in registers. An array with a row for
    each point has an address for each lane. `spend` is told of the work of each long iteration.
    """

    def __init__(
        self,
        writer: Writer,
        lanes: int,
        contractions: Contractions,
        expansion: Expansion,
        pointer: Callable[[Buffer], Value | None],
        spend: Callable[[int], None],
    ) -> None:
        self._writer, self._lanes, self._contractions = writer, lanes, contractions
        self._expansion, self._pointer, self._spend = expansion, pointer, spend
        self._positions: dict[Statement, dict[int, Value | int]] = defaultdict(dict)
        self._registers: dict[Buffer, dict[int, Value]] = defaultdict(dict)
        self._versions: dict[Buffer, int] = {}  # so that no load is shared across a store
        self._clock = itertools.count()

    def write(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if isinstance(node, Statement):
                self._statement(node)
            elif isinstance(node, While):
                self._while(node)
            elif isinstance(node, Tiled):
                self._tiled(node)
            elif node in self._expansion.unrolled:
                for index in range(node.count):
                    self._iteration(node, index)
            else:
                self._count(node, 0, node.count, 1, partial(self._iteration, node))

    def _statement(self, statement: Statement) -> None:
        position, target = self._positions[statement], statement.target
        operands = [self._load(view, position) for view in statement.operands]
        is_inlined = statement in self._expansion.inlined
        value = compute(statement.operation, operands, target.dtype, is_inlined)
        self._store(target, position, value.splat(self._lanes if target.buffer.is_varying else 1))

    def _iteration(self, loop: For, index: Value | int) -> None:
        for statement, axis in loop.axes.items():
            self._positions[statement][axis] = index
        self.write(loop.body)

    def _tiled(self, loop: Tiled) -> None:
        def tile(start: Value) -> None:
            stop = (start + TILE < loop.count).select(start + TILE, loop.count)
            for stage in loop.body:
                self._stage(stage, start, stop)

        self._count(loop, 0, loop.count, TILE, tile)

    def _stage(self, stage: For, start: Value, stop: Value) -> None:
        def plainly() -> list[Value]:
            self._count(stage, start, stop, 1, partial(self._iteration, stage))
            return []

        if not stage.is_product:
            plainly()
            return
        is_whole = (stop - start).equals(TILE)
        self._writer.when(is_whole, lambda: self._jammed(stage, start))
        self._writer.when(~is_whole, plainly)

    def _jammed(self, stage: For, start: Value) -> list[Value]:
        """A tile of a product, with its rows unrolled within the inner loop (unroll and jam).

        What stays the same along that loop, a row's sum or its factor, is kept in registers.
        """
        (inner,) = stage.body
        assert isinstance(inner, For)
        ((statement, row_axis),), (axis,) = stage.axes.items(), inner.axes.values()
        rows, target = [start + offset for offset in range(TILE)], statement.target
        self._entering(stage)

        def load(view: View, row: Value, index: Value | int = 0) -> Value:
            index = index if view.strides[axis] else 0
            position = self._positions[statement] | {row_axis: row, axis: index}
            return self._load(view, position, self._lanes)

        def store(value: Value, row: Value, index: Value | int = 0) -> None:
            self._store(target, self._positions[statement] | {row_axis: row, axis: index}, value)

        def products(index: Value) -> list[Value]:
            _, first, second = statement.operands
            return [load(first, row, index) * load(second, row, index) for row in rows]

        def add_to_rows(state: list[Value]) -> tuple[Value, list[Value]]:
            index, *sums = state
            return index + 1 < inner.count, [index + 1, *map(operator.add, sums, products(index))]

        def add_to_column(index: Value) -> None:
            terms = products(index)
            halves = sum(terms[::2], load(target, start, index)), sum(terms[3::2], terms[1])
            store(halves[0] + halves[1], start, index)

        if target.strides[axis]:
            for view, row in itertools.product(statement.operands[1:], rows):
                if not view.strides[axis]:
                    load(view, row)  # before the loop, which then finds it loaded
            self._count(inner, 0, inner.count, 1, add_to_column)
        else:
            first = [self._writer.constant(0, INDEX), *(load(target, row) for row in rows)]
            for row, total in zip(rows, self._writer.repeat(first, add_to_rows)[1:], strict=True):
                store(total, row)
        return []

    def _count(
        self, loop: Loop, start: Value | int, stop: Value | int, step: int, body: Callable
    ) -> None:
        """`body(index)` for each index of a range that is not empty."""
        carried = _Carried(self._registers, self._entering(loop))

        def iterate(state: list[Value]) -> tuple[Value, list[Value]]:
            index, *values = state
            carried.set(values)
            body(index)
            self._spend_if_long(loop)
            return index + step < stop, [index + step, *carried.get()]

        first = start if isinstance(start, Value) else self._writer.constant(start, INDEX)
        self._writer.repeat([first, *carried.get()], iterate)

    def _while(self, loop: While) -> None:
        first = self._load(loop.flag, {}).any()
        carried = _Carried(self._registers, self._entering(loop))
        before = carried.get()

        def iterate(values: list[Value]) -> tuple[Value, list[Value]]:
            carried.set(values)
            self.write(loop.body)
            self._spend_if_long(loop)
            return self._load(loop.flag, {}).any(), carried.get()

        carried.set(self._writer.when(first, lambda: self._writer.repeat(before, iterate), before))

    def _entering(self, loop: Loop) -> list[Buffer]:
        """The buffers that the loop writes. What was loaded from them before is forgotten."""
        written = list(
            dict.fromkeys(
                s.target.buffer for s in descendants(loop.body) if isinstance(s, Statement)
            )
        )
        self._versions |= dict.fromkeys(written, next(self._clock))
        return written

    def _spend_if_long(self, loop: Loop) -> None:
        is_endless = isinstance(loop, While) and loop.trips is None
        if is_endless or trips(loop) * work(loop.body) >= POLL_WORK:
            self._spend(work(loop.body) + 1)

    def _index(self, view: View, position: Position) -> tuple[Value | None, int]:
        """An element's index in its buffer, as a part that is computed and a constant."""
        shape, (view, size) = view.shape, contracted(view, self._contractions)
        _check_bounds(view, size)
        constant, computed = view.offset, None
        terms = [
            (index if view.shape[axis] == shape[axis] else index & TILE - 1, view.strides[axis])
            for axis, index in position.items()
        ]
        terms += [
            (convert(self._load(own.indices, position), INDEX), own.stride) for own in view.lookups
        ]
        for index, stride in terms:
            if isinstance(index, int):
                constant += index * stride
            elif stride:
                term = index if stride == 1 else index * stride
                computed = term if computed is None else computed + term
        return computed, constant

    def _address(self, base: Value, buffer: Buffer, computed: Value | None, constant: int) -> Value:
        """The address of an element, or one for each lane if they do not lie side by side."""
        scalar = type_name(_stored_type(buffer))
        lanes = self._lanes if buffer.is_varying and base.lanes == 1 else 1
        element = scalar if lanes == 1 else f"[{lanes} x {scalar}]"
        address = base if computed is None else base.offset(computed, element)
        address = address.offset(constant, element) if constant else address
        if lanes > 1 and address.lanes > 1:
            return address.offset(lane_numbers(self._writer, lanes), scalar)
        return address

    def _load(self, view: View, position: Position, lanes: int = 1) -> Value:
        """An element. A scalar in memory is spread to `lanes` before it is widened, in one step."""
        writer, buffer = self._writer, view.buffer
        if buffer.literal is not None:
            return writer.constant(buffer.literal, buffer.dtype)
        index, base = self._index(view, position), self._pointer(buffer)
        if base is None:
            return self._registers[buffer][index[1]]
        address, dtype = self._address(base, buffer, *index), _stored_type(buffer)

        def load(address: Value, lanes: int = 1) -> Value:
            text = f"load {type_name(dtype, lanes)}, {address}, align {dtype.itemsize}"
            return writer.emit(text, dtype, lanes, (buffer, self._versions.get(buffer)))

        if address.lanes == 1:
            found = load(address, self._lanes if buffer.is_varying else 1)
            return convert(found.splat(lanes), view.dtype)
        return convert(
            writer.vector([load(address.lane(i)) for i in range(self._lanes)]), view.dtype
        )

    def _store(self, view: View, position: Position, value: Value) -> None:
        buffer, index = view.buffer, self._index(view, position)
        if (base := self._pointer(buffer)) is None:
            self._registers[buffer][index[1]] = value
            return
        address, value = self._address(base, buffer, *index), convert(value, _stored_type(buffer))
        pairs = [(value, address)]
        if address.lanes > 1:
            pairs = [(value.lane(i), address.lane(i)) for i in range(self._lanes)]
        for own, place in pairs:
            self._writer.effect(f"store {own}, {place}, align {own.dtype.itemsize}")
        self._versions[buffer] = next(self._clock)


class _Carried:
    """The registers that hold a value before a loop, and that the loop writes."""

    def __init__(self, registers: dict[Buffer, dict[int, Value]], written: list[Buffer]) -> None:
        self._places = [(registers[b], index) for b in written for index in registers[b]]

    def get(self) -> list[Value]:
        return [own[index] for own, index in self._places]

    def set(self, values: Sequence[Value]) -> None:
        for (own, index), value in zip(self._places, values, strict=True):
            own[index] = value


def lane_numbers(writer: Writer, lanes: int) -> Value:
    return Value(writer, f"<{', '.join(f'i64 {i}' for i in range(lanes))}>", INDEX, lanes)


def _stored_type(buffer: Buffer) -> np.dtype:
    return np.dtype(np.uint8) if buffer.dtype == BOOL else buffer.dtype


def _check_bounds(view: View, size: int) -> None:
    """Raise `IndexError` unless every address lies in the buffer, whatever the lookups hold."""
    reaches = [stride * (extent - 1) for stride, extent in view.terms()]
    lowest, highest = (view.offset + sum(pick(own, 0) for own in reaches) for pick in (min, max))
    if lowest < 0 or highest >= size:
        raise IndexError(f"A view reaches from {lowest} to {highest}, in a buffer of {size}.")
