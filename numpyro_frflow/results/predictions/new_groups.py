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
from numpyro import handlers

from ...compile.numpyro_internals import Site, scan_step
from ...errors import ModelError
from ...flow.arrays import Array
from ...model.sites import REVERSED, SCANNED, is_latent
from ..last_fit import FittedModel
from .arguments import joined, with_fitted_rows
from .runs import ModelRun, Runs, SiteOutline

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


def check_fitted_groups(runs: Runs, grown: list[str]) -> None:
    """Raise `ModelError` unless the fitted data keep their density when those sites grow."""
    refusal = "Site '{}' cannot grow, since".format("', '".join(grown))
    if (changed := _changed_by_growth(runs, grown)) is None:
        raise ModelError(
            f"{refusal} the larger model does not run on the fitted data, so it is not known "
            "whether the fitted groups stay as they were. Pass the data and the number of groups "
            "as arguments of their own."
        )
    if ties := [name for name in changed if name in _may_be_priors(runs.fitted)]:
        raise ModelError(
            f"{refusal} '{ties[0]}' is a part of the prior of its new entries, and cannot be drawn "
            f"from. {_OWN_SITE}"
        )
    if changed:
        raise ModelError(
            f"{refusal} that changes the fitted groups at site '{changed[0]}'. It does where the "
            "model centres its entries, reshapes them or multiplies them by a matrix that changes "
            f"too. {_OWN_SITE}"
        )


def _may_be_priors(fitted: FittedModel) -> list[str]:
    """The factors and the observed sites of one number, unless they are the only likelihood."""
    layout = fitted.layout
    scalars = [name for name in layout.observed if math.prod(fitted.shapes[name]) == 1]
    return [name for name in (*layout.factors, *scalars) if set(layout.observed) - {name}]


def _changed_by_growth(runs: Runs, grown: list[str]) -> list[str] | None:
    """The sites whose fitted entries change, or None if there is no way to tell.

    It tries three ways to have both the fitted data and larger sites. They are guesses, on which
    the model may raise anything.
    """
    old, new, layout = runs.old, runs.new, runs.fitted.layout
    of_data = [name for name in (*layout.observed, *layout.factors) if name in new.sites]
    names, model = [*of_data, *layout.sampled], old.binding.model
    shapes = ((old.sites[n].shape, new.sites[n].shape) for n in layout.observed if n in of_data)
    rows = {before: now for before, now in shapes if len(before) == len(now) > 0}

    def larger_in(run: ModelRun) -> list[str]:
        return [name for name in names if _num_terms(run, name) > _num_terms(old, name)]

    # The new number of groups, where that is an argument.
    with contextlib.suppress(Exception):
        run = ModelRun.of(model, with_fitted_rows(old.binding, new.binding, rows))
        if set(grown) <= set(larger_in(run)):
            return runs.changed_sites(run, names)

    # The new rows after the fitted ones. A sum over the rows then changes, and so tells nothing.
    with contextlib.suppress(Exception):
        run = ModelRun.of(model, joined(old.binding, new.binding, rows))
        if set(grown) <= set(larger := larger_in(run)) and set(larger) & set(of_data):
            return runs.changed_sites(run, [*larger, *_may_be_priors(runs.fitted)])

    # Larger values than the model asks for.
    with contextlib.suppress(Exception):
        run = ModelRun(old.binding, old.sites | {name: new.sites[name] for name in grown})
        return runs.changed_sites(run, of_data)
    return None


def _num_terms(run: ModelRun, name: str) -> int:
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
