"""What a fit needs to know of a family of covariance, and of the estimator that drives it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..flow.arrays import Array
from ..flow.estimators import ESTIMATORS, Potential
from ..flow.mixture import Mixture
from ..flow.quadrature import MAX_GRID_DIM, STEIN_DEGREE, Quadrature, Rule, default_quadrature
from ..flow.step import Info

# Up to here many dense components are cheap, as starts, and a handful can cover a posterior.
MAX_MIXTURE_DIM = 20


class Scheme(NamedTuple):
    """How a flow took its expectations, as the diagnostics report it."""

    estimator: str = ""
    quadrature: str = ""
    num_nodes: int = 0  # for each component

    @classmethod
    def of(cls, quadrature: Quadrature, order: int, dim: int) -> Scheme:
        return cls(ESTIMATORS[order], repr(quadrature), quadrature.size(dim))


class Estimation(NamedTuple):
    """The estimator and the quadrature that the options allow."""

    order: int  # of the derivatives that the estimator uses
    quadrature: Quadrature | str = "auto"
    may_finish_by_stein: bool = False

    def choice(self, dim: int, fine: bool) -> tuple[Quadrature, int]:
        """The quadrature, and the order of the estimator.

        In low dimension the Stein form finishes more accurately, if the rule's degree allows it.
        Gradients do the early steps, where the potential is too large for differences of its values
        to keep any digits.
        """
        by_stein = self.may_finish_by_stein and fine and dim <= MAX_GRID_DIM
        order, quadrature = 0 if by_stein else self.order, self.quadrature
        if isinstance(quadrature, str):
            return default_quadrature(ESTIMATORS[order], dim, fine), order
        return quadrature, order if quadrature.degree >= STEIN_DEGREE else self.order

    def rule(self, dim: int, fine: bool, rng: np.random.Generator) -> tuple[Rule, int]:
        """The nodes of `choice` with their weights, and the order of the estimator."""
        quadrature, order = self.choice(dim, fine)
        return quadrature.rule(dim, rng), order


class Limits(NamedTuple):
    """The bounds on one step, as in `flow.step.step`."""

    max_step: float = 1.0
    precision: float = 0.0
    trust_radius: float | None = None


class Stepper(NamedTuple):
    """The flow of a batch of mixtures. Its state has a `mixture` and a `step_size`."""

    init: Callable[[Mixture, Potential], Any]
    step: Callable[[Any, Potential], tuple[Any, Info]]
    is_stein: bool = False


class Carry(NamedTuple):
    """What one step hands to the next under `jit`, where there are no fresh random numbers."""

    step_size: Array
    rule: Rule
    probes: Array | None = None


class SavedAs(NamedTuple):
    """How a file holds a scale factor or a map. It is part of the format, and may never change."""

    name: str
    cls: type
    axes: tuple[str, ...]  # of each array, with a letter for each axis


class Family(Protocol):
    """A family of covariance. Policy reads these traits, and never its type."""

    @property
    def saved_as(self) -> SavedAs:
        """The arrays of a member's scale factors, where K counts the components and d the
        coordinates.
        """

    @property
    def is_complete(self) -> bool:
        """Whether it holds every covariance, so that members can be merged and whitened."""

    @property
    def has_own_nodes(self) -> bool:
        """Whether it needs gradients at nodes of its own, and takes no other estimator."""

    @property
    def is_noisy(self) -> bool:
        """Whether it draws new nodes at each step, so that its ELBO never stops changing."""

    @property
    def start_steps(self) -> int:
        """The most steps that the flow from one start may take."""

    def holds(self, mixture: Mixture) -> bool:
        """Whether the mixture is a member. It is one of exactly one family."""

    def start(self, means: Array, scale: Array) -> Mixture:
        """Components with those sds and no correlation. They may belong to a cheaper family."""

    def adopt(self, start: Mixture, rng: np.random.Generator) -> Mixture:
        """A mixture that has flowed from `start`, as a member with the same density."""

    def enrich(self, mixture: Mixture) -> Mixture | None:
        """The same density in a larger family, if there is one that it can afford."""

    def stepper(
        self,
        mixture: Mixture,
        estimation: Estimation,
        limits: Limits,
        fine: bool,
        rng: np.random.Generator,
    ) -> Stepper:
        """The flow in NumPy. It is `fine` if it should be accurate enough to finish."""

    def scheme(self, mixture: Mixture, estimation: Estimation, fine: bool) -> Scheme:
        """The estimator and the nodes that `stepper` uses."""

    def carry(self, mixture: Mixture, estimation: Estimation, rng: np.random.Generator) -> Carry:
        """What the first `update` needs."""

    def update(
        self, mixture: Mixture, carry: Carry, potential: Potential, order: int, precision: float
    ) -> tuple[Mixture, Carry, Info]:
        """The mixture, the carry and the `Info` after one step, as a pure function.

        The potential may be another than at the last step.
        """
