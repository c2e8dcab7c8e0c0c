"""A stand-in for NumPyro's `MCMC`. ArviZ knows it by its base class, its name and its module."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer import HMC, init_to_uniform
from numpyro.infer.util import ParamInfo, constrain_fn, potential_energy

from ..compile.numpyro_internals import (
    init_strategy_of,
    potential_of,
    set_postprocessing,
    store_run,
)
from ..errors import NoLatents
from ..flow.arrays import Array, in_equal_chains, take
from ..frflow import FRFlow
from ..model.data import Arguments
from ..model.starts import GivenStarts
from ..results.predictive import deterministic_sites
from ..results.report import verdict_line
from .log_density import named_leaves
from .mcmc_state import State

_FIELDS = "z", "diverging", "potential_energy"  # which the draws have on every route
_UNCONSTRAINED, _DROPPED = "z.", "~z."  # before the name of a site


class MCMC(numpyro.infer.MCMC):
    """`numpyro.infer.MCMC`, with its draws from `FRFlow`.

    Args:
        sampler: A `NUTS` or `HMC` kernel, with a model or a `potential_fn`. Its `init_strategy`
            adds starts, and its tuning is ignored.
        num_warmup: The draws of each chain that `warmup` collects, if it is asked to.
        num_samples: The draws of each chain, before thinning.
        num_chains: The number of chains among which the draws are divided.
        thinning: Each chain has `num_samples // thinning` draws.
        postprocess_fn: A function of one unconstrained draw, whose result is kept in its place.
        progress_bar: Whether to show the fit's progress.
        options: Those of `FRFlow`, such as `correction`, `max_seconds` and `checkpoint`.

    `chain_method`, `progress_rate` and `jit_model_args` are ignored.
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
        FRFlow(_negated, **options)  # refuses a bad option now, and not in `run`
        self._options = options
        self._flow: FRFlow | None = None

    @property
    def flow(self) -> FRFlow:
        """The fit behind the last run, with its verdict in `flow.diagnostics`."""
        if self._flow is None:
            raise RuntimeError(
                "There is no fit yet. Call run(rng_key, ...) on a model with a latent."
            )
        return self._flow

    def warmup(
        self,
        rng_key: Array,
        *args: Any,
        extra_fields: Sequence[str] = (),
        collect_warmup: bool = False,
        init_params: Any = None,
        **kwargs: Any,
    ) -> None:
        """Fit the model, and keep that fit in `post_warmup_state` for each later `run`.

        With `collect_warmup` it holds `num_warmup` draws of each chain, which are the posterior's.
        """
        length = max(self.num_warmup, self.thinning) if collect_warmup else self.num_samples
        self._run(rng_key, (args, kwargs), extra_fields, init_params, length, None)
        state = self.last_state
        self.post_warmup_state = state if collect_warmup else state.with_unused_draws()

    def run(
        self,
        rng_key: Array,
        *args: Any,
        extra_fields: Sequence[str] = (),
        init_params: Any = None,
        **kwargs: Any,
    ) -> None:
        """Fit the model, from the fit in `post_warmup_state` if there is one.

        `init_params` are unconstrained, as in NumPyro, and add starts. `extra_fields` may hold
        "potential_energy", "z.name" for a site's unconstrained draws, and "~z.name" to drop a site.
        """
        state = self.post_warmup_state
        if state is not None and not isinstance(state, State):  # of NumPyro's own chains
            init_params, state = state.z, None
        self._run(rng_key, (args, kwargs), extra_fields, init_params, self.num_samples, state)

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        """NumPyro's table, and then the verdict."""
        draws = self.get_samples(group_by_chain=True)
        if (flow := self._flow) is None:
            print("The model has no latent site.")
            return
        if exclude_deterministic and self.sampler.model is not None and not self.postprocess_fn:
            latents = dict(flow._fitted.signature.sizes)
            draws = {name: own for name, own in draws.items() if name in latents}
        elif not isinstance(draws, Mapping):
            draws = {f"Param:{place}": own for place, own in enumerate(jax.tree.leaves(draws))}
        numpyro.diagnostics.print_summary(draws, prob=prob)
        print(f"Number of divergences: {self.get_extra_fields()['diverging'].sum()}")
        print(verdict_line(flow.diagnostics))

    def _run(
        self,
        rng_key: Array,
        data: Arguments,
        extra_fields: Sequence[str],
        init_params: Any,
        length: int,
        earlier: State | None,
    ) -> None:
        """Fit, and store `length` draws of each chain, before thinning."""
        _check_fields(extra_fields)
        key, model = rng_key[0] if _is_batch(rng_key) else rng_key, self.sampler.model
        size = self.num_chains * (length // self.thinning)
        starts = self._for_each_chain(init_params) or (earlier.starts if earlier else [])
        options = self._options | {"num_samples": size, "progress_bar": self.progress_bar}
        flow = (self._for_model if model else self._for_potential)(starts, options)
        try:
            flow = _fitted(flow, key, data if model else ((), {}), earlier)
        except NoLatents:
            fields = _without_latents(model, data, extra_fields, size)
            self._store(State(None, key, starts, self.num_chains), fields, data)
            return
        except KeyboardInterrupt:
            if flow._last is not None and flow._last.samples is not None:
                self._store_fit(State(flow, key, starts, self.num_chains), data, extra_fields, size)
            raise
        self._store_fit(State(flow, key, starts, self.num_chains), data, extra_fields, size)

    def _store_fit(
        self, state: State, data: Arguments, extra_fields: Sequence[str], size: int
    ) -> None:
        """Store `size` draws of the state's fit, or as many as a stopped one has for each chain."""
        assert state.flow is not None
        fields = self._fields(state.flow, state, data, extra_fields)
        self._store(state, in_equal_chains(fields, self.num_chains, size), data)

    def _store(self, state: State, fields: dict[str, Any], data: Arguments) -> None:
        model = self.sampler.model
        if model:
            set_postprocessing(self.sampler, partial(_constrainer, model))

        # All views of one buffer, which the fit takes for its own draws where their types agree.
        flat = jax.device_put(fields)
        by_chain = jax.tree.map(partial(_by_chain, self.num_chains), flat)
        if state.flow is not None and model and self.postprocess_fn is None:
            state.flow._last = state.flow._fitted.sharing(flat["z"])
        self._flow = state.flow
        store_run(self, by_chain, flat, state, *data)

    def _fields(
        self, flow: FRFlow, state: State, data: Arguments, extra_fields: Sequence[str]
    ) -> dict[str, Any]:
        """The draws under "z", and each extra field."""
        stats = flow._fitted.stats or {}
        fields = {"z": self._kept_draws(flow, state, extra_fields), "diverging": stats["diverging"]}
        if "potential_energy" in extra_fields:
            known = -stats["lp"] if "lp" in stats else None
            fields["potential_energy"] = self._potentials(flow, state, data, known)
        for field in (own for own in extra_fields if own.startswith(_UNCONSTRAINED)):
            sites = state.unconstrained if isinstance(state.unconstrained, Mapping) else {}
            if (name := field.removeprefix(_UNCONSTRAINED)) not in sites:
                raise ValueError(
                    f"extra_fields holds '{field}', and the latents are {list(sites)}."
                )
            fields[field] = sites[name]
        return fields

    def _for_each_chain(self, init_params: Any) -> list[Any]:
        init_params = init_params.z if isinstance(init_params, ParamInfo) else init_params
        if init_params is None or self.num_chains == 1:
            return [] if init_params is None else [init_params]
        if any(np.shape(own)[:1] != (self.num_chains,) for own in jax.tree.leaves(init_params)):
            raise ValueError(
                f"Each array of init_params must have a first axis of length {self.num_chains}, "
                "which is num_chains."
            )
        return [take(init_params, chain) for chain in range(self.num_chains)]

    def _for_model(self, starts: list[Any], options: dict[str, Any]) -> FRFlow:
        if not all(isinstance(own, Mapping) for own in starts):
            raise ValueError("init_params must be a dict of unconstrained values, by site.")
        strategy = init_strategy_of(self.sampler)
        given = GivenStarts(tuple(starts), None if strategy is init_to_uniform else strategy)
        return FRFlow(self.sampler.model, **options)._starting_also_at(given)

    def _for_potential(self, starts: list[Any], options: dict[str, Any]) -> FRFlow:
        if not starts:
            raise ValueError("A kernel with a potential_fn needs run(..., init_params=...).")
        log_density = partial(_negated, potential_of(self.sampler))
        given = GivenStarts(tuple(map(named_leaves, starts)), must_be_finite=True)
        flow = FRFlow.from_log_density(log_density, starts[0], **options)
        return flow._starting_also_at(given)

    def _kept_draws(self, flow: FRFlow, state: State, extra_fields: Sequence[str]) -> Any:
        """The draws less discrete latents, which NUTS lacks and `Predictive` would hold fixed."""
        fitted, options, dropped = flow._with_data, flow._settings.options, _dropped(extra_fields)
        if self.postprocess_fn is not None:
            draws = jax.jit(jax.vmap(self.postprocess_fn))(state.unconstrained)
        elif fitted.layout.is_bare:
            draws = state.unconstrained
        else:
            wanted = [n for n in fitted.layout.trees if n not in dropped and not options.var_names]
            trees = deterministic_sites(fitted, flow._samples, wanted)
            draws = options.shown(flow._samples) | trees
            dropped.update(fitted.layout.discrete)
        if not (dropped and isinstance(draws, Mapping)):
            return draws
        return {name: own for name, own in draws.items() if name not in dropped}

    def _potentials(
        self, flow: FRFlow, state: State, data: Arguments, known: np.ndarray | None
    ) -> Array:
        """The potential of each draw, in NumPyro's coordinates.

        It maps an angle otherwise, and a fit with an error bound has not computed them.
        """
        layout, model = flow._with_data.layout, self.sampler.model
        if known is not None and (layout.discrete or not layout.periodic.any()):
            return known
        of_model = partial(potential_energy, model, *data)
        return jax.lax.map(of_model if model else potential_of(self.sampler), state.unconstrained)


def _fitted(flow: FRFlow, key: Array, data: Arguments, earlier: State | None) -> FRFlow:
    """A flow with draws for that key: `flow` after a fit, or the one of a warm-up.

    On the data of the `earlier` state, its fit and its chains go on to new draws.
    """
    if earlier is None or earlier.flow is None:
        flow._begin(key, data, None)
    elif earlier.gives_its_draws(key, data, flow._settings.options):
        return earlier.flow
    elif (last := earlier.flow._fitted).state is not None and earlier.flow._with_data.is_of(data):
        settings = flow._for_call(flow._settings.options.num_samples)
        flow._go_on(key, data, last._replace(state=last.state.without_draws()), settings)
    else:
        flow._begin(key, data, last._replace(state=None))
    return flow


def _without_latents(
    model: Callable, data: Arguments, extra_fields: Sequence[str], size: int
) -> dict[str, Any]:
    """The fields of a model in which nothing varies."""
    fields = {"z": _constrainer(model, *data[0], **data[1])({}), "diverging": False}
    fields["z"] = {n: own for n, own in fields["z"].items() if n not in _dropped(extra_fields)}
    if "potential_energy" in extra_fields:
        fields["potential_energy"] = potential_energy(model, *data, {})
    return jax.tree.map(lambda own: np.broadcast_to(own, (size, *np.shape(own))), fields)


def _constrainer(model: Callable, /, *args: Any, **kwargs: Any) -> Callable:
    """The map from one unconstrained draw to its sites. A discrete latent follows its prior."""

    def constrain(z: dict[str, Array]) -> dict[str, Any]:
        return constrain_fn(handlers.seed(model, 0), args, kwargs, z, return_deterministic=True)

    return constrain


def _by_chain(num_chains: int, draws: jax.Array) -> jax.Array:
    """The draws with a first axis for the chains. JAX's own reshape would copy them."""
    return jax.device_put(
        np.asarray(draws).reshape(num_chains, len(draws) // num_chains, *draws.shape[1:])
    )


def _dropped(extra_fields: Sequence[str]) -> set[str]:
    return {own.removeprefix(_DROPPED) for own in extra_fields if own.startswith(_DROPPED)}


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
        if name not in _FIELDS and not name.startswith((_UNCONSTRAINED, _DROPPED)):
            raise ValueError(
                f"numpyro_frflow.MCMC cannot give the extra field '{name}': it builds no tree, "
                "and most of its draws come from importance weights and not from trajectories. "
                "Ask for 'diverging', 'potential_energy' or 'z.name'. See mcmc.flow.diagnostics."
            )
