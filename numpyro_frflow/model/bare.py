"""A density that is no NumPyro model, dressed as one: flat latents, and factors over them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..flow.arrays import Array
from .sites import PRIOR, QUANTILES, SCORED, STANDS_FOR
from .starts import GivenStarts


class Variable(NamedTuple):
    """An array of unconstrained coordinates."""

    quantiles: np.ndarray  # (m, *shape): evenly spaced ones, of the starts of each entry
    stands_for: str | None = None  # the deterministic site that holds its constrained value
    is_angle: bool = False
    prior: str | None = None  # the factor that is its proper prior, with a term for each entry


class BareModel(ABC):
    """A model of flat latents and factors. It has no sampler."""

    scored: str | None = None  # the factor that is a pointwise likelihood, if one is known

    def __init__(self, variables: Mapping[str, Variable], starts: GivenStarts) -> None:
        self.variables, self.starts = variables, starts

    @abstractmethod
    def score(self, values: list[Array], /, *args: Any, **kwargs: Any) -> None:
        """State the factors and the deterministic sites, given a value for each variable."""

    def factor(self, name: str, terms: Array) -> None:
        """As `numpyro.factor`."""
        unit = dist.Unit(terms)
        marks = {SCORED: True} if name == self.scored else {}
        numpyro.sample(name, unit, obs=jnp.empty(unit.shape()), infer=marks)

    def __call__(self, /, *args: Any, **kwargs: Any) -> None:
        self.score([_sampled(*item) for item in self.variables.items()], *args, **kwargs)


def _sampled(name: str, variable: Variable) -> Array:
    support = constraints.circular if variable.is_angle else constraints.real
    flat = dist.ImproperUniform(support, (), variable.quantiles.shape[1:])
    marks = {QUANTILES: variable.quantiles, STANDS_FOR: variable.stands_for, PRIOR: variable.prior}
    return numpyro.sample(name, flat, infer=marks)
