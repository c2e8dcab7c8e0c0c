"""A model without some of its observations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ..errors import ModelError
from .sites import Site, in_step_order


@dataclass(frozen=True, eq=False)
class LeavingOut:
    """The mask is data to the compiled model, so that one compilation serves every point."""

    __wrapped__: Callable
    site: str
    is_kept: np.ndarray  # in the shape of the site's log likelihood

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
        mask, time = jnp.asarray(self.is_kept), site["infer"].get("_scan_current_index")
        site["fn"] = site["fn"].mask(mask if time is None else in_step_order(site, mask)[time])
