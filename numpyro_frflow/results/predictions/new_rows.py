"""A latent with an entry for each row says nothing of other rows.

Its fitted entries are paired with the rows by position alone, so new rows would inherit them. A
row's own noise is drawn anew instead. Where one entry bears on other rows too, as in a Gaussian
process, the right draw is conditional on the fitted ones, and the model does not say how.
"""

from __future__ import annotations

import enum
import math

from ...errors import ModelError
from .labels import NewLabels
from .pairing import Pairing, pairing_of, sites_moved_in_other_rows
from .runs import Runs


class Entries(enum.Enum):
    """What becomes of a latent's fitted entries."""

    KEPT = enum.auto()
    SHORTENED = enum.auto()  # since the rows are the first of the fitted ones
    DRAWN_ANEW = enum.auto()


def entries_of(runs: Runs, latents: list[str], labels: NewLabels) -> dict[str, Entries]:
    """That of each latent. Raises `ModelError` for one that can be neither kept nor drawn."""
    found = dict.fromkeys(latents, Entries.KEPT)
    if pairings := [own for name in latents if (own := pairing_of(runs, name))]:
        sites = dict.fromkeys(name for own in pairings for name in (own.latent, *own.by_site))
        has_fitted_density = not runs.changed_sites(runs.new, sites)
        found |= {own.latent: _entries(runs, own, labels, has_fitted_density) for own in pairings}
    return found


def _entries(runs: Runs, pairing: Pairing, labels: NewLabels, has_fitted_density: bool) -> Entries:
    name, axes = pairing.latent, pairing.axes
    before, now = runs.old.sites[name], runs.new.sites[name]
    # Otherwise several observations share each entry, as a subject's visits do.
    is_of_one_row = all(
        runs.old.sites[n].row_axes <= own.keys() for n, own in pairing.by_site.items()
    )
    is_shorter = any(now.shape[axis] < before.shape[axis] for axis in axes)
    changes = _changes_of_arguments(runs, pairing)

    # Labels tell best whether the rows are the fitted ones, and then the density and the arguments.
    by_labels = {labels.are_fitted(name, axis, now.shape) for axis in axes}
    if by_labels == {True}:
        return Entries.SHORTENED if is_shorter else Entries.KEPT
    is_relabelled = False in by_labels
    have_same_arguments = not any(changes) if changes else not is_of_one_row
    seem_fitted = not is_relabelled and (has_fitted_density or have_same_arguments)
    # A few rows may begin as the fitted ones do by chance, as with a binary covariate.
    if seem_fitted and not (is_shorter and changes):
        return Entries.KEPT

    spread = sites_moved_in_other_rows(runs, pairing)
    of_other_data = (own for own in spread if own not in pairing.by_site)
    if any(math.prod(runs.fitted.scored_shapes.get(own, ())) > 1 for own in of_other_data):
        return Entries.KEPT  # other observations look them up, so they are groups
    if spread or max(axes) >= before.num_independent:
        if seem_fitted and has_fitted_density:
            return Entries.SHORTENED
        raise _refusal(pairing, "its entries bear on each other")
    if not (is_of_one_row or is_relabelled):
        return Entries.KEPT
    _check_drawable(runs, pairing)
    return Entries.DRAWN_ANEW


def _changes_of_arguments(runs: Runs, pairing: Pairing) -> list[bool]:
    """For each argument that lies along the latent's paired axes alone, whether it has changed."""
    lengths = {runs.old.sites[pairing.latent].shape[axis] for axis in pairing.axes}
    sites = (runs.old.sites[name] for name in pairing.by_site)
    across = {site.shape[axis] for site in sites for axis in site.row_axes} - lengths
    along = (own for own in runs.arguments if lengths & {*own.old.shape})
    return [own.has_changed for own in along if not across & {*own.old.shape}]


def _check_drawable(runs: Runs, pairing: Pairing) -> None:
    """Raise `ModelError` unless the latent's prior is all that is known of its new entries."""
    if runs.old.sites[pairing.latent].is_improper:
        raise _refusal(pairing, "its prior is improper")
    given = [name for name in pairing.by_site if not runs.new.sites[name].is_latent]
    if 0 < len(given) < len(pairing.by_site):  # as with a covariate that is measured with error
        raise _refusal(pairing, f"that would ignore the new data at site '{given[0]}'")


def _refusal(pairing: Pairing, cause: str) -> ModelError:
    name, (site, *_) = pairing
    return ModelError(
        f"Site '{name}' has an entry for each row of site '{site}', and these rows are not the "
        f"fitted ones. It cannot be drawn anew, since {cause}. Fit with the new rows included and "
        "masked, or for a Gaussian process use a basis such as numpyro.contrib.hsgp. If they are "
        "the fitted rows, name them in coords and again in new_coords."
    )
