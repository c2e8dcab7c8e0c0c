"""A model without some of its observations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ..errors import ModelError
from ..flow.arrays import Array
from .sites import Site, in_step_order
from .traced import TracedModel


@dataclass(frozen=True, eq=False)
class LeavingOut:
    """The mask is data to the compiled model, so that one compilation serves every point."""

    __wrapped__: Callable
    site: str
    is_kept: Array  # in the shape of the site's log likelihood

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Of all handlers, only `substitute` and `condition` reach into a `scan`.
        return handlers.substitute(self.__wrapped__, substitute_fn=self._mask)(*args, **kwargs)

    def _mask(self, site: Site) -> None:
        if site["type"] != "sample" or site["name"] != self.site:
            return
        if site["scale"] is not None:
            raise ModelError(
                f"Site '{self.site}' is under handlers.scale, so its log likelihood is not what "
                "leaving a point out would remove. Repeat the rows in place of weighting them."
            )
        mask, time = self.is_kept, site["infer"].get("_scan_current_index")
        site["fn"] = site["fn"].mask(mask if time is None else in_step_order(site, mask)[time])


def with_points(traced: TracedModel, is_kept: np.ndarray) -> TracedModel | None:
    """The trace of a `LeavingOut` for other points, or None if it must be traced again.

    It must if anything was computed from the mask while tracing.
    """
    old, operands = traced.binding.model, traced.outputs.operands
    assert isinstance(old, LeavingOut)
    if traced.binding.eager or not any(own is old.is_kept for own in operands):
        return None
    new = replace(old, is_kept=jnp.asarray(is_kept))
    operands = [new.is_kept if own is old.is_kept else own for own in operands]
    return replace(
        traced,
        binding=replace(traced.binding, model=new),
        kept=replace(traced.kept, model=new),
        outputs=replace(traced.outputs, operands=operands),
    )
