"""Warm refits without some of the points of one site."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import inference
from ..flow.approximation import Approximation
from ..inference import compile_model
from ..model.fitted import FittedModel
from ..model.indices import bad_indices_of_fit
from ..model.left_out import LeavingOut, with_points
from ..model.traced import TracedModel, trace_model
from ..settings import Settings
from ..verdict.diagnostics import Diagnostics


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
        return float(np.nanmin([own, len(next(iter(self.samples.values())))]))


class Whole(NamedTuple):
    """The fit to all the points, and what made it."""

    posterior: Posterior
    model: FittedModel
    settings: Settings


class Refits:
    """They share one trace, which starts to compile at once."""

    def __init__(self, whole: Whole, site: str) -> None:
        self._whole, self._site = whole, site
        self._traced = self._trace(np.ones(whole.model.scored_shapes[site], bool))
        self._bad_indices = bad_indices_of_fit(self._traced)
        compile_model(self._traced, whole.settings, is_for_many=True)

    def without(self, is_out: np.ndarray, rng: np.random.Generator) -> Posterior:
        """The fit without those points. `is_out` has the shape of the site's log likelihood."""
        (posterior, _, settings), is_kept = self._whole, ~is_out
        traced = with_points(self._traced, is_kept) or self._trace(is_kept)
        warm = posterior.approximation
        found = inference.solve_quietly(traced, self._bad_indices, settings, rng, warm)
        return Posterior(found.approximation, found.diagnostics, found.values.posterior)

    def _trace(self, is_kept: np.ndarray) -> TracedModel:
        binding, init_strategy = self._whole.model.binding, self._whole.settings.init_strategy
        model = LeavingOut(binding.model, self._site, jnp.asarray(is_kept))
        return trace_model(model, *binding.data, np.random.default_rng(0), init_strategy)
