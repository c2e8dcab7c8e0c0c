"""From flat unconstrained draws to the values of the model's sites."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from ..flow.arrays import take
from .explain import check_draws
from .outputs import Sites
from .target import Target


class SiteValues(NamedTuple):
    posterior: dict[str, np.ndarray]
    log_likelihood: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    masks: dict[str, np.ndarray | None]
    conditions: Mapping[str, Iterable[str]]  # the discrete latents that a log likelihood is given


class WayBack:
    """Compiles in the background, so create it before the fit."""

    def __init__(self, target: Target, num_draws: int) -> None:
        traced, self._target = target.traced, target
        keep = traced.keeps_log_likelihood(num_draws)

        def choose(sites: Sites) -> Sites:
            return sites if keep else sites._replace(log_likelihood={})

        self._sites = target.compile_sites(choose)
        if traced.observations is None:
            program = traced.outputs.only(lambda outputs: outputs.observations)
            self._observations = target.compile_program(program, optimise=False, size=1)

    def __call__(self, points: np.ndarray, rng: np.random.Generator) -> SiteValues:
        traced = self._target.traced
        seeds = rng.integers(1 << 32, size=(len(points), 2), dtype=np.uint32)
        sites = self._sites(points, seeds)
        check_draws(traced, sites)
        observations = traced.observations or take(self._observations(points[:1], seeds[:1]), 0)
        posterior = {name: sites.posterior[name] for name in traced.layout.posterior}
        values, masks = jax.tree.map(np.array, observations)
        conditions = traced.outputs.shapes.conditions
        return SiteValues(posterior, sites.log_likelihood, values, masks, conditions)
