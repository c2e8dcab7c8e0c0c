"""A latent site that is larger than in the fit keeps its fitted entries, and draws the others.

That is right only if the model still reads the fitted entries as it did. It does not where they are
centred, say, or reshaped. So the larger model is run on the fitted data, which must have the
density that they had.
"""

from __future__ import annotations

import contextlib
import math
import zlib
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ...compile.numpyro_internals import Site, scan_step
from ...errors import ModelError
from ...flow.arrays import Array
from ...model.sites import REVERSED, SCANNED, is_latent
from ..last_fit import FittedModel
from .arguments import joined, with_fitted_rows
from .runs import Run, SiteOutline, changed_sites

_OWN_SITE = "Keep its size, and give the new groups a site of another name."


def has_new_groups(name: str, site: SiteOutline, fitted: tuple[int, ...]) -> bool:
    """Whether it is larger than that shape, other than by the steps of a `scan`.

    Raises `ModelError` if its new entries have no prior of their own, or if it has shrunk.
    """
    change = f"Site '{name}' has shape {fitted} in the fit, but {site.shape} with these arguments"
    if len(site.shape) != len(fitted) or any(map(int.__lt__, site.shape, fitted)):
        raise ModelError(
            f"{change}. Keep the fitted groups in their places, and number new ones after them."
        )
    grown = [axis for axis, size in enumerate(site.shape) if size > fitted[axis]]
    if SCANNED in site.marks and 0 in grown:
        if REVERSED in site.marks:
            raise ModelError(f"{change}. A reversed scan cannot go on, so keep its length.")
        grown.remove(0)
    if not grown:
        return False
    if site.is_improper:
        raise ModelError(f"{change}, and new entries cannot be drawn from its improper prior.")
    if grown[-1] >= site.num_independent:
        raise ModelError(
            f"{change}. It cannot grow, since {site.law} draws those entries jointly, "
            f"so that more of them would change the law of the fitted ones. {_OWN_SITE}"
        )
    return True


def check_fitted_groups(
    fitted: FittedModel, new: Run, draws: Mapping[str, np.ndarray], grown: list[str]
) -> None:
    """Raise `ModelError` unless the fitted data keep their density when those sites grow."""
    fitted.check_data()
    sites = "', '".join(grown)
    changed = _changes(fitted, new, draws, grown)
    if changed is None:
        raise ModelError(
            f"Site '{sites}' cannot grow, since the larger model does not run on the fitted data, "
            "so it is not known whether the fitted groups stay as they were. Pass the data and "
            "the number of groups as arguments of their own."
        )
    for name in changed:
        is_prior = name in fitted.layout.factors or math.prod(fitted.shapes[name]) == 1
        if is_prior and set(fitted.layout.observed) - {name}:
            raise ModelError(
                f"Site '{sites}' cannot grow, since '{name}' is a part of the prior of its new "
                f"entries, and cannot be drawn from. {_OWN_SITE}"
            )
    if changed:
        raise ModelError(
            f"Site '{sites}' cannot grow, since that changes the fitted groups at site "
            f"'{changed[0]}'. It does where the model centres its entries, reshapes them or "
            f"multiplies them by a matrix that changes too. {_OWN_SITE}"
        )


def _changes(
    fitted: FittedModel, new: Run, draws: Mapping[str, np.ndarray], grown: list[str]
) -> list[str] | None:
    """The sites whose fitted entries change, or None if there is no way to tell.

    The arguments that it tries are guesses, on which the model may raise anything.
    """
    old, layout = Run.of(fitted.binding.model, fitted.binding.data), fitted.layout
    of_data = [name for name in (*layout.observed, *layout.factors) if name in new.sites]
    names, both = [*of_data, *layout.sampled], (old.binding, new.binding)
    observed = [name for name in layout.observed if name in new.sites]
    shapes = ((old.sites[name].shape, new.sites[name].shape) for name in observed)
    rows = {before: now for before, now in shapes if len(before) == len(now) > 0}

    def larger_in(run: Run) -> list[str]:
        return [name for name in names if _num_terms(run, name) > _num_terms(old, name)]

    # With the new number of groups, where that is an argument.
    with contextlib.suppress(Exception):
        run = Run.of(old.binding.model, with_fitted_rows(*both, rows))
        if set(grown) <= set(larger_in(run)):
            return changed_sites(fitted, run, draws, names)

    # With the new rows after the fitted ones. A sum over rows then changes, and so tells nothing.
    found = None
    with contextlib.suppress(Exception):
        run = Run.of(old.binding.model, joined(*both, rows))
        if set(grown) <= set(larger := larger_in(run)) and set(larger) & set(of_data):
            found, of_data = (
                changed_sites(fitted, run, draws, larger),
                [n for n in of_data if n not in larger],
            )

    # With larger values than the model asks for.
    with contextlib.suppress(Exception):
        run = Run(old.binding, old.sites | {name: new.sites[name] for name in grown})
        return (found or []) + changed_sites(fitted, run, draws, of_data) if of_data else found
    return found


def _num_terms(run: Run, name: str) -> int:
    site = run.sites[name]
    return math.prod(site.shape[: site.num_independent])


def with_new_groups(model: Callable, fitted: Mapping[str, Array], key: Array) -> Callable:
    """The model in which each of those sites begins with its `fitted` entries.

    The others are drawn from its prior, given the sites before it.
    """

    def extended(site: Site) -> Array | None:
        if not is_latent(site) or site["name"] not in fitted:
            return None
        old, own = fitted[site["name"]], jax.random.fold_in(key, zlib.crc32(site["name"].encode()))
        time = scan_step(site)
        own = own if time is None else jax.random.fold_in(own, time)
        new = site["fn"].sample(own, site["kwargs"]["sample_shape"])
        if time is None:
            return _beginning_with(old, new)
        return jnp.where(time < len(old), _beginning_with(old[time], new), new)

    return handlers.substitute(model, substitute_fn=extended) if fitted else model


def _beginning_with(old: Array, new: Array) -> Array:
    return jax.lax.dynamic_update_slice(new, old.astype(new.dtype), (0,) * new.ndim)
