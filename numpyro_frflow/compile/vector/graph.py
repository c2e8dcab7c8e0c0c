"""The graph: statements on views, with loops around them, and how it is built.

Building it also folds constants, shares equal values and hoists loop invariants.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .views import BOOL, FLOAT, INDEX, Buffer, Lookup, Shape, View

ON_DATA, ON_POINTS = 0, 1  # the depths of the two outermost scopes

_COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
_FOLDS: dict[str, Callable] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"max": np.maximum, "min": np.minimum, **_COMPARISONS},
}
_COMMUTATIVE = frozenset({"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"})
_RIGHT_UNITS = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0}


class Unsupported(Exception):
    """The jaxpr holds something that is not compiled. The message names it."""


class Mode(enum.Enum):
    """How a buffer is accessed. Accesses in one mode may change places, unless it is `WRITE`."""

    READ = enum.auto()
    WRITE = enum.auto()
    ADD = enum.auto()
    WRITE_PART = enum.auto()  # of elements that the other parts leave alone


Access = tuple[View, Mode]


@dataclass(eq=False, slots=True)
class Statement:
    """`target[i] = operation(*(operand[i] for operand in operands))`, for all i of their shape.

    Each axis is run upwards. So a target that repeats is a reduction if it is also an operand,
    and one that overlaps an operand is a recurrence.
    """

    target: View
    operation: str
    operands: tuple[View, ...]
    mode: Mode = Mode.WRITE
    order: Shape | None = None  # of the axes' loops, outermost first; by default the longest first

    def accesses(self) -> Iterator[Access]:
        yield self.target, self.mode
        # A sum's first operand is its target.
        reads = self.operands[1:] if self.mode is Mode.ADD else self.operands
        for view in (*(lookup.indices for lookup in self.target.lookups), *reads):
            for part in view.parts():
                if part.buffer.literal is None:
                    yield part, Mode.READ


@dataclass(eq=False, slots=True)
class While:
    """`body`, for as long as `flag` is true in any lane."""

    flag: View
    body: list[Any]  # of `Item`, and after scheduling also of `For`
    trips: int | None  # on average, if that is known

    def accesses(self) -> Iterator[Access]:
        yield self.flag, Mode.READ
        for item in self.body:
            yield from item.accesses()


Item = Statement | While


class Function(NamedTuple):
    """A whole graph, with the external buffers that it reads and writes."""

    on_data: list[Any]  # what is run once for a data set
    on_points: list[Any]
    constants: dict[Buffer, np.ndarray]
    data: list[Buffer]
    shared: list[Buffer]  # the same for all points of a call
    inputs: list[Buffer]
    outputs: list[Buffer]


@dataclass
class _Scope:
    items: list[Item] = field(default_factory=list)
    known: dict[Hashable, View] = field(default_factory=dict)


class Graph:
    """A graph under construction. Its scopes are the data's, the points', and one for each loop.

    A value belongs to the deepest scope of those that it reads, wherever it is asked for. No
    operation can fail, so one may be computed that the program would have skipped.
    """

    def __init__(self) -> None:
        self.scopes = [_Scope(), _Scope()]
        self.constants: dict[Buffer, np.ndarray] = {}
        self.terms: dict[Buffer, list[tuple[View, View]]] = {}  # see `sum_of`
        self._literals: dict[Hashable, View] = {}

    def constant(self, value: Any, dtype: np.dtype | None = None) -> View:
        """The view of an array that is known at compile time."""
        array = np.asarray(value, dtype)
        array = array.astype(computed_type(array.dtype), order="C")
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._literals:
            buffer = Buffer(array.size, array.dtype, is_external=array.size != 1)
            if buffer.is_external:
                self.constants[buffer] = array
            else:
                buffer.literal = array.flat[0]
            self._literals[key] = View.of(buffer, array.shape)
        return self._literals[key]

    def positions(self, shape: Shape, axis: int, dtype: np.dtype = INDEX) -> View:
        """Each element's index along an axis."""
        return self.constant(np.arange(shape[axis]), dtype).broadcast(shape, [axis])

    def new(self, shape: Shape, dtype: np.dtype, *sources: View) -> View:
        """A buffer that is about to be stored to, from those sources."""
        buffer = Buffer(math.prod(shape), dtype, _depth(sources))
        buffer.is_varying = any(view.is_varying for view in sources)
        return View.of(buffer, shape)

    def store(self, target: View, operation: str, *operands: View, **options: Any) -> None:
        """Add a statement to a `new` buffer's scope. `options` are the statement's."""
        if target.size:
            repeated = tuple(view.broadcast(target.shape) for view in operands)
            statement = Statement(target, operation, repeated, **options)
            self.scopes[target.buffer.depth].items.append(statement)

    def fill(self, target: View, value: Any, **options: Any) -> None:
        self.store(target, "copy", self.constant(value, target.dtype), **options)

    def copy(self, view: View, *sources: View) -> View:
        """A `new` buffer that begins as the view."""
        found = self.new(view.shape, view.dtype, view, *sources)
        self.store(found, "copy", view)
        return found

    def sum_of(self, target: View, start: View, terms: list[tuple[View, View]]) -> None:
        """Store `start` to a `new` buffer, and add each term, (a view of the buffer, values)."""
        self.store(target, "copy", start)
        for place, values in terms:
            self.store(place, "add", place, values, mode=Mode.ADD)
        if start.buffer.literal == 0:
            self.terms[target.buffer] = terms

    def uncovered(self, what: str, like: View) -> View:
        """A value that cannot be computed, which is no fault unless it is needed."""
        found = self.new(like.shape, like.dtype, like)
        self.store(found, what)
        return found

    def reshape(self, view: View, shape: Shape) -> View:
        return view.reshaped(shape) or View.of(self.copy(view).buffer, shape)

    def apply(self, operation: str, *operands: View | float, dtype: np.dtype | None = None) -> View:
        """An elementwise operation. Its type is by default that of its last view, or a truth.

        Operands are broadcast as in NumPy, and a number takes the type of the last view.
        """
        like = next(own for own in reversed(operands) if isinstance(own, View)).dtype
        views = [own if isinstance(own, View) else self.constant(own, like) for own in operands]
        if len({view.shape for view in views}) > 1:
            shape = np.broadcast_shapes(*(view.shape for view in views))
            views = [view.broadcast(shape) for view in views]
        if operation in _COMMUTATIVE and views[0].buffer.literal is not None:
            views.reverse()
        dtype = dtype or (BOOL if operation in _COMPARISONS else like)
        return self._simplified(operation, views, dtype) or self._computed(operation, views, dtype)

    def select(self, condition: View, if_true: View | float, if_false: View | float) -> View:
        return self.apply("select", condition, if_true, if_false)

    def looked_up(self, view: View, source: View, axis: int, start: View, width: int) -> View:
        """`view`, a window of `width` along that axis of `source`, moved to begin at `start`.

        The start is clamped as in XLA. No other function makes a lookup, so none can stray.
        """
        last = source.shape[axis] - width
        if not (view.size and last):
            return view
        highest = min(last, np.iinfo(start.dtype).max)
        clamped = self.apply("max", self.apply("min", start, highest), 0)
        if clamped.buffer.literal is not None:
            return view._replace(
                offset=view.offset + int(clamped.buffer.literal) * source.strides[axis]
            )
        lookup = Lookup(clamped.broadcast(view.shape), source.strides[axis], last + 1)
        return view._replace(lookups=(*view.lookups, lookup))

    def repeat(
        self, initial: Sequence[View], body: Callable[[list[View]], Sequence[View]], trips: Any
    ) -> list[View]:
        """The last state of `state = body(state)`, while `state[0]` is true in any lane."""
        depth = len(self.scopes)
        state = [self.new(view.shape, view.dtype, view) for view in initial]
        buffers = {view.buffer for view in state}
        for buffer in buffers:
            buffer.depth = depth
        self.scopes.append(_Scope())
        changes = [(old, new) for old, new in zip(state, body(state), strict=True) if old != new]
        # The state changes all at once, so whatever is a view of it is copied first.
        changes = [
            (old, self.copy(new) if any(own.buffer in buffers for own in new.parts()) else new)
            for old, new in changes
        ]
        for old, new in changes:
            self.store(old, "copy", new)
        loop = While(state[0], self.scopes.pop().items, trips)

        written = {view.buffer for view, mode in loop.accesses() if mode is not Mode.READ} | buffers
        outside = [view for view, _ in loop.accesses() if view.buffer not in written]
        home = max(_depth(initial), max((view.buffer.depth for view in outside), default=ON_DATA))
        for view, first in zip(state, initial, strict=True):
            view.buffer.depth = home
            self.store(view, "copy", first)
        self.scopes[home].items.append(loop)
        return state

    def count(
        self,
        stop: View | int,
        initial: Sequence[View],
        body: Callable[[View, list[View]], Sequence[View]],
        trips: int,
    ) -> list[View]:
        """The last state of `state = body(i, state)` for 0 <= i < stop, the same in all lanes."""

        def step(state: list[View]) -> list[View]:
            _, i, *carried = state
            following = self.apply("add", i, 1)
            return [self.apply("lt", following, stop), following, *body(i, carried)]

        zero = self.constant(0, INDEX)
        return self.repeat([self.apply("lt", zero, stop), zero, *initial], step, trips)[2:]

    def _simplified(self, operation: str, operands: list[View], dtype: np.dtype) -> View | None:
        """The result, if it takes no statement."""
        first, literals = operands[0], [view.buffer.literal for view in operands]
        if not first.size:
            return self.new(first.shape, dtype)
        is_known = all(literal is not None for literal in literals)
        if is_known and operation in _FOLDS:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[operation](*literals), dtype).broadcast(first.shape)
        # NumPy and XLA part only on floats that overflow an integer.
        if is_known and operation == "copy" and (first.dtype, dtype.kind in "iu") != (FLOAT, True):
            return self.constant(np.asarray(literals[0]).astype(dtype)).broadcast(first.shape)
        if operation == "select" and (literals[0] is not None or operands[1] == operands[2]):
            return operands[1 if literals[0] else 2]
        if operation == "and" and dtype == BOOL and literals[1] is not None:
            return first if literals[1] else operands[1]
        if operation in _RIGHT_UNITS and literals[1] == _RIGHT_UNITS[operation]:
            return first
        return None

    def _computed(self, operation: str, operands: list[View], dtype: np.dtype) -> View:
        """The result of a statement, which is shared, and runs over no more than it must."""
        shape, computed = operands[0].shape, [v for v in operands if v.buffer.literal is None]
        if len(computed) == 1 and computed[0].buffer.size < math.prod(computed[0].distinct_shape):
            # f(a[i]) is f(a)[i].
            (view,) = computed
            whole = View.of(view.buffer, (view.buffer.size,))
            own = [whole if v is view else View.of(v.buffer, ()) for v in operands]
            return view._replace(buffer=self.apply(operation, *own, dtype=dtype).buffer)
        distinct = functools.reduce(_widest, (view.distinct_shape for view in operands))
        if distinct != shape:
            operands = [v.walked(distinct, [(a, 1) for a in range(len(shape))]) for v in operands]
        known = self.scopes[_depth(operands)].known
        if (key := (operation, dtype, *operands)) not in known:
            known[key] = self.new(distinct, dtype, *operands)
            self.store(known[key], operation, *operands)
        return known[key].broadcast(shape)


def computed_type(dtype: Any) -> np.dtype:
    """The type in which values of that type are computed. Raises `Unsupported` if there is none."""
    if dtype in (np.float32, np.float64):
        return FLOAT
    if isinstance(dtype, np.dtype) and dtype.kind in "biu":
        return dtype
    raise Unsupported(f"the type {dtype}")


def statements(items: Iterable[Item]) -> Iterator[Statement]:
    """All statements, at any depth."""
    for item in items:
        if isinstance(item, Statement):
            yield item
        else:
            yield from statements(item.body)


def _depth(views: Iterable[View]) -> int:
    return max((part.buffer.depth for view in views for part in view.parts()), default=ON_DATA)


def _widest(first: Shape, second: Shape) -> Shape:
    return first if first == second else tuple(map(max, first, second))
