"""From flat unconstrained draws to the values of the model's sites."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from ..flow.arrays import evenly, take
from .compiled import CompiledModel
from .explain import check_draws
from .outputs import Sites

_SEEDS = 1 << 32
_CHECKED_DRAWS = 5  # a parameter is suspected only if it is out of range in most


class SiteValues(NamedTuple):
    posterior: dict[str, np.ndarray]
    log_likelihood: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    masks: dict[str, np.ndarray | None]
    conditions: Mapping[str, Iterable[str]]  # the discrete latents that a log likelihood is given


class WayBack:
    """Compiles in the background, so create it before the fit."""

    def __init__(self, compiled: CompiledModel, num_draws: int) -> None:
        traced, self._compiled = compiled.traced, compiled
        keep = traced.keeps_log_likelihood(num_draws)

        def choose(sites: Sites) -> Sites:
            return sites if keep else sites._replace(log_likelihood={}, invalid={})

        self._sites = compiled.compile_sites(choose)
        self._invalid = None
        if traced.outputs.shapes.sites.invalid and not keep:
            # Without the log likelihood, this alone would cost each draw a pass over the data.
            program = traced.outputs.only(lambda outputs: outputs.sites.invalid)
            self._invalid = compiled.compile_program(program, optimise=False, size=1)
        if traced.observations is None:
            program = traced.outputs.only(lambda outputs: outputs.observations)
            self._observations = compiled.compile_program(program, optimise=False, size=1)

    def __call__(self, index: int, points: np.ndarray, rng: np.random.Generator) -> SiteValues:
        """For data set `index`. Raises `ModelError` if the values show a fault of the model."""
        traced, members = self._compiled.data_set(index), np.array([index])
        seeds = rng.integers(_SEEDS, size=(len(points), 2), dtype=np.uint32)
        sites = self._sites(members, points, seeds)
        if self._invalid is not None:
            few = evenly(_CHECKED_DRAWS, len(points))
            sites = sites._replace(invalid=self._invalid(members, points[few], seeds[few]))
        check_draws(traced, sites)
        observations = traced.observations
        if observations is None:
            observations = take(self._observations(members, points[:1], seeds[:1]), 0)
        posterior = {name: sites.posterior[name] for name in traced.layout.posterior}
        values, masks = jax.tree.map(np.array, observations)
        conditions = traced.outputs.shapes.conditions
        return SiteValues(posterior, sites.log_likelihood, values, masks, conditions)
