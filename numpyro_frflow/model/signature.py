"""Which latents a fit is of, so that it is never taken for a fit of others."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .data import Arguments
from .outline import layout_from_outline, outline
from .sites import Layout
from .supports import Support


class Signature(NamedTuple):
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
