"""Sites that have more entries than they had in the fit."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ..errors import ModelError
from ..flow.arrays import Array
from ..model.sites import REVERSED, SCANNED, Site, elementwise, is_flat, is_latent
from .last_fit import FittedModel

_ROUNDING = 1e-4  # of a log density in float32
_OWN_SITE = "Keep its size, and give the new groups a site of another name."


def has_new_groups(site: Site, fitted: tuple[int, ...]) -> bool:
    """Whether it is larger than that shape, other than by the steps of a `scan`.

    Raises `ModelError` if its new entries have no prior of their own, or if it has shrunk.
    """
    name, shape, marks = site["name"], jnp.shape(site["value"]), site["infer"]
    change = f"Site '{name}' has shape {fitted} in the fit, but {shape} with these arguments"
    if len(shape) != len(fitted) or any(map(int.__lt__, shape, fitted)):
        raise ModelError(
            f"{change}. Keep the fitted groups in their places, and number new ones after them."
        )
    grown = [axis for axis, size in enumerate(shape) if size > fitted[axis]]
    if SCANNED in marks and 0 in grown:
        if REVERSED in marks:
            raise ModelError(f"{change}. A reversed scan cannot go on, so keep its length.")
        grown.remove(0)
    if not grown:
        return False
    if is_flat(site["fn"]):
        raise ModelError(f"{change}, and new entries cannot be drawn from its improper prior.")
    if grown[-1] >= len(shape) - (fn := elementwise(site["fn"])).event_dim:
        raise ModelError(
            f"{change}. It cannot grow, since {type(fn).__name__} draws those entries jointly, "
            f"so that more of them would change the law of the fitted ones. {_OWN_SITE}"
        )
    return True


def check_untied(
    densities: Callable[[dict[str, np.ndarray]], Mapping[str, np.ndarray]],
    name: str,
    value: np.ndarray,
    fitted: FittedModel,
) -> None:
    """Raise `ModelError` if the rest of the model ties a site's new entries to its fitted ones.

    `densities` gives those of the observed sites and the factors, at each row of some values of
    that site. A factor is a part of the prior unless it is the only likelihood, and so is an
    observed site of one number, as in a soft sum to zero. The entries have been centred if a point
    depends on the first, the last and the new ones, but not on a shift of them all.
    """
    old, layout = fitted.shapes[name], fitted.layout
    axis = int(np.argmax(np.greater(value.shape, old)))
    place = np.indices(value.shape)[axis]
    shifts = [place < 0, place >= old[axis], place == 0, place == old[axis] - 1, place >= 0]
    found = densities({name: value + np.stack(shifts).astype(value.dtype)})
    for site, (before, *after) in found.items():
        new, first, last, whole = ~np.isclose(after, before, _ROUNDING, _ROUNDING, equal_nan=True)
        is_prior = site in layout.factors or math.prod(fitted.shapes[site]) == 1
        if is_prior and set(layout.observed) - {site} and new.any():
            raise ModelError(
                f"Site '{name}' cannot grow, since '{site}' is a part of the prior of its new "
                f"entries, and cannot be drawn from. {_OWN_SITE}"
            )
        if old[axis] > 1 and not whole.any() and (new & first & last).any():
            raise ModelError(
                f"Site '{name}' cannot grow, since the model centres its entries, so "
                f"that more of them would change the fitted groups. {_OWN_SITE}"
            )


def with_new_groups(model: Callable, fitted: Mapping[str, Array], key: Array) -> Callable:
    """The model in which each of those sites begins with its `fitted` entries.

    The others are drawn from its prior, given the sites before it.
    """

    def extended(site: Site) -> Array | None:
        if not is_latent(site) or site["name"] not in fitted:
            return None
        old, own = fitted[site["name"]], jax.random.fold_in(key, zlib.crc32(site["name"].encode()))
        time = site["infer"].get("_scan_current_index")
        own = own if time is None else jax.random.fold_in(own, time)
        new = site["fn"].sample(own, site["kwargs"]["sample_shape"])
        if time is None:
            return _beginning_with(old, new)
        return jnp.where(time < len(old), _beginning_with(old[time], new), new)

    return handlers.substitute(model, substitute_fn=extended) if fitted else model


def _beginning_with(old: Array, new: Array) -> Array:
    return jax.lax.dynamic_update_slice(new, old.astype(new.dtype), (0,) * new.ndim)
