"""The state of a run whose density is fitted: a plain record, which can be saved and carried on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..flow.approximation import Approximation
from ..importance.proposals import Proposals
from ..mcmc.chains import Chains
from ..mcmc.jumps import Darting
from ..mcmc.on_the_fit import Moves
from ..mcmc.sampling import Run
from ..target import Span
from .context import AssessedFit, Context, Fit, assess


class AsFitted(NamedTuple):
    """The fields of a `Target` that a fit may change."""

    order: int
    centres: np.ndarray
    sites: tuple[Span, ...]
    bounds: np.ndarray | None


class NonCentred(NamedTuple):
    """A second fit, of the model with some sites in non-centred form."""

    names: tuple[str, ...]
    centred: Approximation  # the first fit, which is in the model's own coordinates


class State(NamedTuple):
    """All that is needed to go on from a fit, but for the model and its data."""

    fit: Fit
    target: AsFitted
    proposals: Proposals | None  # None if new ones are to be drawn
    error_bound: float | None = None  # as in `AssessedFit`
    chains: Chains | Moves | None = None
    run: Run | None = None  # their draws, unless they are warming up
    by_coordinate: tuple[Darting, ...] = ()  # their jumps between the modes of single coordinates
    non_centred: NonCentred | None = None  # if all of the above is of that other model
    has_long_loops: bool = False  # the model's loops must not be cut short
    is_final: bool = False  # the route has ended here once, and so tries no other fit

    @classmethod
    def of(cls, assessed: AssessedFit) -> State:
        """The state before any chains."""
        fit, target, proposals, error_bound = assessed
        changed = AsFitted._make(getattr(target, name) for name in AsFitted._fields)
        return cls(fit, changed, proposals, error_bound)

    @property
    def approximation(self) -> Approximation:
        """The fitted density, in the model's own coordinates."""
        return self.fit.approximation if self.non_centred is None else self.non_centred.centred

    def assessed(self, context: Context) -> AssessedFit:
        """The fit with its proposals, on the context's target as the fit had changed it."""
        context = context.on_target_with(**self.target._asdict())
        if self.proposals is None:
            return assess(context, self.fit)
        return AssessedFit(self.fit, context.target, self.proposals, self.error_bound)

    def without_draws(self) -> State:
        """The state from which all draws are new. Chains keep their places and their tuning."""
        is_resampled = self.chains is None and self.error_bound is None
        return self._replace(run=None, proposals=None if is_resampled else self.proposals)
