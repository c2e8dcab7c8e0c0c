"""The two functions that Python calls, `prepare` for the data and `evaluate` for the points.

Each is `void (int64 *table, void *scratch, void (*poll)())`. The table holds a `Header`, and then
two numbers for each array: its address, and the bytes from one data set's part to the next.

A call has groups of rows, with one data set for each group, and a group is cut into blocks of one
row for each lane. Several threads may run a function on one table: each takes the next block.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..graph import Function
from ..loops import Contractions, Node
from ..memory import Memory, Region
from ..views import INDEX, Buffer
from ..work import Expansion, work
from .ir import POINTER, Module, Value, Writer
from .machine import Machine
from .nests import POLL_WORK, NestWriter, lane_numbers

# The bits of each processor's control register that make subnormal numbers zero.
_FLUSH_TO_ZERO = {"x86_64": 0x8040, "aarch64": 1 << 24}
_SMALL_WORK = 100_000  # on the data; running so little unoptimised is quicker than optimising it


class Header(NamedTuple):
    next_block: int
    is_stopped: int  # set by Python, to end the call early
    num_blocks: int
    rows_in_group: int
    data_sets: int  # the address of an int64 for each group
    prepared: int  # the address of what `prepare` wrote for the first data set


def arrays_of(function: Function) -> list[Buffer]:
    """The external buffers, in the order of the table."""
    return [
        *function.constants,
        *function.data,
        *function.shared,
        *function.inputs,
        *function.outputs,
    ]


def write_module(
    function: Function,
    contractions: Contractions,
    expansion: Expansion,
    memory: Memory,
    machine: Machine,
) -> str:
    """LLVM's text of both functions."""
    module = Module()
    for name, nodes, scratch, lanes in (
        ("prepare", function.on_data, memory.scratch_on_data, 1),
        ("evaluate", function.on_points, memory.scratch_on_points, machine.lanes),
    ):
        entry = _Entry(Writer(module, [(POINTER, 1)] * 3), machine)
        arrays = arrays_of(function) if lanes > 1 else [*function.constants, *function.data]
        entry.write(nodes, arrays, memory.prepared, scratch, lanes, contractions, expansion)
        is_small = lanes == 1 and work(nodes) < _SMALL_WORK
        entry.writer.finish(name, options="optnone" * is_small)
    return str(module)


class _Entry:
    def __init__(self, writer: Writer, machine: Machine) -> None:
        self.writer, self._architecture = writer, machine.architecture
        self._table, self._scratch, self._poll = writer.arguments
        self._control, self._fuel = (writer.emit("alloca i64", POINTER, 1, i) for i in range(2))
        self._users_control = self._read_control()

    def write(
        self,
        nodes: Sequence[Node],
        arrays: list[Buffer],
        prepared: Region,
        scratch: Region,
        lanes: int,
        contractions: Contractions,
        expansion: Expansion,
    ) -> None:
        writer = self.writer
        self._set_control(self._users_control | _FLUSH_TO_ZERO[self._architecture])
        writer.effect(f"store i64 {POLL_WORK}, {self._fuel}")

        def run(block: Value) -> list[Value]:
            data_set, rows = self._place_of(block, lanes)
            pointers = {own: self._array(i, own, data_set, rows) for i, own in enumerate(arrays)}
            kept = self._read(self._field("prepared"), POINTER).offset(data_set * prepared.size)

            def pointer(buffer: Buffer) -> Value | None:
                for base, region in ((self._scratch, scratch), (kept, prepared)):
                    if buffer in region.offsets:
                        return base.offset(region.offsets[buffer])
                return pointers.get(buffer)

            NestWriter(writer, lanes, contractions, expansion, pointer, self._spend).write(nodes)
            self._spend(work(nodes) + 1)
            return []

        def take_block(_: list[Value]) -> tuple[Value, list[Value]]:
            block = writer.emit(
                f"atomicrmw add {self._field('next_block')}, i64 1 monotonic", INDEX, 1
            )
            is_left = block < self._read(self._field("num_blocks"))
            writer.when(is_left, lambda: run(block))
            return is_left, []

        writer.repeat([], take_block)
        self._set_control(self._users_control)

    def _place_of(self, block: Value, lanes: int) -> tuple[Value, Value]:
        """A block's data set, and the row of each lane. Spare lanes repeat the group's last."""
        writer, size = self.writer, self._read(self._field("rows_in_group"))
        blocks_in_group = writer.emit(f"udiv {size + (lanes - 1)}, {lanes}", INDEX, 1)
        group = writer.emit(f"udiv {block}, {blocks_in_group.text}", INDEX, 1)
        rows = (block - group * blocks_in_group) * lanes
        rows = rows + lane_numbers(writer, lanes) if lanes > 1 else rows
        data_set = self._read(self._read(self._field("data_sets"), POINTER).offset(group, "i64"))
        return data_set, group * size + (rows < size).select(rows, size - 1)

    def _array(self, number: int, buffer: Buffer, data_set: Value, rows: Value) -> Value:
        entry = self._table.offset(len(Header._fields) + 2 * number, "i64")
        if buffer.is_varying:
            return self._read(entry, POINTER).offset(rows * (buffer.size * buffer.dtype.itemsize))
        return self._read(entry, POINTER).offset(data_set * self._read(entry.offset(1, "i64")))

    def _spend(self, amount: int) -> None:
        """After enough work, let Python handle its signals, and return if it says so."""
        writer, version = self.writer, object()
        left = writer.emit(f"load i64, {self._fuel}", INDEX, 1, version) - min(
            amount, 2 * POLL_WORK
        )
        writer.effect(f"store {left}, {self._fuel}")

        def leave() -> list[Value]:
            self._set_control(self._users_control)
            writer.leave()
            return []

        def poll() -> list[Value]:
            writer.effect(f"store i64 {POLL_WORK}, {self._fuel}")
            writer.effect(f"call void {self._poll.text}() cold")
            flag = writer.emit(f"load volatile i64, {self._field('is_stopped')}", INDEX, 1, version)
            return writer.when(flag.differs(0), leave)

        writer.when(left < 0, poll, is_rare=True)

    def _field(self, name: str) -> Value:
        return self._table.offset(Header._fields.index(name), "i64")

    def _read(self, address: Value, dtype: np.dtype = INDEX) -> Value:
        return self.writer.emit(f"load {'i64' if dtype == INDEX else 'ptr'}, {address}", dtype, 1)

    def _read_control(self) -> Value:
        writer = self.writer
        if self._architecture == "aarch64":
            return writer.call("llvm.aarch64.get.fpcr", [], INDEX, 1)
        writer.effect(writer.declare("llvm.x86.sse.stmxcsr", "void", [self._control]))
        return writer.emit(f"load i32, {self._control}", np.dtype(np.int32), 1)

    def _set_control(self, bits: Value) -> None:
        writer = self.writer
        if self._architecture == "aarch64":
            writer.effect(writer.declare("llvm.aarch64.set.fpcr", "void", [bits]))
        else:
            writer.effect(f"store {bits}, {self._control}")
            writer.effect(writer.declare("llvm.x86.sse.ldmxcsr", "void", [self._control]))
