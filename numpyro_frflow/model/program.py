"""A traced function with every array as an argument, and the cache of its compiled forms.

A model is traced on every run, which is quick, and compiled only if the trace is new. So data
that arrive through a closure are neither compiled in nor stale.
"""

from __future__ import annotations

import contextlib
import gc
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Literal
from jax.interpreters import partial_eval

from .. import guards, jaxprs
from ..flow.arrays import Array
from ..threads import in_background, process_state

_MAX_CACHED = 64
_cache: OrderedDict[Hashable, Future] = OrderedDict()


class Cost(NamedTuple):
    """For one point, in array elements."""

    largest: int
    total: int
    loops: bool  # holds a `while`, whose cost is unknown
    callbacks: bool
    lapack: bool


@dataclass(frozen=True)
class Program:
    """`program(operands, *inputs)`, where `operands` are the closure's arrays and the data."""

    jaxpr: Jaxpr
    operands: list[Array]
    shapes: Any  # of the outputs

    @classmethod
    def trace(cls, function: Callable, data: Sequence[Array], *inputs: Any) -> Program:
        with tracing():
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(list(data), *inputs)
        return cls(closed.jaxpr, [*closed.consts, *data], shapes)

    def __call__(self, operands: Sequence[Array], *inputs: Array) -> Any:
        count = len(self.jaxpr.constvars)
        flat = jax.core.eval_jaxpr(self.jaxpr, operands[:count], *operands[count:], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), flat)

    def only(self, choose: Callable[[Any], Any]) -> Program:
        """The part that computes `choose(outputs)`, which must keep their order."""
        structure: Any = jax.tree.structure(self.shapes)
        kept = set(jax.tree.leaves(choose(structure.unflatten(range(structure.num_leaves)))))
        used = [index in kept for index in range(structure.num_leaves)]
        jaxpr = partial_eval.dce_jaxpr_consts(self.jaxpr, used, instantiate=True)[0]
        return Program(jaxpr, self.operands, choose(self.shapes))

    def passed_through(self) -> Any | None:
        """The outputs, if each is one of the operands unchanged; else None."""
        variables = [*self.jaxpr.constvars, *self.jaxpr.invars]
        values = dict(zip(variables, self.operands, strict=False))
        outputs = [v.val if isinstance(v, Literal) else values.get(v) for v in self.jaxpr.outvars]
        if any(output is None for output in outputs):
            return None
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    @cached_property
    def fingerprint(self) -> Hashable:
        return jaxprs.fingerprint(self.jaxpr), jax.tree.structure(self.shapes)

    @cached_property
    def cost(self) -> Cost:
        varying = set([*self.jaxpr.constvars, *self.jaxpr.invars][len(self.operands) :])
        sizes, names = [1], set()
        for equation in self.jaxpr.eqns:
            if any(not isinstance(v, Literal) and v in varying for v in equation.invars):
                varying.update(equation.outvars)
                for inner, repeats in jaxprs.flatten(equation):
                    names.add(inner.primitive.name)
                    sizes += [
                        repeats * math.prod(getattr(v.aval, "shape", ())) for v in inner.outvars
                    ]
        callbacks = any("callback" in name or name in guards.OPAQUE for name in names)
        lapack = bool(names & guards.LAPACK)
        return Cost(max(sizes), sum(sizes), "while" in names, callbacks, lapack)


def compile_once(key: Hashable, lower: Callable[[], Any], level: int | None) -> Future:
    """Lower now, unless `key` is cached, and compile on another core at an optimisation level."""
    key = (key, level, jax.config.jax_default_matmul_precision)
    with tracing():
        future = _cache.pop(key, None)
        if future is None or (future.done() and future.exception()):
            future = in_background(lower().compile, _compiler_options(level))
        _cache[key] = future
        if len(_cache) > _MAX_CACHED:
            _cache.popitem(last=False)
    return future


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """One thread at a time, and with no garbage collection, which would outlast a small fit."""
    with process_state:
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if enabled:
                gc.enable()


def _compiler_options(level: int | None) -> dict[str, Any] | None:
    if level is None or jax.default_backend() != "cpu":
        return None
    # JAX 0.10 still has the older emitters, which compile in half the time.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
    return {"xla_backend_optimization_level": level, **older}
