"""FRFlow for PyMC and Bambi: a stand-in for `pm.sample`, and cross-validation."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

try:
    import pymc as pm
except ImportError as error:
    raise ImportError('This needs PyMC: install the extra "numpyro-frflow[pymc]".') from error
from pymc.backends.arviz import (
    coords_and_dims_for_inferencedata,
    dict_to_dataset_drop_incompatible_coords,
    find_constants,
    find_observations,
)

from .errors import refuse_tracers
from .extras.pymc_model import PyMCModel, in_pytensors_precision
from .flow.arrays import in_equal_chains
from .frflow import FRFlow
from .options import BACKENDS, MAX_CHAINS, Options
from .results.inference_data import assemble

__all__ = ["as_sampler", "kfold", "reloo", "sample"]

_OWN_OPTIONS = {own.name for own in dataclasses.fields(Options)} - {"num_samples"}
_OWN_OPTIONS |= {"devices", "shard", "max_seconds", "checkpoint"}
_TUNING = {
    *("tune", "init", "n_init", "jitter_max_retries", "discard_tuned_samples", "target_accept"),
    *("nuts", "nuts_sampler", "nuts_sampler_kwargs", "max_treedepth", "backend", "compile_kwargs"),
    *("cores", "blas_cores", "mp_ctx", "progressbar_theme"),
    *("compute_convergence_checks", "keep_warning_stat"),
    *("step_scale", "scaling", "is_cov", "potential", "Emax", "gamma", "k", "t0"),  # of `pm.NUTS`
    *("adapt_step_size", "step_rand", "early_max_treedepth"),
}
# Each may be given only at this value.
_REFUSED = {"step": None, "trace": None, "callback": None, "return_inferencedata": True}
_DENSITIES = {"log_likelihood": pm.compute_log_likelihood, "log_prior": pm.stats.compute_log_prior}
_IDATA_KWARGS = *_DENSITIES, "coords", "dims", "save_warmup"  # of which there is none to save

_in_block: ContextVar[dict[str, Any] | None] = ContextVar("options", default=None)


def sample(
    draws: int = 1000,
    *,
    chains: int | None = None,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool | str = True,
    quiet: bool = False,
    initvals: Mapping | Sequence[Mapping | None] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    **options: Any,
) -> Any:
    """Fit a PyMC model, and return what `pm.sample` would. The verdict is in `posterior.attrs`.

    After Ctrl-C, or once `max_seconds` have passed, it returns the draws so far.

    Args:
        draws: The draws of each chain.
        chains: The number of chains among which the draws are divided, four by default.
        random_seed: An integer, a list of them or a NumPy generator.
        var_names: The variables to keep. By default, all free ones and deterministics.
        progressbar: Whether to show the fit's progress.
        quiet: The same as `progressbar=False`.
        initvals: Starts, which join the fit's own.
        idata_kwargs: It may hold "log_likelihood", "log_prior", "coords" and "dims".
        model: By default, the one of the enclosing `with` block.
        options: Those of `FRFlow`, such as `correction`. The tuning of `pm.sample` is ignored.
    """
    refuse_tracers(())
    model, shape = pm.modelcontext(model), _checked_shape(chains, draws)
    options, idata_kwargs = _own(options), _checked_idata_kwargs(idata_kwargs or {})
    kept = _kept(model, var_names)
    starts = list(initvals) if isinstance(initvals, Sequence) else [initvals]
    rng, shows = np.random.default_rng(random_seed), bool(progressbar) and not quiet
    with in_pytensors_precision():
        bare = PyMCModel(model, kept, starts, rng)
        options |= bare.labels | {"num_samples": shape[0] * shape[1], "progress_bar": shows}
        flow = FRFlow(bare, **options, var_names=list(bare.names))
        try:
            flow.run(_key(rng))
        except KeyboardInterrupt:  # as in PyMC, it is raised only if there is no draw to return
            if flow._last is None or flow._last.result is None:
                raise

    own = flow._fitted.result
    found = {name: flow._samples[name] for name in bare.names}  # the flow is dropped, so no copy
    stats = {name: values.values.ravel() for name, values in own.sample_stats.data_vars.items()}
    found, stats = in_equal_chains((found, stats), shape[0], shape[0] * shape[1])
    shape = shape[0], len(stats["diverging"]) // shape[0]
    result = _as_pymcs(model, found, stats, shape, idata_kwargs)
    result.posterior.attrs |= own.posterior.attrs
    for group, compute in _DENSITIES.items():
        if wanted := idata_kwargs.get(group):
            names = None if wanted is True else wanted
            compute(result, var_names=names, model=model, progressbar=False)
    result["posterior"] = result.posterior.to_dataset()[kept]  # those needed every free variable
    return result


@contextlib.contextmanager
def as_sampler(**options: Any) -> Iterator[None]:
    """Within this block and on this thread, `pm.sample` is `sample` with these options.

    So Bambi's `fit`, and any other code that calls `pm.sample`, uses FRFlow.
    """
    original, token = pm.sample, _in_block.set(_own(options))

    @functools.wraps(original)
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if (own := _in_block.get()) is None:
            return original(*args, **kwargs)
        return sample(*args, **own | kwargs)

    pm.sample = stand_in
    try:
        yield
    finally:
        _in_block.reset(token)
        if pm.sample is stand_in:  # or another thread's block is still open
            pm.sample = original


def kfold(
    model: Any,
    folds: int = 10,
    groups: Any = None,
    var_name: str | None = None,
    random_seed: Any = None,
    **options: Any,
) -> Any:
    """Fit a PyMC or a Bambi model, and cross-validate it by a warm refit for each fold.

    Args:
        model: The model, which need not have been fitted.
        folds: The number of folds, which is lowered to that of the groups or points.
        groups: A label for each point. Whole groups are then left out, and each is scored jointly,
            with its own effects integrated out.
        var_name: The observed variable, if there are several.
        random_seed: It divides the points or groups among the folds. Give all models the same one.
        options: `progressbar`, and those of `FRFlow`.

    Returns:
        What `az.compare` takes, with a value for each point, or for each group in sorted order.
    """
    rng = np.random.default_rng(random_seed)
    key = _key(rng)  # first, so that the folds do not depend on the model
    with in_pytensors_precision():
        return _scored_fit(model, var_name, rng, **options).kfold(key, folds, groups)


def reloo(
    model: Any,
    var_name: str | None = None,
    max_refits: int = 100,
    random_seed: Any = None,
    **options: Any,
) -> Any:
    """Fit a PyMC or a Bambi model, and return LOO with a refit for each point of high Pareto k.

    If that takes over `max_refits`, it raises `ValueError` before the first. The other arguments
    are as in `kfold`.
    """
    with in_pytensors_precision():
        flow = _scored_fit(model, var_name, np.random.default_rng(random_seed), **options)
        return flow.reloo(max_refits=max_refits)


def _scored_fit(
    model: Any,
    var_name: str | None,
    rng: np.random.Generator,
    progressbar: bool = True,
    **options: Any,
) -> FRFlow:
    """A fit whose result has the log likelihood of that variable."""
    refuse_tracers(())
    model, options = _in_pymc(model), _own(options)
    observed = [own.name for own in model.observed_RVs]
    names = [*observed, *(own.name for own in model.potentials)]
    chosen = (observed or names) if var_name is None else [var_name]
    if len(chosen) != 1 or chosen[0] not in names:
        raise ValueError(f"var_name must name the data to leave out, of {names}; got {var_name!r}.")
    bare = PyMCModel(model, (), [None], rng, scored=chosen[0])
    options |= bare.labels | {"var_names": list(bare.names), "progress_bar": bool(progressbar)}
    flow = FRFlow(bare, **options)
    if not hasattr(flow.run(_key(rng)), "log_likelihood"):
        flow.add_log_likelihood()
    return flow


def _in_pymc(model: Any) -> pm.Model:
    """The model itself, or the one that Bambi builds."""
    if isinstance(model, pm.Model | None):
        return pm.modelcontext(model)
    if not hasattr(model, "built"):
        raise TypeError(f"model must be a PyMC or a Bambi model; got {type(model).__name__}.")
    if not model.built:
        model.build()
    return model.backend.model


def _key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(1 << 32, size=2, dtype=np.uint32)


def _as_pymcs(
    model: pm.Model,
    draws: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    shape: tuple[int, int],
    idata_kwargs: Mapping[str, Any],
) -> Any:
    """The ArviZ result, with PyMC's labels and data, and with the draws in that `shape`."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    coords, dims = coords | idata_kwargs.get("coords", {}), dims | idata_kwargs.get("dims", {})
    dataset = functools.partial(dict_to_dataset_drop_incompatible_coords, coords=coords)

    def by_chain(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: own.reshape(shape + own.shape[1:]) for name, own in arrays.items()}

    return assemble(
        {
            "posterior": dataset(by_chain(draws), dims=dims, sample_dims=["chain", "draw"]),
            "sample_stats": dataset(by_chain(stats), dims={}, sample_dims=["chain", "draw"]),
            "observed_data": dataset(find_observations(model), dims=dims, sample_dims=[]),
            "constant_data": dataset(find_constants(model), dims=dims, sample_dims=[]),
        }
    )


