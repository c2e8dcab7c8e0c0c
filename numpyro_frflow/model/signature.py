"""Which latents a fit is of, so that it is never taken for a fit of others.

A saved fit also has the shapes of the model's arguments, so that the sites can be checked before
any data are seen.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..threads import tracing
from .binding import Binding
from .data import Arguments, as_array, is_frame
from .replay import trace_anywhere
from .sites import Layout, Support, Trace, read_layout

T = TypeVar("T")


class Signature(NamedTuple):
    """The latent sites of a fit, as a file holds them."""

    sizes: list[tuple[str, int]]  # each continuous latent, with its unconstrained size
    supports: dict[str, Support]  # empty if a file is older than this entry
    discrete: tuple[str, ...] = ()
    imputed: tuple[str, ...] = ()  # by `obs_mask`
    backwards: tuple[str, ...] = ()  # in a reversed `scan`

    @classmethod
    def of(cls, layout: Layout) -> Signature:
        supports = {latent.name: latent.support for latent in layout.latents}
        imputed = tuple(latent.name for latent in layout.latents if latent.imputed)
        return cls(layout.sizes, supports, layout.discrete, imputed, layout.backwards)

    @property
    def sampled(self) -> tuple[str, ...]:
        return (*dict(self.sizes), *self.discrete)

    def check_sizes(self, layout: Layout, ignoring: tuple[str, ...] = ()) -> None:
        """Raise `ValueError` unless `layout` has the same latents, in the same sizes."""

        def compared(sizes: list[tuple[str, int]]) -> list[tuple[str, int]]:
            return [(name, size) for name, size in sizes if name not in ignoring]

        if compared(self.sizes) != compared(layout.sizes):
            raise ValueError(
                f"The fit has the latent sites {dict(self.sizes)} (by size), but this model has "
                f"{dict(layout.sizes)}. Use the model that was fitted, or call run for a new fit."
            )

    def check_model(self, model: Callable, arguments: Any) -> None:
        """Raise `ValueError` unless `model`, on an outline of its arguments, has these latents."""
        try:
            layout = layout_from_outline(model, arguments)
        except Exception as error:
            raise ValueError(
                f"It is a fit of the sites {dict(self.sizes)}, and this model does not run on "
                f"arguments like that fit's ({error})."
            ) from error
        # A fully observed `obs_mask` site has no size, except under an outline, which hides masks.
        self.check_sizes(layout, ignoring=tuple(name for name, size in self.sizes if not size))
        for latent in layout.latents:
            if self.supports.get(latent.name, latent.support).contradicts(latent.support):
                raise ValueError(
                    f"Site '{latent.name}' has another support in this model than in the fit. "
                    "Use the model that was fitted, or call run for a new fit."
                )

    def outline_for(self, model: Callable, data: Arguments) -> Any:
        """An outline of `data` that passes `check_model`, or None if the model needs the values."""
        described = outline(data)
        if described is None:
            return None
        try:
            self.check_model(model, described)
        except ValueError:
            return None
        return described


def outline(data: Arguments) -> Any:
    """The structure and shapes of the arguments as JSON, or None if they hold other objects."""

    def describe(value: Any) -> Any:
        if isinstance(value, int | str | None | np.integer):
            return value.item() if isinstance(value, np.integer) else value
        array = np.asarray(value) if isinstance(value, float | np.floating) else value
        array = array if isinstance(array, jax.Array) else as_array(array)
        if array is not None and isinstance(array.dtype, np.dtype) and not is_frame(value):
            return {"shape": list(array.shape), "dtype": array.dtype.name}
        if type(value) is dict and all(isinstance(name, str) for name in value):
            return {"dict": {name: describe(item) for name, item in value.items()}}
        if type(value) in (list, tuple):
            return {type(value).__name__: [describe(item) for item in value]}
        raise NotImplementedError

    try:
        return describe(data)
    except NotImplementedError:
        return None


def array_shapes(described: Any) -> list[tuple[int, ...]]:
    """The shapes of the arrays in an outline, sorted. Scalars are left out."""
    if not isinstance(described, dict):
        return []
    if "shape" in described:
        return [tuple(described["shape"])] if described["shape"] else []
    (items,) = described.values()
    items = items.values() if isinstance(items, dict) else items
    return sorted(shape for item in items for shape in array_shapes(item))


def layout_from_outline(model: Callable, described: Any) -> Layout:
    """The model's layout on stand-ins of the described shapes, with nothing computed."""
    return read_abstractly(lambda: bound_to_outline(model, described), read_layout)


def read_abstractly(bind: Callable[[], Callable], read: Callable[[Trace], T]) -> T:
    """`read(trace)` of the model that `bind` gives, run on tracers. No tracer may be returned."""
    found = []
    with tracing():
        jax.eval_shape(lambda: found.append(read(trace_anywhere(bind()))))
    return found[0]


def bound_to_outline(model: Callable, described: Any) -> Binding:
    """The model on stand-ins of the described shapes. Call it under a trace."""

    def rebuild(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "shape" in value:  # a tracer, which takes no memory and has no values to mislead
            return jnp.zeros(value["shape"], jax.dtypes.canonicalize_dtype(value["dtype"]))
        if "dict" in value:
            return {name: rebuild(item) for name, item in value["dict"].items()}
        ((kind, items),) = value.items()
        return (list if kind == "list" else tuple)(map(rebuild, items))

    return Binding(model, rebuild(described))
