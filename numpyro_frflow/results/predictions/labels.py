"""The labels of predictions. A dimension keeps its fitted ones only where they still hold."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.sites import Axes, Layout
from ..labels import Labels, as_text, dimension_names
from .arguments import Pair


class NewLabels(NamedTuple):
    """All that is known of what the new arguments' dimensions stand for."""

    fitted: Labels
    coords: Mapping[str, Any]  # this and the next are the options
    dims: Mapping[str, Sequence[str]]
    given: Mapping[str, Any]  # as `new_coords`
    arguments: list[Pair]

    def are_fitted(self, site: str, axis: int, shape: tuple[int, ...]) -> bool | None:
        """Whether an axis of a latent, now of that `shape`, begins with its fitted labels.

        It is None if they do not tell, as the numbers from zero never do.
        """
        dim = self.fitted.dims[site][axis]
        old, new = self.fitted.coords[dim], self._known(dim, shape[axis])
        if new is None or _are_positions(old):
            return None
        return _texts(old)[: len(new)] == _texts(new)[: len(old)]

    def check_kept(self, site: str, shape: tuple[int, ...]) -> None:
        """Raise `ValueError` if a latent that keeps its entries would have other labels on them."""
        for axis, dim in enumerate(self.fitted.dims[site]):
            if self.are_fitted(site, axis, shape) is False:
                raise ValueError(
                    f"Site '{site}' has a fitted entry for each label of '{dim}', and that now has "
                    "other labels. Keep the fitted ones in their places, before any new ones."
                )

    def of_predictions(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        axes: Axes,
        kept: Collection[str],
        layout: Layout,
    ) -> Labels:
        """The labels of sites of those shapes, given the latents that have `kept` their entries.

        Raises `ValueError` if the given labels do not suit them.
        """
        dims = {
            n: own
            for n, own in self.dims.items()
            if len(dimension_names(own)) <= len(shapes.get(n, ()))
        }
        sizes = {dim: len(own) for dim, own in Labels.of(axes, shapes, {}, dims).coords.items()}
        of_latents = {dim for name in kept for dim in self.fitted.dims[name]}
        if unknown := [dim for dim in self.given if dim not in sizes.keys() | of_latents]:
            raise ValueError(f"new_coords names {unknown}. The predictions have {list(sizes)}.")
        rows = {dim for name in layout.observed for dim in self.fitted.dims.get(name, ())[:1]}
        coords = {dim: own for dim, own in self.coords.items() if dim not in sizes}
        for dim, size in sizes.items():
            if (known := self._known(dim, size)) is not None:
                coords[dim] = known
            elif dim in self.given:
                count = len(self.given[dim])
                raise ValueError(f"new_coords gives '{dim}' {count} labels, but it has {size}.")
            elif (old := self.coords.get(dim)) is None or size < len(old):
                continue
            elif dim in of_latents:
                coords[dim] = _followed_by(old, [f"new {i}" for i in range(size - len(old))])
            elif dim not in rows and size == len(old) and self._is_as_it_was(dim, sizes):
                coords[dim] = old
        return Labels.of(axes, shapes, coords, dims)

    def _known(self, dim: str, size: int) -> Any:
        """The labels that were given, or else the argument that held them in the fit, or None."""
        old, new = self.fitted.coords.get(dim, np.empty(0)), self.given.get(dim)
        if new is not None:
            if len(new) == size - len(old):
                return _followed_by(old, new)
            return new if len(new) == size else None
        if _are_positions(old):
            return None
        alike = (
            own for own in self.arguments if (own.old.shape, own.new.shape) == (old.shape, (size,))
        )
        return next((own.new for own in alike if not Pair(old, own.old).has_changed), None)

    def _is_as_it_was(self, dim: str, sizes: Mapping[str, int]) -> bool:
        """Whether no argument has changed that could set what a dimension stands for.

        Any scalar could, unless it has only followed the `sizes` of the dimensions.
        """
        resized = {(len(own), sizes.get(name)) for name, own in self.fitted.coords.items()}
        along = [own for own in self.arguments if sizes[dim] in own.old.shape]
        scalars = [own for own in self.arguments if own.old.shape == own.new.shape == ()]
        others = [own for own in scalars if (own.old.item(), own.new.item()) not in resized]
        return not any(own.has_changed for own in along + others)


def _followed_by(old: Any, new: Any) -> Any:
    """Both in turn, as text unless they are of one kind."""
    old, new = np.asarray(old), np.asarray(new)
    if not (len(old) and len(new)):
        return old if len(old) else new
    return np.r_[old, new] if old.dtype.kind == new.dtype.kind else [*_texts(old), *_texts(new)]


def _texts(labels: Any) -> list[str]:
    return list(map(as_text, np.asarray(labels)))


def _are_positions(labels: np.ndarray) -> bool:
    is_counted = labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))
    return is_counted or not len(labels)
