"""A fit as a file holds it, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..model.params import with_params
from ..results.files import Saved
from ..results.last_fit import LastFit
from ..settings import Settings


def as_saved(last: LastFit, model: Callable, settings: Settings) -> Saved:
    """What `save` writes of that fit. Its options ask for the draws that it was to have."""
    outline, options = last.outline, settings.options
    if last.model is not None:
        fitted = with_params(model, last.params)
        outline = last.signature.outline_for(fitted, last.model.binding.data)
    return Saved(
        approximation=last.approximation,
        signature=last.signature,
        arguments=outline,
        options=replace(options, num_samples=last.goal or last.num_draws or options.num_samples),
        diagnostics=last.diagnostics,
        samples=last.samples,
        display={name: getattr(settings, name) for name in ("coords", "dims", "progress_bar")},
        params=last.params,
        learns_params=settings.params == "fit",
        stats=last.stats or {},
        origin=last.origin or {},
        digest=last.whole_digest,
        is_widened=last.is_widened,
        state=last.state,
        is_stopped=last.goal is not None,
    )


def as_fit(saved: Saved) -> LastFit:
    """The fit in a file, which has no data and no result."""
    return LastFit(
        saved.approximation,
        saved.signature,
        None,
        saved.params,
        saved.diagnostics,
        saved.samples,
        outline=saved.arguments,
        stats=saved.stats,
        origin=saved.origin,
        digest=saved.digest,
        is_widened=saved.is_widened,
        state=saved.state,
        goal=saved.options.num_samples if saved.is_stopped else None,
    )
