"""Which latents are paired with the rows by position, and which rows each entry bears on."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...compile.program import Program
from ...flow.arrays import Array, take
from ...model.replay import trace_given
from ...model.sites import SCANNED
from ..over_draws import Values, over_rows
from .arguments import joined
from .runs import ModelRun, Runs, entry_terms


class Pairing(NamedTuple):
    """A latent that lies along some observed sites, in the fit and now."""

    latent: str
    by_site: dict[str, dict[int, int]]  # for some axes of each, the latent's axis along it

    @property
    def axes(self) -> set[int]:
        """Those of the latent that run along some site."""
        return {axis for own in self.by_site.values() for axis in own.values()}


def pairing_of(runs: Runs, latent: str) -> Pairing | None:
    """Its pairing, if it has one. The states of a `scan` go on in time, and have none."""
    fitted = runs.fitted
    sites = [name for name in fitted.layout.scored if name in runs.new.sites]
    lengths = {length for name in sites for length in fitted.shapes.get(name, ()) if length > 1}
    if not lengths & {*fitted.shapes[latent]} or SCANNED in runs.new.sites[latent].marks:
        return None
    by_site = {site: own for site in sites if (own := _paired_axes(runs, latent, site))}
    return Pairing(latent, by_site) if by_site else None


def _paired_axes(runs: Runs, latent: str, site: str) -> dict[int, int]:
    """Axes are paired if they are as long in both runs, and share a plate or go by position."""
    before, now = runs.old.sites[latent], runs.new.sites[latent]
    rows, new_shape = runs.old.sites[site], runs.new.sites[site].shape
    found: dict[int, int] = {}
    if len(before.shape) != len(now.shape) or len(new_shape) > len(rows.shape):
        return found
    of_latent = list(zip(before.shape, now.shape, strict=True))
    new_shape = (1,) * (len(rows.shape) - len(new_shape)) + new_shape
    for axis in range(rows.num_independent):
        lengths, plate = (rows.shape[axis], new_shape[axis]), rows.plates[axis]
        free = (own for own in range(len(of_latent)) if own not in found.values())
        alike = [own for own in free if of_latent[own] == lengths and lengths[0] > 1]
        declared = [own for own in alike if plate is not None and before.plates[own] == plate]
        if declared:
            found[axis] = declared[0]
        elif (
            alike
            and not _is_looked_up(runs, latent, site)
            and _follows_the_rows(runs, latent, alike[0])
        ):
            found[axis] = alike[0]
    return found


def _is_looked_up(runs: Runs, latent: str, site: str) -> bool:
    """Whether the site's law picks the latent's entries by an array of indices."""
    first = take(runs.draws, 0)

    def parameters(value: Array) -> list[Array]:
        values = jax.tree.map(jnp.asarray, first) | {latent: value}
        return jax.tree.leaves(trace_given(runs.fitted.binding, values)[site]["fn"])

    value = jax.ShapeDtypeStruct(first[latent].shape, jnp.result_type(first[latent]))
    return Program.trace(parameters, value).pruned().cost.indexed > 0


def _follows_the_rows(runs: Runs, latent: str, axis: int) -> bool:
    """Whether an axis is as long as the rows by design, and so grows if the data are doubled."""
    length, binding = runs.old.sites[latent].shape[axis], runs.old.binding
    if runs.new.sites[latent].shape[axis] != length:
        return True
    with contextlib.suppress(Exception):  # the model may raise anything on such arguments
        doubled = ModelRun.of(binding.model, joined(binding, binding, {(length,): (length,)}))
        return doubled.sites[latent].shape[axis] != length
    return False


def sites_moved_in_other_rows(runs: Runs, pairing: Pairing) -> list[str]:
    """The sites in which some entries of the latent change the term of a row that is not theirs.

    The entries with, and then without, each bit of their position are taken from another draw. Of
    any two rows, one then moves while the other stays.
    """
    latent, first = pairing.latent, take(runs.draws, 0)
    kept, other = first[latent], runs.draws[latent][-1]
    moves = [(axis, mask) for axis in pairing.axes for mask in _by_bits(kept.shape[axis])]
    values = [kept, *(np.where(_along(mask, axis, kept.ndim), other, kept) for axis, mask in moves)]

    def terms(varied: Values, _: Array) -> Values:
        trace = trace_given(runs.fitted.binding, jax.tree.map(jnp.asarray, first) | varied)
        names = (name for name in runs.old.sites if name != latent)
        return {name: entry_terms(trace[name], trace[name]["value"]) for name in names}

    def has_spread(
        site: str, before: np.ndarray, after: np.ndarray, axis: int, mask: np.ndarray
    ) -> bool:
        # A latent below this one is taken to have the same axes.
        axes = pairing.by_site.get(site) or {own: own for own in range(before.ndim)}
        is_changed = (after != before) & ~np.isnan(before)
        for own in axes:
            if axes[own] == axis and before.shape[own] == len(mask):
                is_changed &= ~_along(mask, own, before.ndim)
        return bool(is_changed.any())

    found = over_rows(terms, {latent: np.stack(values)}, len(values), jax.random.key(0))
    return [
        site
        for site, own in found.items()
        if any(
            has_spread(site, own[0], after, *move)
            for after, move in zip(own[1:], moves, strict=True)
        )
    ]


def _by_bits(length: int) -> np.ndarray:
    is_set = (np.arange(length) >> np.arange((length - 1).bit_length())[:, None]) % 2 == 1
    return np.vstack([is_set, ~is_set])


def _along(mask: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return mask.reshape(-1, *[1] * (ndim - axis - 1))
