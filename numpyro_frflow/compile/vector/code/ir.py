"""A writer of LLVM's text, whose values have Python's operators.

llvmlite has a builder of its own, but that takes longer than LLVM takes to compile the result.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from ..views import BOOL, FLOAT, INDEX

POINTER = np.dtype(object)
_FLOATS = {4: "float", 8: "double"}
_SYMBOLS = {"float": "f32", "double": "f64"}


def type_name(dtype: np.dtype, lanes: int = 1) -> str:
    """LLVM's name for a scalar, or for a vector of several lanes."""
    if dtype.kind in "bO":
        scalar = "i1" if dtype.kind == "b" else "ptr"
    else:
        scalar = _FLOATS[dtype.itemsize] if dtype.kind == "f" else f"i{8 * dtype.itemsize}"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def type_symbol(dtype: np.dtype, lanes: int) -> str:
    """The type as it stands in the name of an intrinsic."""
    scalar = type_name(dtype)
    return (f"v{lanes}" if lanes > 1 else "") + _SYMBOLS.get(scalar, scalar)


def _arithmetic(for_floats: str, for_others: str, is_reflected: bool = False) -> Callable:
    def method(self: Value, other: Value | float) -> Value:
        first, second = self.writer.alike(self, other)[:: -1 if is_reflected else 1]
        name = f"{for_floats} contract" if self.dtype == FLOAT else for_others
        return self.writer.emit(f"{name} {first}, {second.text}", first.dtype, first.lanes)

    return method


def _comparison(name: str) -> Callable:
    def method(self: Value, other: Value | float) -> Value:
        first, second = self.writer.alike(self, other)
        if self.dtype == FLOAT:
            test = f"fcmp {'u' if name == 'ne' else 'o'}{name}"
        else:
            sign = "" if name in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
            test = f"icmp {sign}{name}"
        return self.writer.emit(f"{test} {first}, {second.text}", BOOL, first.lanes)

    return method


class Value:
    """A register or a constant. A product and a sum may be fused into one rounding, as in XLA."""

    __slots__ = "dtype", "lanes", "number", "text", "writer"

    def __init__(self, writer: Writer, text: str, dtype: np.dtype, lanes: int, number: Any = None):
        self.writer, self.text, self.dtype, self.lanes = writer, text, dtype, lanes
        self.number = number  # of a constant

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    @property
    def type(self) -> str:
        return type_name(self.dtype, self.lanes)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and", "or", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__, __gt__, __ge__, equals, differs = map(
        _comparison, ("lt", "le", "gt", "ge", "eq", "ne")
    )

    def __neg__(self) -> Value:
        return (
            self.writer.emit(f"fneg {self}", FLOAT, self.lanes) if self.dtype == FLOAT else 0 - self
        )

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self.intrinsic("fabs") if self.dtype == FLOAT else (self < 0).select(-self, self)

    def select(self, if_true: Value | float, if_false: Value | float) -> Value:
        """Each lane's choice by this truth. Two numbers give floats."""
        if not isinstance(if_true, Value) and not isinstance(if_false, Value):
            if_true = self.writer.constant(if_true, FLOAT)
        first, second = self.writer.alike(if_true, if_false, self.lanes)
        truth = self.splat(first.lanes)
        return self.writer.emit(f"select {truth}, {first}, {second}", first.dtype, first.lanes)

    def cast(self, instruction: str, dtype: np.dtype) -> Value:
        text = f"{instruction} {self} to {type_name(dtype, self.lanes)}"
        return self.writer.emit(text, dtype, self.lanes)

    def intrinsic(self, name: str) -> Value:
        symbol = f"llvm.{name}.{type_symbol(self.dtype, self.lanes)}"
        return self.writer.call(symbol, [self], self.dtype, self.lanes)

    def splat(self, lanes: int) -> Value:
        """The value in that many lanes, or as it is if it has several."""
        if self.lanes >= lanes:
            return self
        if self.number is not None:
            return self.writer.constant(self.number, self.dtype, lanes)
        emit, vector = self.writer.emit, type_name(self.dtype, lanes)
        first = emit(f"insertelement {vector} poison, {self}, i32 0", self.dtype, lanes)
        text = f"shufflevector {first}, {vector} poison, <{lanes} x i32> zeroinitializer"
        return emit(text, self.dtype, lanes)

    def lane(self, index: int) -> Value:
        return self.writer.emit(f"extractelement {self}, i32 {index}", self.dtype, 1)

    def any(self) -> Value:
        """Whether this truth holds in any lane."""
        if self.lanes == 1:
            return self
        return self.writer.call(f"llvm.vector.reduce.or.v{self.lanes}i1", [self], BOOL, 1)

    def offset(self, index: Value | int, element: str = "i8") -> Value:
        """This pointer, moved by so many elements of that type."""
        steps = index if isinstance(index, Value) else self.writer.constant(index, INDEX)
        text = f"getelementptr {element}, {self}, {steps}"
        return self.writer.emit(text, POINTER, max(self.lanes, steps.lanes))


