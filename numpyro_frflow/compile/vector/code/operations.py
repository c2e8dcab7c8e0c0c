"""The code of each elementwise operation of the graph, with XLA's meaning at the edges."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..graph import Unsupported
from ..views import BOOL, FLOAT
from . import functions
from .functions import from_c, from_scipy, in_each_lane
from .ir import Value, Writer, type_name, type_symbol

SINGLE = np.dtype(np.float32)


def compute(name: str, operands: Sequence[Value], dtype: np.dtype, is_inlined: bool) -> Value:
    """The result of an operation, of that type. It is a scalar if all operands are."""
    if name == "copy":
        return convert(operands[0], dtype)
    if name == "bitcast":
        return _bitcast(operands[0], dtype)
    if name not in FUNCTIONS and name not in _PLAIN:
        raise Unsupported(name)
    lanes = max(own.lanes for own in operands)
    operands = [own.splat(lanes) for own in operands]
    if name not in FUNCTIONS:
        return _PLAIN[name](*operands)
    if lanes == 1:
        return FUNCTIONS[name](*operands)
    if name in _OF_VECTORS and is_inlined:
        return _OF_VECTORS[name](*operands)
    writer, symbol = operands[0].writer, f"vector.{name}"
    if symbol not in writer.module.functions:
        own = Writer(writer.module, [(FLOAT, lanes)] * len(operands))
        own.finish(
            symbol, _OF_VECTORS.get(name, partial(in_each_lane, FUNCTIONS[name]))(*own.arguments)
        )
    return writer.call(symbol, operands, FLOAT, lanes)


def convert(x: Value, dtype: np.dtype) -> Value:
    """The value in another type. A float saturates an integer, and NaN gives zero."""
    old, new = x.dtype, dtype
    if old == new:
        return x
    if new == BOOL:
        return x.differs(0)
    if old.kind == new.kind == "f":
        return x.cast("fpext" if new == FLOAT else "fptrunc", new)
    if new.kind == "f":
        return x.cast("sitofp" if old.kind == "i" else "uitofp", new)
    if old.kind == "f":
        types = ".".join(type_symbol(own, x.lanes) for own in (new, old))
        name = f"llvm.{'fptosi' if new.kind == 'i' else 'fptoui'}.sat.{types}"
        return x.writer.call(name, [x], new, x.lanes)
    if type_name(old) == type_name(new):
        return x.cast("bitcast", new)
    widening = "sext" if old.kind == "i" else "zext"
    return x.cast("trunc" if new.itemsize < old.itemsize else widening, new)


def _bitcast(x: Value, dtype: np.dtype) -> Value:
    """Between a float and an integer, whose size says which float is meant."""
    if x.dtype == FLOAT:
        return convert(x, np.dtype(f"f{dtype.itemsize}")).cast("bitcast", dtype)
    return convert(x.cast("bitcast", np.dtype(f"f{x.dtype.itemsize}")), FLOAT)


def _add(x: Value, y: Value) -> Value:
    return x | y if x.dtype == BOOL else x + y


def _extreme(is_passed: Callable[[Value, Value], Value], x: Value, y: Value) -> Value:
    """NaN if either is."""
    found = is_passed(x, y).select(y, x)
    may_be_nan = x.dtype == FLOAT and (y.number is None or math.isnan(y.number))
    return y.differs(y).select(y, found) if may_be_nan else found


def _divide(is_remainder: bool, x: Value, y: Value) -> Value:
    """An integer over zero is -1, and leaves itself. Nothing traps."""
    name = "rem" if is_remainder else "div"
    if x.dtype == FLOAT:
        return x.writer.emit(f"f{name} {x}, {y.text}", FLOAT, x.lanes)
    is_zero = is_undefined = y.equals(0)
    if x.dtype.kind == "i":
        is_undefined |= x.equals(np.iinfo(x.dtype).min) & y.equals(-1)
    text = f"{'s' if x.dtype.kind == 'i' else 'u'}{name} {x}, {is_undefined.select(1, y).text}"
    return is_zero.select(x if is_remainder else -1, x.writer.emit(text, x.dtype, x.lanes))


def _shift(name: str, x: Value, count: Value) -> Value:
    """A shift by the width or more moves all bits out."""
    last = 8 * x.dtype.itemsize - 1
    is_within = (count & ~last).equals(0)
    found = x.writer.emit(f"{name} {x}, {is_within.select(count, last).text}", x.dtype, x.lanes)
    return found if name == "ashr" else is_within.select(found, 0)


def _sign(x: Value) -> Value:
    return (x > 0).select(1, (x < 0).select(-1, x))


def _log_add_exp(log1p: Callable, exp: Callable, x: Value, y: Value) -> Value:
    gap = x - y
    return gap.differs(gap).select(x + y, _PLAIN["max"](x, y) + log1p(exp(-abs(gap))))


def _next_single(x: Value, y: Value) -> Value:
    return convert(from_c("nextafterf", convert(x, SINGLE), convert(y, SINGLE)), FLOAT)


_PLAIN: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in ("abs", "neg", "sub", "mul", "xor", "lt", "le")},
    **{
        n: partial(Value.intrinsic, name=n) for n in ("sqrt", "floor", "ceil", "round", "roundeven")
    },
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"eq": Value.equals, "ne": Value.differs, "select": Value.select, "sign": _sign},
    **{"max": partial(_extreme, operator.lt), "min": partial(_extreme, operator.gt)},
    **{"div": partial(_divide, False), "rem": partial(_divide, True)},
    "add": _add,
    "add_product": lambda total, x, y: _add(total, x * y),
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
}

_IN_C = (
    *("exp", "expm1", "exp2", "log", "log1p", "log2", "pow", "cbrt", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "nextafter"),
)
_IN_SCIPY = {
    **{"bessel_i0e": "i0e", "bessel_i1e": "i1e", "erf_inv": "erfinv", "logistic": "expit"},
    **{
        "digamma": "psi",
        "igamma": "gammainc",
        "igammac": "gammaincc",
        "regularized_incomplete_beta": "betainc",
    },
}
# The functions of scalars. Those that are not also `_OF_VECTORS` are called for each lane.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(from_c, name) for name in _IN_C},
    **{name: partial(from_scipy, own) for name, own in _IN_SCIPY.items()},
    "logaddexp": partial(_log_add_exp, partial(from_c, "log1p"), partial(from_c, "exp")),
    **{f"{name}pi": partial(functions.half_turns, name) for name in ("sin", "cos")},
    "nextafterf": _next_single,
}
_OF_VECTORS: dict[str, Callable[..., Value]] = {
    **{n: getattr(functions, n) for n in ("exp", "expm1", "log", "log1p", "logistic", "tanh")},
    **{n: getattr(functions, n) for n in ("lgamma", "digamma", "erf", "erfc")},
    "log2": lambda x: functions.log(x) * (1 / math.log(2)),
    "logaddexp": partial(_log_add_exp, functions.log1p, functions.exp),
    "pow": functions.power,
}
_NOT_IN_JAX = {"select", "add_product", "roundeven", "logaddexp", "nextafterf"}
NAMED_AS_IN_JAX = (_PLAIN.keys() | FUNCTIONS.keys()) - _NOT_IN_JAX
