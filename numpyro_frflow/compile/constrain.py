"""From flat unconstrained draws to the values of the model's sites."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..flow.arrays import evenly, put, take
from ..model.outputs import Sites
from ..threads import CORES, in_background
from .compiled import CompiledModel
from .explain import are_suspect, check_draws
from .precision import computed_float, type_for_draws

_SEEDS = 1 << 32
_PART_ELEMENTS, _MIN_PART = 1 << 22, 64  # of the values and of the draws that are narrowed at once
_JUDGED_DRAWS = 512  # which show whether float32 resolves a site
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
    """The map from flat draws to the sites of those `names`.

    It compiles in the background, so create it early. Floats come in `float_type`, but for a site
    whose draws that cannot resolve.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        names: Sequence[str],
        with_log_likelihood: bool,
        float_type: Any,
    ) -> None:
        self._names, self._float_type = names, float_type
        traced, self._compiled = compiled.traced, compiled

        def choose(sites: Sites) -> Sites:
            sites = sites._replace(posterior={name: sites.posterior[name] for name in names})
            return sites if with_log_likelihood else sites._replace(log_likelihood={}, invalid={})

        self._size = (
            sum(own.size for own in jax.tree.leaves(choose(traced.outputs.shapes.sites))) + 1
        )
        self._sites = compiled.functions.sites(choose)
        self._invalid = self._observations = None
        if traced.outputs.shapes.sites.invalid and not with_log_likelihood:
            # Without the log likelihood, this alone would cost each draw a pass over the data.
            program = traced.outputs.only(lambda outputs: outputs.sites.invalid)
            self._invalid = compiled.functions.outputs(program, optimise=False, size=1)
        if traced.observations is None:
            program = traced.outputs.only(lambda outputs: outputs.observations)
            self._observations = compiled.functions.outputs(program, optimise=False, size=1)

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

        sites = self._narrowed(partial(evaluate, self._sites), *points.shape[:2])
        if self._invalid is not None:
            few = evenly(_CHECKED_DRAWS, points.shape[1])
            sites = sites._replace(invalid=evaluate(self._invalid, few))
        if self._observations is None:
            return sites, jax.tree.map(
                lambda a: np.array(a)[None], self._compiled.traced.observations
            )
        observations = take(evaluate(self._observations, slice(1)), (slice(None), 0))
        return sites, jax.tree.map(lambda a: a.astype(self._narrow_type(a)), observations)

    def _narrowed(self, at: Callable[[slice], Sites], num_datasets: int, num_draws: int) -> Sites:
        """The sites at all draws, of which only a part is ever held in float64."""
        if self._float_type == computed_float():
            return at(slice(None))
        length = max(_MIN_PART, _PART_ELEMENTS // (num_datasets * self._size))
        first = at(slice(length))
        some = evenly(min(_JUDGED_DRAWS, length, num_draws), min(length, num_draws))
        types = jax.tree.map(self._narrow_type, first)._replace(
            posterior={
                name: type_for_draws(own[:, some], self._float_type, axis=1)
                for name, own in first.posterior.items()
            }
        )
        sites = jax.tree.map(
            lambda a, dtype: np.empty((num_datasets, num_draws, *a.shape[2:]), dtype), first, types
        )
        copies = deque[Future]()  # on other threads, since new pages take longer than the model
        for start in range(0, num_draws, length):
            part = slice(start, start + length)
            copies.append(in_background(put, sites, np.s_[:, part], at(part) if start else first))
            if len(copies) > CORES:
                copies.popleft().result()
        for copy in copies:
            copy.result()
        return sites

    def _narrow_type(self, array: np.ndarray) -> np.dtype:
        return np.dtype(self._float_type) if array.dtype == np.float64 else array.dtype

    def _values(self, sites: Sites, observations: Any) -> SiteValues:
        traced = self._compiled.traced
        posterior = {name: sites.posterior[name] for name in self._names}
        values, masks = jax.tree.map(np.asarray, observations)
        conditions = traced.outputs.shapes.conditions
        return SiteValues(posterior, sites.log_likelihood, values, masks, conditions)