class Module:
    """The text of some functions, with those that they call."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}  # by name: its declaration or its definition

    def __str__(self) -> str:
        # Without the attribute, LLVM splits each vector of AVX-512 in two.
        attributes = 'attributes #0 = { nounwind noinline "min-legal-vector-width"="512" }'
        rare = '!0 = !{!"branch_weights", i32 1, i32 2000}'
        return "\n".join([*self.functions.values(), attributes, rare])


class Writer:
    """One function, in SSA form. An instruction that was written before is not written again."""

    def __init__(self, module: Module, types: Sequence[tuple[np.dtype, int]]) -> None:
        self.module, self._numbers = module, itertools.count()
        self.arguments = [self._register(*own) for own in types]
        self._lines, self._block = ["entry:"], "entry"
        self._known: dict[Hashable, Value] = {}  # in the blocks that dominate this one

    def finish(self, name: str, result: Value | None = None, options: str = "") -> None:
        """Add the function to its module."""
        head = f"{result.type if result else 'void'} @{name}({', '.join(map(str, self.arguments))})"
        body = "\n".join([*self._lines, f"ret {result or 'void'}"])
        self.module.functions[name] = f"define {head} {options} #0 {{\n{body}\n}}"

    def constant(self, number: Any, dtype: np.dtype, lanes: int = 1) -> Value:
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", number).hex()
        else:
            text = str(int(bool(number)) if dtype == BOOL else int(number))
        text = text if lanes == 1 else f"splat ({type_name(dtype)} {text})"
        return Value(self, text, dtype, lanes, number)

    def alike(self, first: Any, second: Any, lanes: int = 1) -> tuple[Value, Value]:
        """Both as values with the same lanes. A number takes the other's type."""
        if not isinstance(first, Value):
            first = self.constant(first, second.dtype)
        elif not isinstance(second, Value):
            second = self.constant(second, first.dtype)
        lanes = max(lanes, first.lanes, second.lanes)
        return first.splat(lanes), second.splat(lanes)

    def emit(self, text: str, dtype: np.dtype, lanes: int, version: Hashable = None) -> Value:
        """The result of an instruction. One that reads memory names the `version` of that."""
        if (key := (text, dtype, version)) not in self._known:
            self._known[key] = result = self._register(dtype, lanes)
            self._lines.append(f"{result.text} = {text}")
        return self._known[key]

    def effect(self, text: str) -> None:
        self._lines.append(text)

    def leave(self) -> None:
        """Return from a function that has no result."""
        self.effect("ret void")
        self._begin(self._label())

    def declare(self, name: str, result: str, arguments: Sequence[Value]) -> str:
        """The text of a call of a function that is defined here or elsewhere."""
        types = ", ".join(own.type for own in arguments)
        self.module.functions.setdefault(name, f"declare {result} @{name}({types})")
        return f"call {result} @{name}({', '.join(map(str, arguments))})"

    def call(self, name: str, arguments: Sequence[Value], dtype: np.dtype, lanes: int) -> Value:
        """The result of a pure function."""
        return self.emit(self.declare(name, type_name(dtype, lanes), arguments), dtype, lanes)

    def vector(self, scalars: Sequence[Value]) -> Value:
        """The vector with one of them in each lane."""
        dtype, lanes = scalars[0].dtype, len(scalars)
        found = Value(self, "poison", dtype, lanes)
        for index, scalar in enumerate(scalars):
            found = self.emit(f"insertelement {found}, {scalar}, i32 {index}", dtype, lanes)
        return found

    def when(
        self,
        condition: Value,
        then: Callable[[], Sequence[Value]],
        otherwise: Sequence[Value] = (),
        is_rare: bool = False,
    ) -> list[Value]:
        """The values of `then()` if a scalar truth holds, and else the others."""
        before, inside, after, known = self._block, self._label(), self._label(), len(self._known)
        self.effect(f"br {condition}, label %{inside}, label %{after}{', !prof !0' * is_rare}")
        self._begin(inside)
        results, last = then(), self._block
        self.effect(f"br label %{after}")
        self._begin(after)
        while len(self._known) > known:
            self._known.popitem()
        joined = [self._register(own.dtype, own.lanes) for own in otherwise]
        self._lines += _phis(joined, (otherwise, before), (results, last))
        return joined

    def repeat(
        self, first: Sequence[Value], body: Callable[[list[Value]], tuple[Value, Sequence[Value]]]
    ) -> list[Value]:
        """The last state of `do goes_on, state = body(state) while goes_on`."""
        before, head, after = self._block, self._label(), self._label()
        self.effect(f"br label %{head}")
        self._begin(head)
        state, place = [self._register(own.dtype, own.lanes) for own in first], len(self._lines)
        goes_on, following = body(state)
        self._lines[place:place] = _phis(state, (first, before), (following, self._block))
        self.effect(f"br {goes_on}, label %{head}, label %{after}")
        self._begin(after)
        return list(following)

    def _register(self, dtype: np.dtype, lanes: int) -> Value:
        return Value(self, f"%v{next(self._numbers)}", dtype, lanes)

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _begin(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block


def _phis(results: Sequence[Value], *sources: tuple[Sequence[Value], str]) -> list[str]:
    """The instructions that give each result its value from whichever block came before."""
    return [
        f"{result.text} = phi {result.type} "
        + ", ".join(f"[{values[i].text}, %{block}]" for values, block in sources)
        for i, result in enumerate(results)
    ]
