"""The model on some arguments: its sites, and whether it says of the fitted data what it did."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from ...compile.numpyro_internals import Site
from ...flow.arrays import Array, count_rows, take
from ...model.binding import Binding, in_first_way_that_runs
from ...model.data import Arguments
from ...model.replay import trace_drawn, trace_given
from ...model.signature import read_abstractly
from ...model.sites import Trace, elementwise, is_flat, is_latent, read_axes
from ..last_fit import FittedModel
from ..over_draws import Values, over_rows
from .arguments import Pair, pairs_of

_ROUNDING = 1e-3  # of a log density in float32, after a factorisation


class SiteOutline(NamedTuple):
    """What a sample site shows before any value is computed."""

    shape: tuple[int, ...]
    plates: tuple[str | None, ...]  # of each axis
    num_independent: int  # of its axes, from the first; the others are drawn jointly
    law: str  # the name of its distribution
    is_latent: bool
    is_improper: bool
    marks: frozenset[str]  # see `sites`

    @property
    def row_axes(self) -> set[int]:
        """The axes that tell its rows apart: those in plates, or else all that are independent."""
        axes = {axis for axis in range(self.num_independent) if self.shape[axis] > 1}
        return {axis for axis in axes if self.plates[axis]} or axes


class ModelRun(NamedTuple):
    """A model with arguments on which it runs."""

    binding: Binding
    sites: dict[str, SiteOutline]

    @classmethod
    def of(cls, model: Callable, data: Arguments) -> ModelRun:
        def outlined(binding: Binding) -> ModelRun:
            return cls(binding, read_abstractly(lambda: handlers.seed(binding, 0), _outlines))

        return in_first_way_that_runs(outlined, Binding(model, data, copied=True))

    def resized(self, values: Values, others: Values) -> Values:
        """Those of the values that it has latents for, in their shapes.

        New entries come from the `others`, since a mere copy would leave a difference at zero.
        """
        found = {}
        for name in (name for name in values if name in self.sites and self.sites[name].is_latent):
            shape = self.sites[name].shape
            common = tuple(map(slice, map(min, values[name].shape, shape)))
            found[name] = resized(others[name], shape).at[common].set(values[name][common])
        return found


@dataclass(frozen=True)
class Runs:
    """The fitted model beside the same on new arguments."""

    fitted: FittedModel
    new: ModelRun
    draws: Values  # a few, of each latent, as the model takes them

    @cached_property
    def old(self) -> ModelRun:
        """The fitted run. Raises `RuntimeError` if a closure no longer holds its data."""
        self.fitted.check_data()
        return ModelRun.of(self.fitted.binding.model, self.fitted.binding.data)

    @cached_property
    def arguments(self) -> list[Pair]:
        """The arrays, numbers and strings that both are given."""
        return pairs_of(self.fitted.binding, self.new.binding)

    def changed_sites(self, other: ModelRun, names: Collection[str]) -> list[str]:
        """Those of the named sites whose fitted entries have another density in the `other` run.

        There each latent begins with its `draws`, and a site that lacks its data with those.
        """

        def compare(both: dict[str, Values], key: Array) -> dict[str, Array]:
            before = trace_given(self.fitted.binding, both["values"])
            after = trace_drawn(other.binding, other.resized(**both), key)
            return {name: _differs(before[name], after[name]) for name in names}

        count = count_rows(self.draws)
        both = {"values": self.draws, "others": take(self.draws, np.s_[::-1])}
        found = over_rows(compare, both, count, jax.random.key(0))
        return [name for name in names if found[name].any()]


def _outlines(trace: Trace) -> dict[str, SiteOutline]:
    found = {}
    for name, plates in read_axes(trace).items():
        if (site := trace[name])["type"] == "sample":
            shape, fn = jnp.shape(site["value"]), elementwise(site["fn"])
            kinds = type(fn).__name__, is_latent(site), is_flat(site["fn"])
            found[name] = SiteOutline(
                shape, plates, len(shape) - fn.event_dim, *kinds, frozenset(site["infer"])
            )
    return found


def resized(value: Array, shape: tuple[int, ...]) -> Array:
    """The value cut to that shape, or with its last entries repeated, if it has as many axes."""
    if jnp.ndim(value) != len(shape) or jnp.shape(value) == shape:
        return jnp.asarray(value)
    kept = jnp.asarray(value)[tuple(map(slice, shape))]
    return jnp.pad(
        kept, [(0, new - old) for old, new in zip(kept.shape, shape, strict=True)], "edge"
    )


def entry_terms(site: Site, value: Array) -> Array:
    """The log density of each entry of `value` under a site's law, whatever its masks."""
    return jnp.asarray(elementwise(site["fn"]).log_prob(value))


def _differs(before: Site, after: Site) -> Array:
    old = entry_terms(before, before["value"])
    fitted_value = resized(before["value"], jnp.shape(after["value"]))
    new = entry_terms(after, after["value"] if after["is_observed"] else fitted_value)
    if old.ndim != new.ndim:
        return jnp.array(True)
    common = tuple(map(slice, np.minimum(old.shape, new.shape).astype(int)))
    return ~jnp.isclose(old[common], new[common], _ROUNDING, _ROUNDING, equal_nan=True).all()
