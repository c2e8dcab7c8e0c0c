"""A stand-in for NumPyro's `MCMC`. ArviZ knows it by its base class, its name and its module."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import HMC, init_to_uniform
from numpyro.infer.util import potential_energy

from ..compile.numpyro_internals import init_strategy_of, potential_of, store_run
from ..flow.arrays import Array, take
from ..frflow import FRFlow
from ..model.starts import GivenStarts
from ..results.predictive import unconstrained
from ..results.report import verdict_line
from .log_density import named_leaves

_FIELDS = "z", "diverging", "potential_energy"  # which the draws have on every route
_DROPPED = "~z."  # before the name of a site that is not to be kept
_NO_WARM_UP = (
    "numpyro_frflow.MCMC has no warm-up and no chain to continue, since each run fits the whole "
    "posterior afresh. Call run alone, with as many num_samples as you need."
)


class MCMC(numpyro.infer.MCMC):
    """`numpyro.infer.MCMC`, with its draws from `FRFlow`.

    Args:
        sampler: A `NUTS` or `HMC` kernel, with a model or a `potential_fn`. Its `init_strategy`
            adds starts, and its tuning is ignored.
        num_samples: The draws of each chain, before thinning.
        num_chains: The number of chains among which the draws are divided.
        thinning: Each chain has `num_samples // thinning` draws.
        postprocess_fn: A function of one unconstrained draw, whose result is kept in its place.
        progress_bar: Whether to show the fit's progress.
        options: Those of `FRFlow`, such as `correction`.

    `num_warmup`, `chain_method`, `progress_rate` and `jit_model_args` are ignored.
    """

    def __init__(
        self,
        sampler: HMC,
        *,
        num_warmup: int = 0,
        num_samples: int,
        num_chains: int = 1,
        thinning: int = 1,
        postprocess_fn: Callable | None = None,
        chain_method: str | Callable = "parallel",
        progress_bar: bool = True,
        progress_rate: int | None = None,
        jit_model_args: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(sampler, HMC):
            raise TypeError(
                f"numpyro_frflow.MCMC stands in for NUTS and HMC, and cannot do what "
                f"{type(sampler).__name__} does. Pass NUTS(model), which also sums out discrete "
                "latents, or use numpyro.infer.MCMC."
            )
        if not isinstance(num_chains, int | np.integer) or num_chains < 1:
            raise ValueError(f"num_chains must be a positive integer; got {num_chains!r}.")
        super().__init__(
            sampler,
            num_warmup=num_warmup,
            num_samples=num_samples,
            num_chains=num_chains,
            thinning=thinning,
            postprocess_fn=postprocess_fn,
            chain_method="sequential",  # which asks for no devices
            progress_bar=progress_bar,
        )
        size = num_chains * (num_samples // thinning)
        self._options: dict[str, Any] = dict(
            options, num_samples=size, progress_bar=self.progress_bar
        )
        FRFlow(_negated, **self._options)  # refuses a bad option now, and not in `run`
        self._flow: FRFlow | None = None

    @property
    def flow(self) -> FRFlow:
        """The fit behind the last run, with its verdict in `flow.diagnostics`."""
        if self._flow is None:
            raise RuntimeError("There is no fit yet. Call run(rng_key, ...) first.")
        return self._flow

    def run(
        self,
        rng_key: Array,
        *args: Any,
        extra_fields: Sequence[str] = (),
        init_params: Any = None,
        **kwargs: Any,
    ) -> None:
        """Fit the model. `init_params` are unconstrained, as in NumPyro, and add starts.

        `extra_fields` may hold "potential_energy", and "~z.name" to drop a site.
        """
        _check_fields(extra_fields)
        has_model, starts = self.sampler.model is not None, self._for_each_chain(init_params)
        flow = self._for_model(starts) if has_model else self._for_potential(starts)
        key = rng_key[0] if _is_batch(rng_key) else rng_key
        stats = (flow.run(key, *args, **kwargs) if has_model else flow.run(key)).sample_stats
        last = _LastState(flow, self.num_chains)
        fields = {"diverging": stats["diverging"].values.ravel()}
        if "potential_energy" in extra_fields:
            known = -stats["lp"].values.ravel() if "lp" in stats else None
            fields["potential_energy"] = self._potentials(last, args, kwargs, known)
        draws = self._kept_draws(last, extra_fields)
        self._flow = flow
        store_run(self, jax.tree.map(self._by_chain, {"z": draws, **fields}), last, args, kwargs)

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        """NumPyro's table, and then the verdict."""
        flow, draws = self.flow, self.get_samples(group_by_chain=True)
        if exclude_deterministic and self.sampler.model is not None and not self.postprocess_fn:
            latents = dict(flow._fitted.signature.sizes)
            draws = {name: own for name, own in draws.items() if name in latents}
        elif not isinstance(draws, Mapping):
            draws = {f"Param:{place}": own for place, own in enumerate(jax.tree.leaves(draws))}
        numpyro.diagnostics.print_summary(draws, prob=prob)
        print(f"Number of divergences: {self.get_extra_fields()['diverging'].sum()}")
        print(verdict_line(flow.diagnostics))

    def warmup(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, since there is no warm-up."""
        raise NotImplementedError(_NO_WARM_UP)

    @property
    def post_warmup_state(self) -> None:
        """None, and it cannot be set."""

    @post_warmup_state.setter
    def post_warmup_state(self, state: Any) -> None:
        if state is not None:
            raise NotImplementedError(_NO_WARM_UP)

    def _for_each_chain(self, init_params: Any) -> list[Any]:
        if init_params is None or self.num_chains == 1:
            return [] if init_params is None else [init_params]
        if any(np.shape(own)[:1] != (self.num_chains,) for own in jax.tree.leaves(init_params)):
            raise ValueError(
                f"Each array of init_params must have a first axis of length {self.num_chains}, "
                "which is num_chains."
            )
        return [take(init_params, chain) for chain in range(self.num_chains)]

    def _for_model(self, starts: list[Any]) -> FRFlow:
        if not all(isinstance(own, Mapping) for own in starts):
            raise ValueError("init_params must be a dict of unconstrained values, by site.")
        strategy = init_strategy_of(self.sampler)
        given = GivenStarts(tuple(starts), None if strategy is init_to_uniform else strategy)
        return FRFlow(self.sampler.model, **self._options)._starting_also_at(given)

    def _for_potential(self, starts: list[Any]) -> FRFlow:
        if not starts:
            raise ValueError("A kernel with a potential_fn needs run(..., init_params=...).")
        log_density = partial(_negated, potential_of(self.sampler))
        given = GivenStarts(tuple(map(named_leaves, starts)), must_be_finite=True)
        flow = FRFlow.from_log_density(log_density, starts[0], **self._options)
        return flow._starting_also_at(given)

    def _kept_draws(self, last: _LastState, extra_fields: Sequence[str]) -> Any:
        """The draws less discrete latents, which NUTS lacks and `Predictive` would hold fixed."""
        dropped = {own.removeprefix(_DROPPED) for own in extra_fields if own.startswith(_DROPPED)}
        if self.postprocess_fn is not None:
            draws = jax.jit(jax.vmap(self.postprocess_fn))(last.unconstrained)
        else:
            draws = last.flow.get_samples()
            dropped.update(last.flow._fitted.signature.discrete)
        if not (dropped and isinstance(draws, Mapping)):
            return draws
        return {name: own for name, own in draws.items() if name not in dropped}

    def _potentials(
        self, last: _LastState, args: tuple, kwargs: dict, known: np.ndarray | None
    ) -> Array:
        """The potential of each draw, in NumPyro's coordinates.

        It maps an angle otherwise, and a fit with an error bound has not computed them.
        """
        layout, model = last.flow._with_data.layout, self.sampler.model
        if known is not None and (layout.discrete or not layout.periodic.any()):
            return known
        of_model = partial(potential_energy, model, args, kwargs)
        return jax.lax.map(of_model if model else potential_of(self.sampler), last.unconstrained)

    def _by_chain(self, draws: Array) -> Array:
        shape = self.num_chains, self.num_samples // self.thinning, *draws.shape[1:]
        return jnp.asarray(np.reshape(draws, shape))


class _LastState:
    """A kernel's state with only `z`, the last unconstrained draw of each chain."""

    def __init__(self, flow: FRFlow, num_chains: int) -> None:
        self.flow, self._num_chains = flow, num_chains

    @cached_property
    def unconstrained(self) -> Any:
        """All the draws, in unconstrained coordinates."""
        fitted, draws = self.flow._with_data, self.flow._samples
        return self.flow.get_samples() if fitted.layout.is_bare else unconstrained(fitted, draws)

    @property
    def z(self) -> Any:
        def last(draws: np.ndarray) -> Array:
            found = np.array([chain[-1] for chain in np.split(draws, self._num_chains)])
            return jnp.asarray(found if self._num_chains > 1 else found[0])

        return jax.tree.map(last, self.unconstrained)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"The last state has only z, and no {name}. {_NO_WARM_UP}")


def _negated(potential_fn: Callable, position: Any) -> Array:
    return -potential_fn(position)


def _is_batch(key: Array) -> bool:
    """Whether there is a key for each chain."""
    is_typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return np.ndim(key) == (1 if is_typed else 2)


def _check_fields(extra_fields: Sequence[str]) -> None:
    if isinstance(extra_fields, str):
        raise TypeError(f"extra_fields must be a tuple of names, such as ({extra_fields!r},).")
    for name in extra_fields:
        if name not in _FIELDS and not name.startswith(_DROPPED):
            raise ValueError(
                f"numpyro_frflow.MCMC cannot give the extra field '{name}': it builds no tree, "
                "and most of its draws come from importance weights and not from trajectories. "
                "Ask for 'diverging' or 'potential_energy', and see mcmc.flow.diagnostics."
            )
