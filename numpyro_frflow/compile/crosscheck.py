"""Compare what the vector back end computes with XLA's evaluation of the same jaxprs.

XLA compiles those once, unbatched and in float64, on another thread while the fit runs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array
from ..threads import in_background
from .backend import Mismatch
from .cache import remembered
from .float64 import in_float64
from .guards import with_small_lapack_calls
from .in_lanes import InLanes
from .jax_internals import FULL_OPTIMISATION, Jaxpr, arguments_of, compiled, compiler_options

# A slip in a compiler makes errors of order one. Rounding in an ill-conditioned model, or another
# step of an adaptive solver, makes far less than this, which would move no quantile.
_TOLERANCE = 1e-3  # in nats for a density, and otherwise as a share of the usual size
_ROUNDING = 1e-10  # as a share of the largest value, of which a small one may be a difference
# Operations a point, which would take longer to run unoptimised than to compile.
_LONG_WORK = 1 << 26


class Reference:
    """XLA's evaluation of some functions that are `InLanes`, each of one point.

    Any other row that they take, such as a seed, comes before the point and is zero.
    """

    def __init__(self, functions: Sequence[InLanes]) -> None:
        self._functions = functions
        is_long = max(own.kernel.translation.work for own in functions) > _LONG_WORK
        job = [own.jaxpr for own in functions], compiler_options(FULL_OPTIMISATION * is_long)
        key = "reference", *(own.key for own in functions)
        self._compiled = remembered(key, lambda: in_background(_compile, *job))

    def __call__(self, index: int, points: np.ndarray) -> list[Any]:
        """The outputs of each function at the points, (n, d), of one data set."""
        if (error := self._compiled.exception()) is not None:
            raise Mismatch(f"a model that XLA cannot compile in float64 ({error})") from error
        compiled = self._compiled.result()
        data = [
            [*own.data_of(index), *(np.zeros(row.shape, row.dtype) for row in own.rows[:-1])]
            for own in self._functions
        ]
        with jax.enable_x64():
            found = [jax.device_get(compiled(data, point)) for point in np.asarray(points, float)]
        pairs = zip(
            self._functions, jax.tree.map(lambda *rows: np.stack(rows), *found), strict=True
        )
        return [jax.tree.unflatten(own.structure, leaves) for own, leaves in pairs]


def _compile(jaxprs: list[Jaxpr], options: dict[str, Any] | None) -> Any:
    def evaluate(data: list[list[Array]], point: Array) -> list[list[Array]]:
        return [in_float64(jaxpr, *own, point) for jaxpr, own in zip(jaxprs, data, strict=True)]

    data = [arguments_of(jaxpr)[:-1] for jaxpr in jaxprs]
    point = jax.ShapeDtypeStruct(arguments_of(jaxprs[0])[-1].shape, np.float64)
    with jax.enable_x64():
        return compiled(jax.jit(with_small_lapack_calls(evaluate)).lower(data, point), options)


def check_potentials(what: str, found: np.ndarray, expected: np.ndarray) -> None:
    """Raise `Mismatch` unless the partial sums, (n, m), add up to the same potentials."""
    found, expected = found.sum(-1), expected.sum(-1)
    if not _are_within(found, expected, _TOLERANCE + _ROUNDING * np.abs(expected)).all():
        raise Mismatch(what)


def check_arrays(what: str, found: Any, expected: Any) -> None:
    """Raise `Mismatch` unless two pytrees agree. Their arrays have a first axis of points."""
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        if not are_close(own.astype(float), other.astype(float)).all():
            raise Mismatch(what)


def are_close(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Whether each entry agrees, for its usual size over the first axis."""
    sizes = np.nan_to_num(np.abs(expected), posinf=0)
    tolerance = _TOLERANCE * sizes.max(0, initial=0) + _ROUNDING * sizes.max(initial=1)
    return _are_within(found, expected, tolerance)


def _are_within(found: np.ndarray, expected: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """A fit takes all values that are not finite alike."""
    with np.errstate(invalid="ignore"):
        is_close = np.abs(found - expected) <= tolerance
    return np.where(np.isfinite(expected), is_close, ~np.isfinite(found))
