"""The few helpers that let one piece of code run on NumPy arrays and under `jax.jit`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer
Tree = TypeVar("Tree")

_CHUNK_ELEMENTS = 1 << 21  # 16 MB of float64 at a time
_MIN_CHUNK = 16  # points, or the model's batches would be mostly padding


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array):
            return leaf.__array_namespace__()
    return np


def log_sum_exp(x: Array, axis: int = -1, keepdims: bool = False) -> Array:
    """log(sum(exp(x))). SciPy's costs more than a whole flow step on arrays this small."""
    xp = namespace(x)
    top = xp.max(x, axis=axis, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0.0)
    total = top + xp.log(xp.sum(xp.exp(x - top), axis=axis, keepdims=True))
    return total if keepdims else xp.squeeze(total, axis)


def symmetric_part(matrix: Array) -> Array:
    """(A + A') / 2 over the last two axes."""
    return (matrix + matrix.mT) / 2


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees, with `condition` on their leading axes."""
    xp = namespace(condition, if_true, if_false)

    def choose(a: Array, b: Array) -> Array:
        trailing = (1,) * (max(xp.ndim(a), xp.ndim(b)) - condition.ndim)
        return xp.where(condition.reshape(condition.shape + trailing), a, b)

    return jax.tree.map(choose, if_true, if_false)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axes of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    """Assign to the leading axes of every leaf, in place."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[index] = part


def chunks(size: int, width: int, at_least: int = _MIN_CHUNK) -> list[slice]:
    """Slices of `size` rows of that width, each small enough to work on in float64."""
    length = max(at_least, _CHUNK_ELEMENTS // width)
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def evenly(count: int, size: int) -> np.ndarray:
    """That many increasing indices, spread over `size`."""
    return np.arange(count) * size // count


def count_rows(tree: Any) -> int:
    """The length of the first axis, which all arrays of the tree share."""
    return len(jax.tree.leaves(tree)[0])


def spaced_rows(tree: Tree, most: int) -> Tree:
    """Up to `most` evenly spaced rows of each array."""
    size = count_rows(tree)
    return take(tree, evenly(min(most, size), size))


def in_equal_chains(draws: Tree, num_chains: int, most: int) -> Tree:
    """Up to `most` evenly spaced draws, as many for each chain. They are not copied if all stay."""
    held = count_rows(draws)
    count = max(num_chains, min(most, held - held % num_chains))
    return draws if count == held else take(draws, evenly(count, held))


def concatenate(trees: list[Tree]) -> Tree:
    """Join pytrees along the first axis of every leaf."""
    return jax.tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *trees)


def generator(key: Array) -> np.random.Generator:
    """A NumPy generator seeded by a JAX key of either style, without compiling anything."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise TypeError(
            "The first argument must be one JAX random key, such as jax.random.PRNGKey(0); "
            f"got {type(key).__name__} of shape {np.shape(key)}."
        )
    return np.random.default_rng(np.asarray(key))


def in_turn(function: Callable) -> Callable:
    """`function` over the leading axis of its arguments, by a compiled loop."""
    return lambda *batches: jax.lax.map(lambda row: function(*row), batches)


def mapped(function: Callable) -> Callable:
    """`vmap(function)`, or a loop if an operation, such as a CSR product, has no batching rule."""

    def over_rows(*batches: Any) -> Any:
        try:
            return jax.vmap(function)(*batches)
        except NotImplementedError:
            return in_turn(function)(*batches)

    return over_rows
