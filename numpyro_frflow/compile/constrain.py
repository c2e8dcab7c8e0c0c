"""From flat unconstrained draws to the values of the model's sites."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..flow.arrays import evenly, take
from ..model.outputs import Sites
from .compiled import CompiledModel
from .explain import are_suspect, check_draws

_SEEDS = 1 << 32
_CHECKED_DRAWS = 5  # a parameter is suspected only if it is out of range in most


class SiteValues(NamedTuple):
    """The values of a model's sites, with the draws along the first axis."""

    posterior: dict[str, np.ndarray]
    log_likelihood: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    masks: dict[str, np.ndarray | None]
    conditions: Mapping[str, Iterable[str]]  # the discrete latents that a log likelihood is given

    def picked(self, index: Any) -> SiteValues:
        """The same values, with that index on the first axis of every array."""
        return SiteValues(*take(self[:-1], index), self.conditions)


class Constrainer:
    """The map from flat draws to sites. It compiles in the background, so create it early."""

    def __init__(self, compiled: CompiledModel, num_draws: int) -> None:
        traced, self._compiled = compiled.traced, compiled
        keep = traced.keeps_log_likelihood(num_draws)

        def choose(sites: Sites) -> Sites:
            return sites if keep else sites._replace(log_likelihood={}, invalid={})

        self._sites = compiled.compile_sites(choose)
        self._invalid = self._observations = None
        if traced.outputs.shapes.sites.invalid and not keep:
            # Without the log likelihood, this alone would cost each draw a pass over the data.
            program = traced.outputs.only(lambda outputs: outputs.sites.invalid)
            self._invalid = compiled.compile_program(program, optimise=False, size=1)
        if traced.observations is None:
            program = traced.outputs.only(lambda outputs: outputs.observations)
            self._observations = compiled.compile_program(program, optimise=False, size=1)

    def __call__(self, index: int, points: np.ndarray, rng: np.random.Generator) -> SiteValues:
        """The sites at `points`, (n, d), of data set `index`.

        Raises `ModelError` if the values show a fault of the model.
        """
        sites, observations = take(self._at(np.array([index]), points[None], rng), 0)
        check_draws(self._compiled.data_set(index), sites)
        return self._values(sites, observations)

    def of_many(
        self, dataset_indices: np.ndarray, points: np.ndarray, rng: np.random.Generator
    ) -> tuple[SiteValues, np.ndarray]:
        """The sites at `points`, (data sets, n, d), and whether each may show such a fault."""
        sites, observations = self._at(dataset_indices, points, rng)
        return self._values(sites, observations), np.broadcast_to(
            are_suspect(sites), len(dataset_indices)
        )

    def _at(
        self, dataset_indices: np.ndarray, points: np.ndarray, rng: np.random.Generator
    ) -> tuple[Sites, Any]:
        seeds = rng.integers(_SEEDS, size=(*points.shape[:2], 2), dtype=np.uint32)

        def evaluate(function: Callable, draws: Any) -> Any:
            rows = (a[:, draws].reshape(-1, a.shape[-1]) for a in (points, seeds))
            found = function(dataset_indices, *rows)
            return jax.tree.map(
                lambda a: a.reshape(
                    len(dataset_indices), len(a) // len(dataset_indices), *a.shape[1:]
                ),
                found,
            )

        sites = evaluate(self._sites, slice(None))
        if self._invalid is not None:
            few = evenly(_CHECKED_DRAWS, points.shape[1])
            sites = sites._replace(invalid=evaluate(self._invalid, few))
        if self._observations is None:
            return sites, jax.tree.map(
                lambda a: np.array(a)[None], self._compiled.traced.observations
            )
        return sites, take(evaluate(self._observations, slice(1)), (slice(None), 0))

    def _values(self, sites: Sites, observations: Any) -> SiteValues:
        traced = self._compiled.traced
        posterior = {name: sites.posterior[name] for name in traced.layout.posterior}
        values, masks = jax.tree.map(np.asarray, observations)
        conditions = traced.outputs.shapes.conditions
        return SiteValues(posterior, sites.log_likelihood, values, masks, conditions)
