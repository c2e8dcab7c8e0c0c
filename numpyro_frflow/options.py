"""The options of a fit, checked before any work is done."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .families import FAMILIES
from .families.family import Estimation, Family
from .flow.estimators import ORDERS
from .flow.quadrature import Quadrature, check_degree
from .flow.transforms import MapOptions, as_layers

T = TypeVar("T")

MAX_AUTO_FULL_DIM = 256  # a dense step costs d^3
BACKENDS = "auto", "vector", "xla"
MAX_CHAINS = 4  # as many as ArviZ's R-hat would like


@dataclass(frozen=True)
class Options:
    """Those of `FRFlow` that steer the fit, and that a saved fit holds."""

    num_components: int | str = "auto"
    estimator: str = "auto"
    quadrature: Quadrature | str = "auto"
    transform: Any = "auto"
    covariance: str = "auto"
    correction: str | None = "auto"
    num_samples: int = 4000
    max_steps: int = 5000
    hubs: Sequence[str] | None = None
    backend: str = "auto"
    var_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.integer):
                object.__setattr__(self, name, int(value))
        _check_choice("estimator", self.estimator, ("auto", *ORDERS))
        _check_choice("covariance", self.covariance, ("auto", *FAMILIES, "sparse"))
        _check_choice("correction", self.correction, ("auto", "hmc", "importance", None))
        _check_choice("backend", self.backend, BACKENDS)
        _check_count("num_samples", self.num_samples)
        _check_count("max_steps", self.max_steps)
        if self.num_components != "auto":
            _check_count("num_components", self.num_components, '"auto" or ')
        if self.quadrature != "auto":
            check_degree(self.quadrature, self.estimator)
        if self.layers and self.estimator == "hessian":
            raise ValueError('A transform needs estimator="auto", "gradient" or "stein".')
        if self.hubs is not None:
            object.__setattr__(self, "hubs", _checked_hubs(self.hubs, self.covariance))
        if self.var_names is not None:
            object.__setattr__(self, "var_names", _checked_var_names(self.var_names))
        family = self._given_family
        if self._needs_full and family is not None and family.has_own_nodes:
            covariance = "sparse" if self.is_sparse else self.covariance
            raise ValueError(
                f"covariance={covariance!r} uses gradients and nodes of its own, so it cannot "
                f'go with this {self._needs_full}. Leave one of the two at "auto".'
            )

    @property
    def is_sparse(self) -> bool:
        """Whether the nested flow was asked for."""
        return self.covariance == "sparse" or self.hubs is not None

    @property
    def may_nest(self) -> bool:
        """Whether the form of the density is left open, so that it may be nested unasked."""
        is_open = self.covariance == self.transform == self.num_components == "auto"
        return is_open and self._needs_full is None

    @property
    def may_be_one_gaussian(self) -> bool:
        """Whether a plain Gaussian would do, found by gradients at nodes of the fit's choice."""
        return self.num_components in ("auto", 1) and self._needs_full is None

    @property
    def allows_mcmc(self) -> bool:
        """Whether Markov chains may correct the fit."""
        return self.correction in ("auto", "hmc")

    def allows_hmc(self, order: int) -> bool:
        """Whether HMC may correct a fit of a target with derivatives up to `order`."""
        return self.allows_mcmc and order > 0

    @property
    def layers(self) -> tuple[MapOptions, ...]:
        """The maps that were asked for, one for each layer."""
        return () if self.transform == "auto" else as_layers(self.transform)

    def shown(self, sites: Mapping[str, T]) -> dict[str, T]:
        """Those of the sites that `var_names` asks for."""
        return {name: own for name, own in sites.items() if name in (self.var_names or sites)}

    def family(self, dim: int, differentiable: bool = True) -> Family:
        """The family of covariance in which a fit begins."""
        if self._given_family is not None:
            return self._given_family
        full = dim <= MAX_AUTO_FULL_DIM or self._needs_full or not differentiable
        return FAMILIES["full" if full else "low_rank"]

    def estimation(self, order: int) -> Estimation:
        """The estimator and the quadrature for a target with derivatives up to `order`."""
        return Estimation(order, self.quadrature, may_finish_by_stein=self.estimator == "auto")

    @property
    def _given_family(self) -> Family | None:
        """The family that was asked for. A nested fit starts as a low-rank one does."""
        return FAMILIES.get("low_rank" if self.is_sparse else self.covariance)

    @property
    def _needs_full(self) -> str | None:
        conflicts = {
            "estimator": self.estimator in ("stein", "hessian"),
            "quadrature": self.quadrature != "auto",
            "transform": bool(self.layers),
        }
        return next((name for name, conflict in conflicts.items() if conflict), None)


def sample_shape(count: int) -> tuple[int, int]:
    """The most chains, up to four, that divide so many draws evenly, and the draws in each."""
    chains = next(own for own in range(MAX_CHAINS, 0, -1) if count % own == 0)
    return chains, count // chains


def _check_choice(name: str, value: Any, choices: tuple) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def _checked_hubs(hubs: Any, covariance: str) -> tuple[str, ...]:
    is_list = isinstance(hubs, list | tuple) and all(isinstance(name, str) for name in hubs)
    if not (is_list and hubs):
        raise ValueError(f'hubs must be a list of site names, such as ["sigma"]; got {hubs!r}.')
    if covariance not in ("auto", "sparse"):
        raise ValueError(
            f'hubs goes with covariance="sparse", and not with {covariance!r}. Leave one out.'
        )
    return tuple(hubs)


def _checked_var_names(given: Any) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not (names and all(isinstance(name, str) for name in names)):
        raise ValueError(f'var_names must be a list of site names, such as ["mu"]; got {given!r}.')
    return tuple(map(str, names))


def _check_count(name: str, value: Any, alternative: str = "") -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be {alternative}a positive integer; got {value!r}.")
