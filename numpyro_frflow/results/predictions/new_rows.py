"""A latent with an entry for each row says nothing of other rows.

Its fitted entries are paired with the rows by position alone, so new rows would inherit them. A
row's own noise is drawn anew instead. Where one entry bears on other rows too, as in a Gaussian
process, the right draw is conditional on the fitted ones, and the model does not say how.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...compile.program import Program
from ...errors import ModelError
from ...flow.arrays import Array, take
from ...model.replay import trace_given
from ...model.sites import SCANNED
from ..last_fit import FittedModel
from ..over_draws import Values, over_rows
from .arguments import joined, pairs_of
from .labels import NewLabels
from .runs import Run, SiteOutline, changed_sites, entry_terms

Pairing = dict[int, int]  # for some axes of a site, the axis of a latent that runs along each


class OfRows(NamedTuple):
    """The latents with an entry for each row that do not simply keep their fitted values."""

    anew: list[str]  # since the rows are others
    shortened: list[str]  # since the rows are the first of the fitted ones


def latents_of_rows(
    fitted: FittedModel,
    new: Run,
    draws: Mapping[str, np.ndarray],
    kept: list[str],
    labels: NewLabels,
) -> OfRows:
    """Those among the `kept` latents. Raises `ModelError` for one that cannot be drawn anew."""
    lengths = {n for name in fitted.layout.scored for n in fitted.shapes.get(name, ()) if n > 1}
    suspects = [
        n for n in kept if lengths & {*fitted.shapes[n]} and SCANNED not in new.sites[n].marks
    ]
    if not suspects:
        return OfRows([], [])
    rows = _Rows(fitted, new, draws, labels)
    paired = {name: own for name in suspects if (own := rows.pairings(name))}
    if not paired:
        return OfRows([], [])
    fitted.check_data()
    compared = [*paired, *{site: None for own in paired.values() for site in own}]
    are_alike = not changed_sites(fitted, new, draws, compared)
    anew = [name for name, own in paired.items() if rows.must_be_drawn(name, own, are_alike)]
    stay = [name for name in paired if are_alike and name not in anew]
    return OfRows(anew, [name for name in stay if rows.are_the_first(name, paired[name])])


class _Rows:
    """The rows of the fit, beside those of a new run."""

    def __init__(
        self, fitted: FittedModel, new: Run, draws: Mapping[str, np.ndarray], labels: NewLabels
    ) -> None:
        self._fitted, self._new, self._draws, self._labels = fitted, new, draws, labels
        self._old = Run.of(fitted.binding.model, fitted.binding.data)
        self._pairs = pairs_of(self._old.binding, new.binding)

    def pairings(self, name: str) -> dict[str, Pairing]:
        """The observed sites along which a latent lies, in both runs."""
        sites = [own for own in self._fitted.layout.scored if own in self._new.sites]
        return {site: own for site in sites if (own := self._pairing(name, site))}

    def must_be_drawn(self, name: str, pairings: dict[str, Pairing], are_alike: bool) -> bool:
        """Whether its rows are new. If they `are_alike`, the model says the same of them.

        A latent that the rows share along another axis is a group's. It stays, unless its labels
        have changed, or its entries lean on each other and the arguments along it have changed.
        """
        site, axes = self._old.sites[name], _axes(pairings)
        by_labels = {
            self._labels.are_fitted(name, axis, self._new.sites[name].shape) for axis in axes
        }
        by_arguments = self._have_changed(name, pairings)
        is_own = all(_row_axes(self._old.sites[n]) <= own.keys() for n, own in pairings.items())
        if False not in by_labels:
            has_changed = any(by_arguments) or (is_own and not by_arguments)
            if by_labels == {True} or are_alike or not has_changed:
                return False

        elsewhere = self._sites_moved_elsewhere(name, axes, pairings)
        others = [
            own for own in elsewhere if own in self._fitted.layout.scored and own not in pairings
        ]
        if any(math.prod(self._fitted.scored_shapes[own]) > 1 for own in others):
            return False  # other data share its entries, which makes them groups
        is_noise = not elsewhere and max(axes) < site.num_independent
        if is_noise and not (is_own or False in by_labels):
            return False
        given = [own for own in pairings if not self._new.sites[own].is_latent]
        if not is_noise:
            raise _refusal(name, pairings, "its entries bear on each other")
        if site.is_improper:
            raise _refusal(name, pairings, "its prior is improper")
        if 0 < len(given) < len(pairings):  # as with a covariate that is measured with error
            raise _refusal(name, pairings, f"that would ignore the new data at site '{given[0]}'")
        return True

    def are_the_first(self, name: str, pairings: dict[str, Pairing]) -> bool:
        """Whether a latent has only become shorter, with arguments that begin as they did."""
        old, new = self._old.sites[name].shape, self._new.sites[name].shape
        changed = [axis for axis in range(len(old)) if new[axis] != old[axis]]
        is_shorter = changed and all(a in _axes(pairings) and new[a] < old[a] for a in changed)
        return bool(is_shorter) and set(self._have_changed(name, pairings)) == {False}

    def _pairing(self, name: str, site: str) -> Pairing:
        (latent, now), (rows, new_rows) = (
            (self._old.sites[own], self._new.sites[own]) for own in (name, site)
        )
        found: Pairing = {}
        if len(latent.shape) != len(now.shape) or len(new_rows.shape) > len(rows.shape):
            return found
        new_lengths = (1,) * (len(rows.shape) - len(new_rows.shape)) + new_rows.shape
        for axis, length in enumerate(rows.shape[: rows.num_independent]):
            both = enumerate(zip(latent.shape, now.shape, strict=True))
            alike = [own for own, sizes in both if sizes == (length, new_lengths[axis])]
            alike = [own for own in alike if length > 1 and own not in found.values()]
            declared = [own for own in alike if latent.plates[own] == (rows.plates[axis] or "")]
            if declared or (alike and self._goes_by_position(name, alike[0], site)):
                found[axis] = (declared or alike)[0]
        return found

    def _goes_by_position(self, name: str, axis: int, site: str) -> bool:
        """Whether an axis is as long as the rows by design, and is not looked up by an index."""
        self._fitted.check_data()
        binding, first = self._fitted.binding, take(dict(self._draws), 0)
        length = self._old.sites[name].shape[axis]

        def law(value: Array) -> list[Array]:
            values = jax.tree.map(jnp.asarray, first) | {name: value}
            return jax.tree.leaves(trace_given(binding, values)[site]["fn"])

        value = jax.ShapeDtypeStruct(first[name].shape, jnp.result_type(first[name]))
        if Program.trace(law, value).pruned().cost.indexed:
            return False
        if self._new.sites[name].shape[axis] != length:
            return True
        with contextlib.suppress(Exception):  # the model may raise anything on such arguments
            twice = Run.of(binding.model, joined(binding, binding, {(length,): (length,)}))
            return twice.sites[name].shape[axis] != length
        return False

    def _have_changed(self, name: str, pairings: dict[str, Pairing]) -> list[bool]:
        """For each argument that lies along a latent's paired axes alone, whether it changed."""
        lengths = {self._old.sites[name].shape[axis] for axis in _axes(pairings)}
        shapes = (self._old.sites[site] for site in pairings)
        across = {own.shape[axis] for own in shapes for axis in _row_axes(own)} - lengths
        along = (own for own in self._pairs if lengths & {*own.old.shape})
        return [own.has_changed for own in along if not across & {*own.old.shape}]

    def _sites_moved_elsewhere(
        self, name: str, axes: set[int], pairings: dict[str, Pairing]
    ) -> list[str]:
        """The other sites in which some entries of a latent change the term of another row.

        The entries with and without each bit of their position are taken from another draw.
        """
        first, second = take(dict(self._draws), 0), self._draws[name][-1]
        masks = {axis: _by_bits(second.shape[axis]) for axis in axes}
        moved = [(axis, mask) for axis in axes for mask in masks[axis]]
        values = [
            np.where(_along(mask, axis, second.ndim), second, first[name]) for axis, mask in moved
        ]

        def terms(varied: Values, _: Array) -> Values:
            trace = trace_given(self._fitted.binding, jax.tree.map(jnp.asarray, first) | varied)
            sites = (trace[own] for own in self._old.sites if own != name)
            return {own["name"]: entry_terms(own, own["value"]) for own in sites}

        rows = {name: np.stack([first[name], *values])}
        found = []
        for site, (before, *after) in over_rows(
            terms, rows, len(values) + 1, jax.random.key(0)
        ).items():
            pairing = pairings.get(site) or {axis: axis for axis in range(np.ndim(before))}
            for (axis, mask), own in zip(moved, after, strict=True):
                is_changed = (own != before) & ~np.isnan(before)
                for its_axis in (key for key in pairing if pairing[key] == axis):
                    if is_changed.shape[its_axis] == len(mask):
                        is_changed &= ~_along(mask, its_axis, is_changed.ndim)
                found += [site] * bool(is_changed.any())
        return found


