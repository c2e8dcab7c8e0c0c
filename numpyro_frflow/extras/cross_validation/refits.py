"""Warm refits without some of the points of one site."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ... import inference
from ...attempts import crosschecked
from ...compile.numpyro_internals import Site, scan_step
from ...compile.precision import users_float
from ...compile.traced import TracedModel, trace_model
from ...errors import ModelError
from ...flow.approximation import Approximation
from ...flow.arrays import Array, count_rows
from ...model.sites import in_step_order
from ...results.last_fit import FittedModel
from ...settings import Settings
from ...verdict.diagnostics import Diagnostics


class Posterior(NamedTuple):
    """A fit to all of the points, or to some."""

    approximation: Approximation
    diagnostics: Diagnostics
    samples: Mapping[str, np.ndarray]

    @property
    def ess(self) -> float:
        """The effective size of its draws."""
        found = self.diagnostics
        own = found.importance_ess if found.correction == "importance" else found.mcmc_ess
        return float(np.nanmin([own, count_rows(self.samples)]))


class Whole(NamedTuple):
    """The fit to all the points, and what made it."""

    posterior: Posterior
    model: FittedModel
    settings: Settings


class Refits:
    """Refits that share one trace, and so one compilation."""

    def __init__(self, whole: Whole, site: str) -> None:
        self._whole, self._site = whole, site
        self._traced = self._trace(np.ones(whole.model.scored_shapes[site], bool))

    def without(self, is_out: np.ndarray, rng: np.random.Generator) -> Posterior:
        """The fit without those points. `is_out` has the shape of the site's log likelihood."""
        (posterior, _, settings), is_kept = self._whole, ~is_out
        traced = with_points(self._traced, is_kept) or self._trace(is_kept)
        warm = posterior.approximation
        found = crosschecked(
            lambda own: inference.solve_quietly(traced, own, rng, warm),
            settings._replace(float_type=users_float()),
        )
        return Posterior(found.approximation, found.diagnostics, found.values.posterior)

    def _trace(self, is_kept: np.ndarray) -> TracedModel:
        binding, init_strategy = self._whole.model.binding, self._whole.settings.init_strategy
        model = LeavingOut(binding.model, self._site, jnp.asarray(is_kept))
        return trace_model(model, *binding.data, np.random.default_rng(0), init_strategy)


@dataclass(frozen=True, eq=False)
class LeavingOut:
    """A model without some of the points of one site.

    The mask is data to the compiled model, so that one compilation serves every point.
    """

    __wrapped__: Callable
    site: str
    is_kept: Array  # in the shape of the site's log likelihood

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
        mask, time = self.is_kept, scan_step(site)
        site["fn"] = site["fn"].mask(mask if time is None else in_step_order(site, mask)[time])


def with_points(traced: TracedModel, is_kept: np.ndarray) -> TracedModel | None:
    """The trace of a `LeavingOut` for other points, or None if it must be traced again.

    It must if anything was computed from the mask while tracing.
    """
    old, operands = traced.binding.model, traced.outputs.operands
    assert isinstance(old, LeavingOut)
    if traced.binding.eager or not any(own is old.is_kept for own in operands):
        return None
    new = replace(old, is_kept=jnp.asarray(is_kept))
    operands = [new.is_kept if own is old.is_kept else own for own in operands]
    return replace(
        traced,
        binding=replace(traced.binding, model=new),
        kept=replace(traced.kept, model=new),
        outputs=replace(traced.outputs, operands=operands),
    )