def _own(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are FRFlow's. Raises for one that is neither that nor mere tuning."""
    for name, value in options.items():
        if name in _REFUSED and value is not _REFUSED[name]:
            raise ValueError(
                f"{name}= cannot be honoured: FRFlow takes none of PyMC's steps, and makes no "
                "trace. Leave it out, or use pm.sample."
            )
        if name not in _OWN_OPTIONS | _TUNING | _REFUSED.keys():
            raise TypeError(
                f"{name}= is no argument of pm.sample, and none of {sorted(_OWN_OPTIONS)}."
            )
    own = {name: value for name, value in options.items() if name in _OWN_OPTIONS}
    if own.get("backend") not in BACKENDS:  # one of PyMC's, such as "numba"
        own.pop("backend", None)
    return own


def _checked_shape(chains: int | None, draws: int) -> tuple[int, int]:
    chains = MAX_CHAINS if chains is None else chains
    for name, value in ("chains", chains), ("draws", draws):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(chains), int(draws)


def _checked_idata_kwargs(given: Mapping[str, Any]) -> Mapping[str, Any]:
    for name in given.keys() - _IDATA_KWARGS:
        if given[name]:
            raise ValueError(f"idata_kwargs may hold {list(_IDATA_KWARGS)}; got {name!r}.")
    return given


def _kept(model: pm.Model, var_names: Sequence[str] | None) -> list[str]:
    """The names of the variables of the result, in the model's order."""
    names = [own.name for own in model.unobserved_RVs]
    if var_names is None:
        return names
    wanted = {var_names} if isinstance(var_names, str) else set(var_names)
    if unknown := wanted - set(names):
        raise ValueError(f"var_names holds {sorted(unknown)}. Choose from {names}.")
    if not wanted:
        raise ValueError(f"var_names is empty. Choose from {names}.")
    return [name for name in names if name in wanted]