def _refusal(name: str, pairings: dict[str, Pairing], cause: str) -> ModelError:
    return ModelError(
        f"Site '{name}' has an entry for each row of site '{next(iter(pairings))}', and these rows "
        f"are not the fitted ones. It cannot be drawn anew, since {cause}. Fit with the new rows "
        "included and masked, or for a Gaussian process use a basis such as numpyro.contrib.hsgp. "
        "If they are the fitted rows, name them in coords and again in new_coords."
    )


def _axes(pairings: dict[str, Pairing]) -> set[int]:
    """The latent's axes that run along some site."""
    return {axis for own in pairings.values() for axis in own.values()}


def _row_axes(site: SiteOutline) -> set[int]:
    """The axes that tell its rows apart: those in plates, or else all that are independent."""
    axes = {axis for axis in range(site.num_independent) if site.shape[axis] > 1}
    return {axis for axis in axes if site.plates[axis]} or axes


def _by_bits(length: int) -> np.ndarray:
    """Masks, (2 bits, length), of which some holds any one position and lacks any other."""
    is_set = (np.arange(length) >> np.arange((length - 1).bit_length())[:, None]) % 2 == 1
    return np.vstack([is_set, ~is_set])


def _along(mask: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return mask.reshape(-1, *[1] * (ndim - axis - 1))
