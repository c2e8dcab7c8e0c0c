"""The values of `param` sites in a saved fit: their tree as JSON, and their leaves as arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.contrib.module import ParamShape

from ..model.params import Params
from .archive import Refusal


def pack(params: Params) -> tuple[Any, dict[str, np.ndarray]]:
    """Raises `Refusal` for a tree that is not of plain containers, such as an Equinox module."""
    arrays: dict[str, np.ndarray] = {}

    def encode(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            arrays[name := f"param_{len(arrays)}"] = node
            return {"array": name}
        if isinstance(node, ParamShape):  # a weight that has a prior instead
            return {"shape": list(node.shape)}
        if isinstance(node, Mapping) and all(isinstance(key, str | int) for key in node):
            return {"dict": [[key, encode(item)] for key, item in node.items()]}
        if type(node) in (list, tuple):
            return {type(node).__name__: [encode(item) for item in node]}
        if node is not None:
            raise Refusal(f"its params hold an object of the class {type(node).__name__}")
        return None

    return encode(params), arrays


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
    if kind == "dict":
        return {key: unpack(item, arrays) for key, item in contents}
    return {"list": list, "tuple": tuple}[kind](unpack(item, arrays) for item in contents)
