"""Everything that leans on JAX's intermediate language, so that a JAX release breaks one place."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.extend.core.primitives import closed_call_p

Rule = Callable[[JaxprEqn], Callable[..., Sequence] | None]  # what computes an equation instead


def flatten(equation: JaxprEqn, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """An equation and all that are nested in it, each with the number of times that it runs."""
    yield equation, repeats
    repeats *= equation.params.get("length", 1) if equation.primitive.name == "scan" else 1
    for inner in jaxprs_in_params(equation.params):
        for nested in inner.eqns:
            yield from flatten(nested, repeats)


def rewritten(function: Callable, rule: Rule) -> Callable:
    """`function`, with `rule` applied to each of its equations, however deeply nested."""

    def apply(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = jaxpr_as_fun(_rewrite(closed, rule))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), flat)

    return apply


def _rewrite(value: Any, rule: Rule) -> Any:
    """The same object if nothing in it changes, since JAX's caches go by identity."""
    if isinstance(value, Jaxpr):
        equations = [_rewrite_equation(equation, rule) for equation in value.eqns]
        return value if _identical(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = _rewrite(value.jaxpr, rule)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if isinstance(value, tuple):
        items = [_rewrite(item, rule) for item in value]
        return value if _identical(items, value) else getattr(value, "_make", tuple)(items)
    return value


def _rewrite_equation(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    params = {name: _rewrite(value, rule) for name, value in equation.params.items()}
    if not _identical(list(params.values()), list(equation.params.values())):
        equation = equation.replace(params=params)
    substitute = rule(equation)
    if substitute is None:
        return equation
    body = jax.make_jaxpr(substitute)(*(atom.aval for atom in equation.invars))
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": body})


def _identical(first: Sequence, second: Sequence) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for two jaxprs only if they compute the same function of their arguments."""
    numbers: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> tuple:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Sequence[Any]) -> tuple:
        return tuple(_describe(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms)

    parts: list[Hashable] = [define([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name.startswith("custom_"):  # its rules are new objects each trace
            params = {name: _rule_name(value) for name, value in params.items()}
        described = _describe(tuple(params.items()))
        parts.append(
            (equation.primitive, described, use(equation.invars), define(equation.outvars))
        )
    return (*parts, use(jaxpr.outvars))


def _rule_name(value: Any) -> Any:
    if hasattr(value, "debug_info") and not isinstance(value, Jaxpr | ClosedJaxpr):
        return value.debug_info.func_src_info
    return None if callable(value) else value


def _describe(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), _describe(tuple(value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the program is compiled afresh
    return type(value), value
