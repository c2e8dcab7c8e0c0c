"""The values of `param` sites in a saved fit: their tree as JSON, and their leaves as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.contrib.module import ParamShape

from ..model.params import Flattened, Params
from .archive import Refusal


def pack(params: Params) -> tuple[Any, dict[str, np.ndarray]]:
    """A site's tree that is not of plain containers is saved as its leaves alone."""
    arrays: dict[str, np.ndarray] = {}

    def encode(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            arrays[name := f"param_{len(arrays)}"] = node
            return {"array": name}
        if isinstance(node, ParamShape):  # a weight that has a prior instead
            return {"shape": list(node.shape)}
        if isinstance(node, Flattened):
            return {"flattened": encode(node.leaves)}
        if isinstance(node, Mapping):
            return {"dict": [[key, encode(item)] for key, item in node.items()]}
        return None if node is None else {type(node).__name__: [encode(item) for item in node]}

    trees = {name: own if _is_plain(own) else Flattened.of(own) for name, own in params.items()}
    return encode(trees), arrays


def _is_plain(node: Any) -> bool:
    if isinstance(node, Mapping):
        return all(isinstance(key, str | int) and _is_plain(item) for key, item in node.items())
    if type(node) in (list, tuple):
        return all(map(_is_plain, node))
    return isinstance(node, np.ndarray | ParamShape | Flattened | None)


def unpack(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The reverse of `pack`."""
    if tree is None:
        return None
    ((kind, contents),) = tree.items()
    if kind == "array":
        if not np.isfinite(arrays[contents]).all():
            raise Refusal(f"its array '{contents}' is not finite")
        return arrays[contents]
    if kind == "shape":
        return ParamShape(tuple(contents))
    if kind == "flattened":
        return Flattened(unpack(contents, arrays))
    if kind == "dict":
        return {key: unpack(item, arrays) for key, item in contents}
    return {"list": list, "tuple": tuple}[kind](unpack(item, arrays) for item in contents)
