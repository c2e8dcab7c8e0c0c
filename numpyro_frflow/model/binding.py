"""The ways to hand a model its arguments, the most faithful first."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np

from ..errors import ModelError
from .adapter import adapt, distributions_get_arrays
from .data import Arguments, map_leaves, snapshot

T = TypeVar("T")


@dataclass(frozen=True)
class Binding:
    """A model with its arguments filled in. By default it gets them untouched, as under `MCMC`."""

    model: Callable
    data: Arguments
    adapted: bool = False  # see `Adapter`
    arrays_first: bool = False
    eager: bool = False  # JAX computes on the data at once, so that the model may branch on them
    copied: bool = False  # each run gets new arguments, say because the model writes to them

    def __call__(self) -> None:
        data = snapshot(self.data) if self.copied else self.data
        with contextlib.ExitStack() as stack:
            if self.eager:
                stack.enter_context(jax.ensure_compile_time_eval())
            if self.adapted:
                stack.enter_context(distributions_get_arrays())
                data = map_leaves(self._adapt, data)
            self.model(*data[0], **data[1])

    def _adapt(self, leaf: Any) -> Any:
        return np.float64(leaf) if type(leaf) is float else adapt(leaf, self.arrays_first)


_WAYS: tuple[dict[str, Any], ...] = (
    {},
    {"adapted": True},
    {"adapted": True, "eager": True},
    {"eager": True},
    {"adapted": True, "arrays_first": True},
    {"adapted": True, "arrays_first": True, "eager": True},
)


def in_first_way_that_runs(run: Callable[[Binding], T], binding: Binding) -> T:
    """`run(binding)`, with the arguments handed over in the first way that works.

    If there is none, this raises the most telling error.
    """
    errors = []
    for way in _WAYS:
        try:
            return run(replace(binding, **way))
        except Exception as error:
            errors.append(error)
    # With adapters a model gets past what JAX makes of a frame, and on to its real fault.
    raise next((error for error in errors if isinstance(error, ModelError)), errors[1])
