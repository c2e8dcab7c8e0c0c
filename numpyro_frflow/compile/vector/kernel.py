"""Machine code, and how it is called: with its data, on several threads, and interruptibly."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...threads import in_background
from .code.entry import Header
from .code.machine import Machine
from .graph import Function
from .memory import ALIGNMENT
from .views import INDEX, Buffer, Shape

_Poll = ctypes.CFUNCTYPE(None)
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, _Poll)
_NO_POLL = _Poll(lambda: None)
_IS_STOPPED = Header._fields.index("is_stopped")
_WORTH_A_THREAD = 600_000  # operations of a call. Waking a thread takes some 0.1 ms


class Translation(NamedTuple):
    """A jaxpr as LLVM's text."""

    machine: Machine
    text: str
    arrays: Function  # its external buffers alone
    shapes: list[Shape]  # of one point's outputs
    work: int  # about the operations of one block of points
    work_on_data: int
    prepared_bytes: int  # for each data set
    scratch_bytes: tuple[int, int]  # for the data, and for each thread on the points


class Kernel:
    """A compiled jaxpr. It holds no data, so one serves all data of the same shapes.

    LLVM works on another thread until the code is first needed.
    """

    def __init__(self, translation: Translation, optimise: bool = True) -> None:
        self.translation = translation._replace(text="")
        self._loading = in_background(translation.machine.load, translation.text, optimise)

    @cached_property
    def entries(self) -> list[Any]:
        """The functions `prepare` and `evaluate`."""
        address_of = self._loading.result().address_of
        return [_Entry(address_of(name)) for name in ("prepare", "evaluate")]

    def bind(self, data: Sequence[np.ndarray], stacked: Sequence[int] = ()) -> BoundKernel:
        """The kernel with its data. Those at the positions `stacked` have an axis of data sets."""
        return BoundKernel(self, data, stacked)


class BoundKernel:
    """A kernel, its data and all that depends on them alone. Several threads may call it."""

    def __init__(self, kernel: Kernel, data: Sequence[np.ndarray], stacked: Sequence[int]) -> None:
        self._kernel, self._code = kernel, kernel.translation
        self._num_data_sets = count = len(data[stacked[0]]) if stacked else 1
        self._data = [array.reshape(1, -1) for array in self._code.arrays.constants.values()] + [
            _checked(array, buffer, count if i in stacked else 1)
            for i, (array, buffer) in enumerate(zip(data, self._code.arrays.data, strict=True))
        ]
        self._table = [n for a in self._data for n in (a.ctypes.data, a[0].nbytes * (len(a) > 1))]
        self._prepared = _aligned(count * self._code.prepared_bytes)
        self._idle: list[np.ndarray] = []  # scratch memory, which is kept since new pages are slow
        prepare, self._evaluate = kernel.entries
        self._run(prepare, [], np.arange(count), 1, [_aligned(self._code.scratch_bytes[0])])

    def __call__(
        self,
        shared: Sequence[Any],
        points: Sequence[np.ndarray],
        data_sets: Any = (0,),
        threads: int = 1,
    ) -> list[np.ndarray]:
        """The outputs, each with a first axis of n points, as the arrays of `points` have.

        The points are divided evenly, in order, among the `data_sets`.
        """
        buffers, count, data_sets = self._code.arrays, len(points[0]), np.array(data_sets, INDEX)
        each, rest = divmod(count, max(len(data_sets), 1))
        if rest or ((data_sets < 0) | (data_sets >= self._num_data_sets)).any():
            raise ValueError(f"{count} points cannot be divided among the data sets {data_sets}.")
        arrays = [_checked(a, own, 1) for a, own in zip(shared, buffers.shared, strict=True)]
        arrays += [_checked(a, own, count) for a, own in zip(points, buffers.inputs, strict=True)]
        pairs = zip(self._code.shapes, buffers.outputs, strict=True)
        outputs = [np.empty((count, *shape), own.dtype) for shape, own in pairs]
        if blocks := self._blocks(data_sets, each):
            threads = min(threads, blocks) if blocks * self._code.work > _WORTH_A_THREAD else 1
            scratches = [self._scratch() for _ in range(threads)]
            self._run(self._evaluate, arrays + outputs, data_sets, each, scratches)
            self._idle += scratches
        return outputs

    def _run(
        self,
        entry: Any,
        arrays: list[np.ndarray],
        data_sets: np.ndarray,
        each: int,
        scratches: list[np.ndarray],
    ) -> None:
        """Call an entry on one thread for each scratch memory. Ctrl-C ends all of them."""
        addresses = data_sets.ctypes.data, self._prepared.ctypes.data
        header = Header(0, False, self._blocks(data_sets, each), each, *addresses)
        numbers = [*header, *self._table, *(n for a in arrays for n in (a.ctypes.data, 0))]
        table, raised = (ctypes.c_int64 * len(numbers))(*numbers), list[BaseException]()

        def assist(scratch: np.ndarray, _kept_alive: list[Any]) -> None:
            entry(table, scratch.ctypes.data, _NO_POLL)

        next(polls := _polls(table, raised))
        kept_alive = [self, arrays, data_sets]  # for helpers that outlast an interrupt
        try:
            helpers = [in_background(assist, own, kept_alive) for own in scratches[1:]]
            entry(table, scratches[0].ctypes.data, _Poll(polls.__next__))
            if raised:
                raise raised.pop()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
            kept_alive.clear()  # a cancelled helper stays in the queue while the threads are busy
        finally:
            table[_IS_STOPPED] = True

    def _blocks(self, data_sets: np.ndarray, each: int) -> int:
        return len(data_sets) * -(-each // self._code.machine.lanes)

    def _scratch(self) -> np.ndarray:
        try:
            return self._idle.pop()
        except IndexError:
            return _aligned(self._code.scratch_bytes[1])


def _polls(table: Any, raised: list[BaseException]) -> Iterator[None]:
    """Each step lets Python handle its signals. If a handler raises, the call is stopped.

    It is a generator because that resumes within its `try`, where a function begins outside it.
    """
    try:
        while True:
            yield
    except GeneratorExit:
        return
    except BaseException as error:
        table[_IS_STOPPED] = True
        raised.append(error)
    yield


def _checked(array: Any, buffer: Buffer, count: int) -> np.ndarray:
    """The array as `count` contiguous rows of the buffer's size and type. Raises if it is not."""
    return np.require(array, buffer.dtype, ["C", "A"]).reshape(count, buffer.size)


def _aligned(size: int) -> np.ndarray:
    memory = np.empty(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :]
