"""The public class. It checks its options, calls the pipeline and remembers the last fit."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from . import inference
from .attempts import harm_to, soundly, with_all_digits
from .compile.backend import Backend
from .compile.devices import Placement
from .errors import refuse_tracers
from .extras import attach, prior_check, saving, stepwise
from .extras import checkpoint as checkpoints
from .extras.cross_validation.folds import kfold, reloo
from .extras.cross_validation.refits import Posterior, Whole
from .extras.log_density import LogDensity
from .extras.many.run import infer_many
from .extras.params.learning import learn_params
from .extras.stepwise import FRFlowState
from .flow.approximation import Approximation
from .flow.arrays import Array, count_rows
from .flow.quadrature import Quadrature
from .interrupts import remembering_interrupts
from .model.bare import BareModel
from .model.data import Arguments
from .model.params import checked, with_params
from .model.starts import GivenStarts
from .options import Options, sample_shape
from .results import (
    comparison,
    files,
    inference_data,
    log_likelihood,
    plots,
    predictive,
    prior,
    report,
)
from .results.archive import PathLike
from .results.guide import Guide
from .results.labels import Labels
from .results.last_fit import FittedModel, LastFit
from .results.predictions.draws import predict
from .results.progress import tell
from .running import Keeper
from .settings import Settings
from .verdict.diagnostics import Diagnostics

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable)


def _needs_a_model(method: Method) -> Method:
    @functools.wraps(method)
    def checked_method(flow: FRFlow, /, *args: Any, **kwargs: Any) -> Any:
        if isinstance(flow.model, BareModel) and flow.model.scored is None:
            raise TypeError(
                f"{method.__name__} needs a NumPyro model, and this is a fit of a bare log "
                "density, which has no priors and no observations. Work from get_samples()."
            )
        return method(flow, *args, **kwargs)

    return cast(Method, checked_method)


def _with_all_digits(method: Method) -> Method:
    """The method, with the model traced in float64 if the fit or these arguments need that."""

    @functools.wraps(method)
    def widened_method(flow: FRFlow, /, *args: Any, **kwargs: Any) -> Any:
        of_the_fit = None if flow._last is None else flow._last.why_widened
        reason = of_the_fit or harm_to(lambda *_: None, (args, kwargs))
        return with_all_digits(lambda: method(flow, *args, **kwargs), reason)

    return cast(Method, widened_method)


class FRFlow:
    """Fit a Gaussian mixture to the posterior of a NumPyro model by Fisher-Rao flow.

    Args:
        model: A NumPyro model.
        num_components: The size of the mixture, or "auto" to grow it while that pays.
        estimator: "stein" never differentiates the model, "gradient" uses its gradient and
            "hessian" its Hessian too. "auto" chooses by stage and dimension.
        quadrature: "auto", `GaussHermite(points)`, `Stroud()` or `Antithetic(num_nodes)`.
        transform: None, "planar", "radial", "triangular", an object such as `Planar(layers=5)`,
            or a list of these. "auto" adds a triangular map where it helps, unless
            `num_components` is fixed.
        covariance: "full", "low_rank", "diagonal", "sparse", or "auto" to choose by the model.
            "sparse" is for hierarchical models: a mixture over a few hyperparameters, such as
            scales, and given those a Gaussian with a sparse precision over all the rest.
        correction: "auto" resamples, and runs Markov chains if that is not enough. "hmc" gives
            them fewer gradients, which bounds the wait. "importance" only resamples. None
            returns plain draws from the fitted density.
        num_samples: The number of draws, over all chains.
        init_strategy: One of NumPyro's. By default starts come from the prior and from a box.
        max_steps: A bound on the flow steps of a whole fit.
        progress_bar: Whether to show the stage, and how the flow or the chains are doing.
        coords: Labels for each dimension, as in ArviZ.
        dims: Dimensions for each site, as in ArviZ. By default they are named after plates.
        devices: JAX devices to spread the work over, which may belong to several processes.
        shard: What to spread over `devices`: the "nodes" of a batch or the "rows" of the data.
        hubs: The sites to take as hyperparameters, in place of those found. It implies "sparse".
        on_error: What `run_many` does about a data set that cannot be fitted: "raise", or "flag"
            it in the diagnostics and go on with the others.
        params: What becomes of the model's `param` sites. "fit" optimises them, as `SVI` does, and
            a dict fixes their values. By default they keep their initial values, with a warning.
        backend: What computes the model. "auto" takes "vector", which holds one point in each SIMD
            lane of a CPU, wherever that serves, and otherwise "xla".
        var_names: The latent and deterministic sites that the result is to hold. By default, all.
        max_seconds: The time after which `run`, `refit` or `resume` returns its draws so far.
            Compiling cannot be cut short.
        checkpoint: A file to which they save the fit about once a minute, and at its end. If it
            is there already, `run` and `refit` go on from it.
    """

    def __init__(
        self,
        model: Callable,
        *,
        num_components: int | str = "auto",
        estimator: str = "auto",
        quadrature: Quadrature | str = "auto",
        transform: Any = "auto",
        covariance: str = "auto",
        correction: str | None = "auto",
        num_samples: int = 4000,
        init_strategy: Callable | None = None,
        max_steps: int = 5000,
        progress_bar: bool = True,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        devices: Sequence[Any] | None = None,
        shard: str = "nodes",
        hubs: Sequence[str] | None = None,
        on_error: str = "raise",
        params: Mapping[str, Any] | str | None = None,
        backend: str = "auto",
        var_names: Sequence[str] | None = None,
        max_seconds: float | None = None,
        checkpoint: PathLike | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a NumPyro model function; got {type(model).__name__}.")
        if init_strategy is not None and not callable(init_strategy):
            raise ValueError(
                "init_strategy must be one of NumPyro's, such as numpyro.infer.init_to_median; "
                f"got {init_strategy!r}."
            )
        for name, value in (("coords", coords), ("dims", dims)):
            if not isinstance(value, Mapping | None):
                raise ValueError(f"{name} must be a dict, as in ArviZ; got {value!r}.")
        if on_error not in ("raise", "flag"):
            raise ValueError(f'on_error must be "raise" or "flag"; got {on_error!r}.')
        is_fit = isinstance(params, str) and params == "fit"
        if not (is_fit or isinstance(params, Mapping | None)):
            raise ValueError(f'params must be "fit" or a dict of values; got {params!r}.')
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise ValueError(f'checkpoint must be a path, such as "fit.npz"; got {checkpoint!r}.')
        self.model = model
        options = Options(
            num_components,
            estimator,
            quadrature,
            transform,
            covariance,
            correction,
            num_samples,
            max_steps,
            hubs,
            backend,
            var_names,
        )
        placement, labels = Placement.of(devices, shard), (dict(coords or {}), dict(dims or {}))
        values = params if isinstance(params, str) else checked(params or {})
        starts = model.starts if isinstance(model, BareModel) else GivenStarts()
        wanted = Backend.asked_for(backend)
        self._settings = Settings(
            options,
            placement,
            init_strategy,
            progress_bar,
            *labels,
            on_error,
            values,
            starts,
            wanted,
            _checked_seconds(max_seconds),
            checkpoint,
        )
        self._last: LastFit | None = None

    @classmethod
    def from_log_density(cls, log_density: Callable, position: Any, **options: Any) -> FRFlow:
        """Fit a JAX log density over a pytree, as BlackJAX takes it, in place of a model.

        Args:
            log_density: A scalar function of a position, and of all that follows the key in `run`.
            position: A pytree of real arrays at which it is finite. It is one of the starts.
            options: Those of `FRFlow`. A site is named by its path, such as "layer.bias".

        Returns:
            A flow whose `get_samples()` has the structure of `position`. It has no log likelihood,
            and the methods that need a model raise `TypeError`.
        """
        return cls(LogDensity(log_density, position), **options)

    def run(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Fit the model and return ArviZ's `InferenceData` (a `DataTree` on ArviZ 1).

        Everything after the key goes to the model. A fit that cannot be trusted emits one
        `FRFlowWarning`, and still returns its draws. After Ctrl-C this flow holds the draws so far.
        """
        return self._begin(key, (args, kwargs), None)

    def refit(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """As `run`, but starting from the last fit.

        It searches for modes if new starts find one.
        """
        return self._begin(key, (args, kwargs), self._fitted._replace(state=None))

    def resume(
        self, key: Array, num_samples: int | None = None, *, max_seconds: float | None = None
    ) -> Any:
        """Go on from where the last fit ended or was stopped, and return the result with all draws.

        Args:
            key: Any key, even that of the fit.
            num_samples: The draws in all. By default a fit that was stopped goes on to those that
                it was to have, and one that had ended to twice as many.
            max_seconds: A limit for this call in place of the flow's own. It may be infinite.
        """
        last, fitted = self._fitted, self._with_data
        with remembering_interrupts():
            with_all_digits(fitted.check_unchanged, last.why_widened)
        size = (last.goal or 2 * last.num_draws) if num_samples is None else num_samples
        settings = self._for_call(size, _checked_seconds(max_seconds))
        if size < last.num_draws:
            raise ValueError(
                f"num_samples counts all draws, and the fit has {last.num_draws:,} already; "
                f"got {size:,}."
            )
        return self._go_on(key, fitted.binding.data, last, settings)

    def run_many(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Fit each of many data sets, which lie along the first axis of every array.

        The result has a dimension `dataset`, and a group `diagnostics` with a verdict for each.
        """
        data = args, kwargs
        return soundly(
            lambda settings: infer_many(self.model, settings, key, data),
            self._settings,
            self.model,
            data,
        )

    def init(self, key: Array, /, *args: Any, **kwargs: Any) -> FRFlowState:
        """The state before the first `update`: narrow components at random starts."""
        return stepwise.init(self.model, self._settings, key, (args, kwargs))

    def update(self, state: FRFlowState, /, *args: Any, **kwargs: Any) -> tuple[FRFlowState, Array]:
        """One flow step: the next state and the loss, the negative ELBO. It can be jitted."""
        return stepwise.update(self.model, self._settings, state, (args, kwargs))

    @property
    def approximation(self) -> Approximation:
        """The fitted density. If the first run was interrupted, its last good one."""
        return self._fitted.approximation

    @property
    def diagnostics(self) -> Diagnostics:
        """The verdict on the last fit, with its figures and its history."""
        return _needs_run(self._fitted.diagnostics, "diagnostics")

    @property
    def params(self) -> dict[str, Any]:
        """The values that the last fit gave to `param` sites, as `Predictive` takes them."""
        params = self._fitted.whole_params(self._fitted_model)
        return {name: jax.tree.map(jnp.asarray, own) for name, own in params.items()}

    @property
    @_needs_a_model
    def guide(self) -> Callable:
        """A guide for `Predictive(model, guide=flow.guide, ...)`, and for `Trace_ELBO`.

        It is the fitted density without correction. For corrected draws, pass `get_samples()`
        to `Predictive` instead.
        """
        last = self._fitted
        return Guide(
            self._fitted_model, last.approximation, last.signature, last.model, last.samples
        )

    def get_samples(self, group_by_chain: bool = False) -> Any:
        """A copy of the draws of each latent and deterministic site, as in `MCMC.get_samples`.

        It is a dict, or for a log density a pytree like its position.
        """
        samples = self._samples_by_chain if group_by_chain else self._samples
        if isinstance(self.model, LogDensity):
            return jax.tree.map(np.copy, self.model.as_tree(samples))
        return {name: own.copy() for name, own in self._settings.options.shown(samples).items()}

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        """As in `MCMC.print_summary`, followed by the fit's stages and the verdict."""
        samples, last = self._samples_by_chain, self._fitted
        if self._settings.options.var_names:
            samples = self._settings.options.shown(samples)
        elif exclude_deterministic:
            samples = {name: samples[name] for name in last.signature.sampled}
        labels = self._labels if self._settings.coords else None
        print(report.table_of_sites(samples, labels, prob))
        found = self.diagnostics
        if found.stages:
            print(report.table_of_stages(found.stages))
        print(report.verdict_line(found))

    @_needs_a_model
    @_with_all_digits
    def add_posterior_predictive(self, key: Array) -> Any:
        """Add replicated data to the last result, as `posterior_predictive`, and return it."""
        fitted = self._with_data
        if not fitted.layout.observed:
            raise ValueError("The model has no observed site, so there is nothing to replicate.")
        replicas = predictive.replicate(fitted, self._samples, key)
        return self._add("posterior_predictive", replicas)

    @_needs_a_model
    @_with_all_digits
    def add_predictions(
        self, key: Array, /, *args: Any, new_coords: Mapping[str, Any] | None = None, **kwargs: Any
    ) -> Any:
        """Add `predictions` for new arguments to the last result, and return it.

        `new_coords` labels the new rows and groups, by dimension. All else after the key goes to
        the model, and to `predictions_constant_data`. The group holds the observed and the
        deterministic sites, and any latent that is new, has new groups or belongs to new rows.
        """
        if not isinstance(new_coords, Mapping | None):
            raise ValueError(f"new_coords must be a dict, as coords is; got {new_coords!r}.")
        labels = self._settings.coords, self._settings.dims, new_coords or {}
        found = predict(self._with_data, self._samples, (args, kwargs), key, *labels)
        result = self._add("predictions", found.draws, found.labels)
        inference_data.add_group(result, "predictions_constant_data", found.inputs)
        return result

    @_needs_a_model
    @_with_all_digits
    def sample_prior(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """An ArviZ result with `prior` and `prior_predictive`, which needs no fit and keeps none.

        Everything after the key goes to the model. Raises `ValueError` for an improper prior.
        """
        settings = self._settings
        learnt = {} if self._last is None else self._last.params
        model = with_params(
            self.model, learnt if settings.params == "fit" else settings.fixed_params
        )
        return prior_check.sample_prior(model, settings, key, (args, kwargs))

    @_needs_a_model
    @_with_all_digits
    def add_prior(self, key: Array) -> Any:
        """Add `prior` and `prior_predictive` to the last result, and return it.

        Raises `ValueError` for a site with an improper prior.
        """
        fitted = self._with_data
        fitted.check_data()
        latents, data = prior.draw(fitted.binding, fitted.layout, self._settings.options, key)
        self._add("prior", latents)
        return self._add("prior_predictive", data)

    @_needs_a_model
    @_with_all_digits
    def add_log_prior(self) -> Any:
        """Add `log_prior` to the last result, for ArviZ's prior sensitivity, and return it."""
        densities = prior.log_density(self._with_data, self._samples)
        return self._add("log_prior", densities, pointwise=True)

    @_needs_a_model
    @_with_all_digits
    def add_log_likelihood(self, num_draws: int | None = None) -> Any:
        """Add `log_likelihood` to the last result, at `num_draws` evenly spaced draws.

        By default it takes as many as 100 million values allow. It returns the result with every
        group at just those draws, which is what ArviZ's LOO assumes.
        """
        last, fitted = self._fitted, self._with_data
        samples, shape = self._samples, sample_shape(last.num_draws)
        return log_likelihood.add_to(
            last.result, fitted, samples, self._settings.labels(fitted), shape, num_draws
        )

    @_needs_a_model
    @_with_all_digits
    def reloo(self, var_name: str | None = None, max_refits: int = 100) -> Any:
        """ArviZ's pointwise LOO result, with a refit for each point whose Pareto k is too high.

        Such a point gets its exact value and a k of 0. The last fit stays as it is.

        Args:
            var_name: The observed site, if there are several.
            max_refits: If more would be needed, this raises `ValueError` before the first.
        """
        return reloo(self._whole, self._fitted.result, var_name, max_refits)

    @_needs_a_model
    @_with_all_digits
    def kfold(
        self, key: Array, folds: int = 10, groups: Any = None, var_name: str | None = None
    ) -> Any:
        """Cross-validate by a warm refit for each fold. The last fit stays as it is.

        Args:
            key: It divides the points or groups among the folds. Give all models the same one.
            folds: The number of folds, which is lowered to that of the groups or points.
            groups: A label for each point. Whole groups are then left out, and each is scored
                jointly, with its own effects integrated out.
            var_name: The observed site, if there are several.

        Returns:
            What `az.compare` takes, with a value for each point, or for each group in sorted order.
        """
        whole, result = self._whole, self._fitted.result
        return kfold(whole, result, key, folds, groups, var_name)

    @_needs_a_model
    def nuts_warm_start(
        self, num_chains: int = 1, **nuts_options: Any
    ) -> tuple[Any, dict[str, Array]]:
        """A `NUTS` kernel with the posterior's covariance as its metric, and its `init_params`."""
        metric, points = predictive.warm_start(self._with_data, self._samples, num_chains)
        return numpyro.infer.NUTS(self._fitted_model, **(metric | nuts_options)), points

    def compare(self, reference: Any) -> Any:
        """A pandas table of how far the draws are from a reference, with a row for each site.

        Args:
            reference: An `MCMC` that has run, a dict of draws or an ArviZ result. Sites that it
                lacks are left out.

        Returns:
            The columns "mean", "sd", "2.5%" and "97.5%" hold this fit's value less the reference's,
            in the reference's sds, for the site's scalar where that gap is widest. After each comes
            its Monte Carlo standard error, as in "mean_mcse". "worst" names the scalar whose gap is
            the most standard errors, and "within_mcse" says whether chance explains it.
        """
        return comparison.compare(self._samples_by_chain, reference, self._labels)

    def plot_diagnostics(self) -> Any:
        """A Matplotlib figure of the negative ELBO, the components and the importance weights."""
        return plots.plot_diagnostics(self.diagnostics, self.approximation)

    @_with_all_digits
    def plot_density(self, x: str, y: str, reference: Any = None, ax: Any = None) -> Any:
        """Draw the fitted density and its components over two scalars, such as "beta[0]".

        A scalar is named as `az.summary` prints it, or by position. `reference` holds draws to
        show on top, in any form that `compare` takes. Returns the axes.
        """
        fitted = self._with_data
        labels = self._settings.labels(fitted)
        return plots.plot_density(self.approximation, fitted, labels, (x, y), reference, ax)

    def save(self, path: PathLike) -> None:
        """Write the fit and its draws, but not the data, to a versioned `.npz` without pickle."""
        files.save(path, saving.as_saved(self._fitted, self.model, self._settings))

    @classmethod
    def load(cls, path: PathLike, model: Callable, position: Any = None) -> FRFlow:
        """Read what `save` wrote. Raises `ValueError` for a damaged file or another model.

        With a `position`, `model` is a log density, as in `from_log_density`.
        """
        model = model if position is None else LogDensity(model, position)
        saved = files.load(path)
        if saved.arguments is not None:
            try:
                saved.signature.check_model(with_params(model, saved.params), saved.arguments)
            except ValueError as error:
                raise ValueError(f"Cannot load {path}. {error}") from error
        params = "fit" if saved.learns_params else saved.params
        flow = cls(model, **vars(saved.options), **saved.display, params=params)
        flow._last = saving.as_fit(saved)
        return flow

    def attach_data(self, *args: Any, **kwargs: Any) -> Any:
        """Give a loaded fit its data again, and return its result at the saved draws.

        The arguments are those that `run` passed to the model. Nothing is refitted, and every other
        method then works. Raises `ValueError` for other data, as far as the file can tell.
        """
        _needs_run(self._fitted.samples, "draws")
        return self._attach(self._fitted, (args, kwargs))

    def __repr__(self) -> str:
        name = getattr(self.model, "__name__", type(self.model).__name__)
        if self._last is None or self._last.diagnostics is None:
            return f"FRFlow({name}, {'not fitted' if self._last is None else 'interrupted'})"
        found = self._last.diagnostics
        verdict = "reliable" if found.reliable else "NOT reliable"
        return (
            f"FRFlow({name}, dim={self.approximation.dim}, components={found.num_components}, "
            f"correction={found.correction}, log_evidence={found.log_evidence:.2f}, "
            f"{'unfinished, ' if self._last.goal else ''}{verdict})"
        )

    def _starting_also_at(self, starts: GivenStarts) -> Self:
        self._settings = self._settings._replace(given_starts=starts)
        return self

    def _for_call(self, num_samples: int, max_seconds: float | None = None) -> Settings:
        """The settings of a call that begins now."""
        max_seconds = max_seconds or self._settings.max_seconds
        return self._settings._replace(
            options=replace(self._settings.options, num_samples=num_samples),
            max_seconds=max_seconds,
            deadline=time.perf_counter() + (max_seconds or math.inf),
        )

    def _begin(self, key: Array, data: Arguments, warm: LastFit | None) -> Any:
        """The result of a new fit, or of the one in the checkpoint."""
        settings = self._for_call(size := self._settings.options.num_samples)
        with remembering_interrupts():
            refuse_tracers((key, data))
            saved = settings.checkpoint is not None and checkpoints.read(self.model, settings, data)
        if not saved:
            return self._infer(key, data, warm, settings)
        size = max(size, saved.goal or saved.num_draws)
        is_done = saved.has_ended and size == saved.num_draws
        if settings.progress_bar:
            what = "has ended, and is returned" if is_done else "goes on"
            tell(f"The fit in {os.fspath(settings.checkpoint or '')} {what}.")
        if is_done:
            return self._attach(saved, data)
        options = replace(settings.options, num_samples=size)
        return self._infer(key, data, saved, settings._replace(options=options), saved.why_widened)

    def _go_on(self, key: Array, data: Arguments, last: LastFit, settings: Settings) -> Any:
        """The result of carrying on a fit of those data."""
        if settings.checkpoint is not None:
            checkpoints.read(self.model, settings, data)  # lest another fit's file be replaced
        return self._infer(key, data, last, settings, last.why_widened)

    def _infer(
        self,
        key: Array,
        data: Arguments,
        earlier: LastFit | None,
        settings: Settings,
        why_widened: str | None = None,
    ) -> Any:
        learn = learn_params if settings.params == "fit" else None
        save = functools.partial(checkpoints.write, self.model, settings)
        keeper = Keeper(self._keep, self._keep_interrupted, save if settings.checkpoint else None)
        # An attempt is repeated if its numbers were wrong, and then no earlier draw may stand.
        without_state = earlier and earlier._replace(state=None)
        starts = itertools.chain([earlier], itertools.repeat(without_state))
        return soundly(
            lambda own: inference.infer(self.model, own, key, data, keeper, next(starts), learn),
            settings,
            self.model,
            data,
            why_widened,
        )

    def _keep(self, last: LastFit) -> None:
        self._last = last

    def _keep_interrupted(self, last: LastFit) -> None:
        if self._last is None or not self._last.outranks(last):
            self._last = last

    def _attach(self, last: LastFit, data: Arguments) -> Any:
        self._last = with_all_digits(
            lambda: attach.with_data(self.model, self._settings, last, data), last.why_widened
        )
        return self._last.result

    def _add(
        self,
        group: str,
        draws: Mapping[str, np.ndarray],
        labels: Labels | None = None,
        pointwise: bool = False,
    ) -> Any:
        """Add a group to the last result, and return that. A group with no site is left out."""
        result = _needs_run(self._fitted.result, "result")
        labels = labels or self._settings.labels(self._with_data)
        if draws:
            dataset = labels.dataset(draws, sample_shape(count_rows(draws)), pointwise)
            inference_data.add_group(result, group, dataset)
        return result

    @property
    def _whole(self) -> Whole:
        posterior = Posterior(self.approximation, self.diagnostics, self._samples)
        return Whole(posterior, self._with_data, self._settings)

    @property
    def _labels(self) -> Labels:
        """The result's labels.

        Without its data a fit knows no plates, and only the names in `dims`.
        """
        if self._fitted.model is not None:
            return self._settings.labels(self._fitted.model)
        shapes = {name: draws.shape[1:] for name, draws in self._samples.items()}
        plates: dict = dict.fromkeys(shapes, ())
        return Labels.of(plates, shapes, self._settings.coords, self._settings.dims)

    @property
    def _samples(self) -> dict[str, np.ndarray]:
        return _needs_run(self._fitted.samples, "draws")

    @property
    def _samples_by_chain(self) -> dict[str, np.ndarray]:
        shape = sample_shape(count_rows(self._samples))
        return {name: x.reshape(shape + x.shape[1:]) for name, x in self._samples.items()}

    @property
    def _with_data(self) -> FittedModel:
        if self._fitted.model is None:
            remedy = "refit(key, ...)" if self._fitted.samples is None else "attach_data(...)"
            raise RuntimeError(
                "This fit has no data, since it was loaded from a file. "
                f"Call {remedy} with the data first."
            )
        return self._fitted.model

    @property
    def _fitted_model(self) -> Callable:
        return with_params(self.model, self._fitted.params)

    @property
    def _fitted(self) -> LastFit:
        if self._last is None:
            raise RuntimeError("There is no fit yet. Call run(key, ...) first.")
        return self._last


def _checked_seconds(given: Any) -> float | None:
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (given is None or (is_number and given > 0)):
        raise ValueError(f"max_seconds must be a positive number; got {given!r}.")
    return given


def _needs_run(value: T | None, what: str) -> T:
    if value is None:
        raise RuntimeError(
            f"This fit has no {what}, since it was interrupted or its file holds none. "
            "Call resume(key), or refit(key, ...) with the data, first."
        )
    return value
