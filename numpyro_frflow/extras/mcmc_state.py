"""What `MCMC` has in place of a kernel's state: a fit, from which a later run can draw."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ..flow.arrays import Array, generator
from ..frflow import FRFlow
from ..model.data import Arguments
from ..options import Options
from ..results.predictive import unconstrained


class State:
    """The state after a run with that `key`. Of NumPyro's fields it has `z` and `rng_key`.

    `flow` is None if the model has no latent.
    """

    def __init__(self, flow: FRFlow | None, key: Array, starts: list[Any], num_chains: int) -> None:
        self.flow, self.starts, self._key, self._num_chains = flow, starts, key, num_chains
        self._has_unused_draws = False

    def with_unused_draws(self) -> State:
        """A copy whose draws nobody has asked for, as after a warm-up."""
        state = copy.copy(self)
        state._has_unused_draws = True
        return state

    def gives_its_draws(self, key: Array, data: Arguments, options: Options) -> bool:
        """Whether a run goes straight on from a warm-up, and so needs no second fit.

        As in NumPyro, it then gives the draws of a plain run with the warm-up's key.
        """
        if not (self.flow and self._has_unused_draws and self.flow._settings.options == options):
            return False
        own = self.rng_key[0] if self._num_chains > 1 else self.rng_key
        is_own_key = generator(key).bit_generator.state == generator(own).bit_generator.state
        return is_own_key and self.flow._with_data.is_of(data)

    @cached_property
    def unconstrained(self) -> Any:
        """All the draws, in unconstrained coordinates."""
        if self.flow is None:
            return {}
        fitted = self.flow._with_data
        is_bare = fitted.layout.is_bare
        return self.flow.get_samples() if is_bare else unconstrained(fitted, self.flow._samples)

    @property
    def z(self) -> Any:
        """The last of those in each chain."""

        def last(draws: np.ndarray) -> Array:
            found = np.array([chain[-1] for chain in np.array_split(draws, self._num_chains)])
            return jnp.asarray(found if self._num_chains > 1 else found[0])

        return jax.tree.map(last, self.unconstrained)

    @property
    def rng_key(self) -> Array:
        """A new key for the next run, or one for each chain."""
        keys = jax.random.split(jax.random.fold_in(self._key, 1), self._num_chains)
        return keys if self._num_chains > 1 else keys[0]

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"The state has only z and rng_key, and no {name}, since numpyro_frflow.MCMC fits the "
            "whole posterior and tunes no kernel of NumPyro's. See mcmc.flow.diagnostics."
        )
