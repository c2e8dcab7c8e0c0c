"""A JAX log density over a pytree, in BlackJAX's convention, as a model."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ..errors import ModelError, refuse_tracers
from ..flow.arrays import Array
from ..model.bare import BareModel, Variable
from ..model.starts import GivenStarts

_RADIUS = 2.0  # of the starts around the position, as in NumPyro's init_to_uniform
_ROOT, _FACTOR = "position", "log density"


class LogDensity(BareModel):
    """A model with a site for each leaf of `position`, named by its path, such as "layer.bias"."""

    def __init__(self, log_density: Callable, position: Any) -> None:
        if not callable(log_density):
            raise TypeError(
                f"log_density must be a function of a position; got {type(log_density).__name__}."
            )
        refuse_tracers(position)
        self.log_density, self._structure = log_density, jax.tree.structure(position)
        self.__name__ = getattr(log_density, "__name__", type(log_density).__name__)
        with contextlib.suppress(TypeError, ValueError):  # it only names the data in the result
            signature = inspect.signature(log_density)
            self.__signature__ = signature.replace(parameters=[*signature.parameters.values()][1:])
        start = named_leaves(position)
        if not any(own.size for own in start.values()):
            raise ValueError(f"position holds no number, so there is nothing to fit: {position!r}.")
        super().__init__(
            {name: Variable(np.add.outer([-_RADIUS, _RADIUS], own)) for name, own in start.items()},
            GivenStarts((start,), must_be_finite=True),
        )

    def score(self, values: list[Array], /, *args: Any, **kwargs: Any) -> None:
        with numpyro.handlers.block():  # it may run a NumPyro model of its own
            found = self.log_density(jax.tree.unflatten(self._structure, values), *args, **kwargs)
        if not isinstance(found, jax.Array | np.ndarray | np.number | float | int):
            raise ModelError(f"log_density must return one number; got {type(found).__name__}.")
        if jnp.shape(found) or jnp.iscomplexobj(found):
            raise ModelError(
                f"log_density must return a real scalar; got {jnp.result_type(found)} of shape "
                f"{jnp.shape(found)}. Sum its terms."
            )
        self.factor(_unused(_FACTOR, self.variables), jnp.asarray(found, float))

    def as_tree(self, draws: Mapping[str, Array]) -> Any:
        """The draws of its sites in the structure of the position."""
        return jax.tree.unflatten(self._structure, [draws[name] for name in self.variables])


def named_leaves(position: Any) -> dict[str, np.ndarray]:
    """The leaves in float64, by their sites' names. Raises `ValueError` unless all are finite."""
    found: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(position):
        is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
        parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
        name, value = ".".join(parts if is_named else [_ROOT, *parts]), np.asarray(leaf)
        if value.dtype.kind not in "iuf" or not np.isfinite(value).all():
            raise ValueError(
                f"'{name}' of the position must hold finite real numbers; got {leaf!r}. "
                "Pass what is fixed to run, as an argument."
            )
        found[_unused(name, found)] = value.astype(float)
    return found


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    return _unused(name + "_", taken) if name in taken else name
