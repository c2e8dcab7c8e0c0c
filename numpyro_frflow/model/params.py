"""Values for a model's `param` sites."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from ..compile.numpyro_internals import MODULE_PARAMS, MODULE_STATE, Site, is_from_control_flow
from ..errors import ModelError

Params = dict[str, Any]  # an array for each site, or a module's tree of them


class Flattened(NamedTuple):
    """A saved tree that is not of plain containers, such as an Equinox module.

    A file holds no classes, so the tree takes its structure from its site's initial value.
    """

    leaves: dict[str, np.ndarray]  # by their paths

    @classmethod
    def of(cls, tree: Any) -> Flattened:
        paths = jax.tree.leaves_with_path(tree)
        return cls({jax.tree_util.keystr(path): leaf for path, leaf in paths})

    def like(self, initial: Any, name: str) -> Any:
        """The tree. Raises `ModelError` unless `initial` has the same paths and shapes."""
        saved, own = (jax.tree.map(np.shape, tree.leaves) for tree in (self, self.of(initial)))
        if saved != own:
            raise ModelError(
                f"The param site '{name}' has arrays of the shapes {own}, and the saved fit has "
                f"{saved}. Use the module that was fitted."
            )
        leaves = [self.leaves[path] for path in self.of(initial).leaves]
        return jax.tree.unflatten(jax.tree.structure(initial), leaves)


def with_params(model: Callable, params: Params) -> Callable:
    """The model with its `param` sites at those values, or itself if there are none."""
    return _WithParams(model, params) if params else model


def checked(params: Mapping[str, Any]) -> Params:
    """A copy in NumPy of what the user gave. Raises `ValueError` unless it is finite numbers."""
    copies = {}
    for name, value in params.items():
        copies[name] = jax.tree.map(np.array, value, is_leaf=_is_list_of_numbers)
        leaves = jax.tree.leaves(copies[name])
        is_numeric = all(jnp.issubdtype(leaf.dtype, np.number) for leaf in leaves)
        if value is None or not (is_numeric and all(np.isfinite(leaf).all() for leaf in leaves)):
            raise ValueError(f"params['{name}'] must hold finite numbers; got {value!r}.")
    return copies


def check_names(params: Params, sites: Collection[str]) -> None:
    """Raise `ModelError` if a name in `params` may be a slip for that of a site.

    Other names, such as those of SVI's guide, are harmless.
    """
    unknown, unset = [n for n in params if n not in sites], [n for n in sites if n not in params]
    if unknown and unset:
        raise ModelError(
            f"params names '{unknown[0]}', which is no param site, and leaves out '{unset[0]}'. "
            f"Choose from {list(sites)}."
        )


@dataclass(frozen=True, eq=False)
class _WithParams:
    __wrapped__: Callable
    params: Params

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _set_params(self.params):
            return self.__wrapped__(*args, **kwargs)


class _set_params(Messenger):
    def __init__(self, params: Params) -> None:
        self.params = params
        super().__init__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "mutable" and msg["value"] is None:
            module = msg["name"].removesuffix(MODULE_STATE)
            if module + MODULE_PARAMS in self.params:
                raise ModelError(
                    f"The module '{module}' has a mutable state, as batch normalisation does, so "
                    "its params alone do not fix the density. Use layers without a state."
                )
        if msg["type"] == "param" and msg["name"] in self.params:
            value = self.params[msg["name"]]
            if isinstance(value, Flattened):
                if (initial := msg["fn"](*msg["args"])) is None:  # a module asks before it sets one
                    return
                value = value.like(initial, msg["name"])
            _check_value(msg, value)
            msg["value"] = jax.tree.map(jnp.asarray, value)  # a copy: a random module writes to it


def _check_value(site: Site, value: Any) -> None:
    name, constraint = site["name"], site["kwargs"].get("constraint")
    if is_from_control_flow(site):
        raise ModelError(
            f"The param site '{name}' lies inside scan or cond, where NumPyro cannot give it a "
            "value. Move it out of the body."
        )
    if not isinstance(value, np.ndarray):
        return
    for initial in site["args"]:
        if initial is not None and np.shape(initial) != value.shape:
            raise ModelError(
                f"params['{name}'] has shape {value.shape}, but the site has {np.shape(initial)}."
            )
    is_inside = True if constraint is None else constraint(value)
    if not isinstance(is_inside, jax.core.Tracer) and not np.all(is_inside):
        raise ModelError(f"params['{name}'] lies outside the site's constraint, {constraint}.")


def _is_list_of_numbers(value: Any) -> bool:
    is_list = isinstance(value, list)
    return is_list and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(value))
