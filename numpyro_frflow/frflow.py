"""The public class: wiring, and no mathematics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
import numpyro

from . import many, single
from .errors import warn
from .fit.context import Record
from .fit.density import stepping
from .fit.density.stepping import FRFlowState
from .fit.options import Options
from .fit.pipeline import numerics
from .fit.verdict.checks import Diagnostics
from .flow.approximation import Approximation
from .flow.arrays import Array, generator
from .flow.estimators import ESTIMATORS
from .flow.quadrature import Quadrature
from .guards import MAX_ITERATIONS, guarded
from .model.fitted import FittedModel
from .model.placement import Placement
from .model.signature import Signature
from .model.stack import Stack
from .model.stacked import StackedTarget
from .model.target import Target, traceable_energy
from .model.traced import TracedModel, precision, trace_model
from .results import files, inference_data, plots, predictive
from .results.archive import PathLike
from .results.guide import Guide
from .results.inference_data import Labels
from .results.progress import progress

T = TypeVar("T")


@dataclass
class _Last:
    """What is known of the last fit. An interrupted or a loaded one lacks some of it."""

    approximation: Approximation
    signature: Signature
    model: FittedModel | None
    diagnostics: Diagnostics | None = None
    samples: dict[str, np.ndarray] | None = None
    result: Any = None
    outline: Any = None  # of the arguments, if it was loaded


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
        covariance: "full", "low_rank", "diagonal", or "auto" to choose by dimension.
        correction: "auto" resamples, and adds Markov moves if that is not enough. "importance"
            only resamples. None returns plain draws from the fitted density.
        num_samples: The number of draws, over all chains.
        init_strategy: One of NumPyro's. By default starts come from the prior and from a box.
        max_steps: A bound on the flow steps of a whole fit.
        progress_bar: Whether to show the stage and the free energy.
        coords: Labels for each dimension, as in ArviZ.
        dims: Dimensions for each site, as in ArviZ. By default they are named after plates.
        devices: JAX devices to spread the work over, which may belong to several processes.
        shard: What to spread over `devices`: the "nodes" of a batch or the "rows" of the data.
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
        self.model = model
        self._options = Options(
            num_components,
            estimator,
            quadrature,
            transform,
            covariance,
            correction,
            num_samples,
            max_steps,
        )
        self._placement = Placement.of(devices, shard)
        self._init_strategy, self._progress_bar = init_strategy, progress_bar
        self._coords, self._dims = dict(coords or {}), dict(dims or {})
        self._last: _Last | None = None

    def run(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Fit the model and return ArviZ's `InferenceData` (a `DataTree` on ArviZ 1).

        Everything after the key goes to the model. A fit that cannot be trusted emits one
        `FRFlowWarning`, and still returns its draws.
        """
        return self._run(key, args, kwargs, warm=False)

    def refit(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """As `run`, but starting from the last fit. It does not search for new modes."""
        return self._run(key, args, kwargs, warm=True)

    def run_many(self, key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Fit each of a stack of data sets, which lie along the first axis of every array.

        The result has a dimension `dataset`, and a group `diagnostics` with a verdict for each.
        """
        rng = generator(key)
        stack = Stack(self.model, (args, kwargs), rng, self._init_strategy)
        target = StackedTarget(stack, self._placement, self._options.estimator)
        labels = self._labels(stack.traced, ("chain", "draw", "dataset"))
        context = single.new_context(target, self._options, rng, self._init_strategy is not None)
        with progress(self._progress_bar) as show:
            outputs, stats, verdicts = many.solve(stack, target, context, show)
        groups = inference_data.groups(labels, outputs, stats, (*self._leading, stack.size))
        groups["diagnostics"] = inference_data.verdicts(verdicts, labels)
        failed = [index for index, verdict in enumerate(verdicts) if not verdict.reliable]
        groups["posterior"].attrs["reliable"] = int(not failed)
        if failed:
            message = (
                f"{len(failed)} of {stack.size} fits are not reliable; see result.diagnostics. "
                f"Data set {failed[0]}: {verdicts[failed[0]].message}"
            )
            warn(message, stacklevel=2)
        return inference_data.assemble(groups)

    def init(self, key: Array, /, *args: Any, **kwargs: Any) -> FRFlowState:
        """The state before the first `update`: narrow components at random starts."""
        rng = generator(key)
        traced = trace_model(self.model, args, kwargs, rng, self._init_strategy)
        explicit = self._init_strategy is not None
        target, context = single.prepare(
            traced, self._options, self._placement, rng, explicit, MAX_ITERATIONS
        )
        with numerics(target):
            return stepping.init(context)

    def update(self, state: FRFlowState, /, *args: Any, **kwargs: Any) -> tuple[FRFlowState, Array]:
        """One flow step: the next state and the loss, the negative ELBO. It can be jitted."""
        traced = trace_model(self.model, args, kwargs, np.random.default_rng(0))
        if traced.layout.dim != state.approximation.base.dim:
            raise ValueError(
                f"With these arguments the model has {traced.layout.dim} dimensions, and the "
                f"state has {state.approximation.base.dim}. Pass the arguments that init was given."
            )
        leaves = jax.tree.leaves((state, traced.outputs.operands))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            state = jax.tree.map(jax.numpy.asarray, state)
            energy = traceable_energy(traced)
            return guarded(lambda state: stepping.update(state, energy, precision()))(state)
        target = Target(traced, self._placement, ESTIMATORS[state.order])
        with numerics(target):
            return stepping.update(
                jax.tree.map(lambda a: np.asarray(a, float), state), target, precision()
            )

    @property
    def approximation(self) -> Approximation:
        """The fitted density. After an interrupt, the last good one."""
        return self._fitted.approximation

    @property
    def diagnostics(self) -> Diagnostics:
        return _needs_run(self._fitted.diagnostics, "diagnostics")

    @property
    def guide(self) -> Callable:
        """A guide for `Predictive(model, guide=flow.guide, num_samples=...)`.

        It is the fitted density without correction. For corrected draws, pass `get_samples()`
        to `Predictive` instead.
        """
        last = self._fitted
        return Guide(self.model, last.approximation, last.signature, last.model, last.samples)

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """The draws of each latent and deterministic site, as in `MCMC.get_samples`."""
        samples = _needs_run(self._fitted.samples, "draws")
        leading = self._leading if group_by_chain else (-1,)
        return {
            name: x.reshape(leading + x.shape[1:]) if group_by_chain else x
            for name, x in samples.items()
        }

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        """As in `MCMC.print_summary`, followed by the verdict."""
        samples, last = self.get_samples(group_by_chain=True), self._fitted
        if exclude_deterministic:
            samples = {name: samples[name] for name in last.signature.sampled}
        with np.errstate(all="ignore"):
            numpyro.diagnostics.print_summary(
                {n: x.astype(float) for n, x in samples.items()}, prob
            )
        print(self.diagnostics.message or f"Reliable (correction: {self.diagnostics.correction}).")

    def add_posterior_predictive(self, key: Array) -> Any:
        """Add replicated data to the last result, as `posterior_predictive`, and return it."""
        last, fitted = self._fitted, _needs_run(self._fitted.model, "data")
        if not fitted.layout.observed:
            raise ValueError("The model has no observed site, so there is nothing to replicate.")
        replicas = predictive.replicate(fitted, self.get_samples(), key)
        dataset = self._labels(fitted).dataset(replicas, self._leading)
        inference_data.add_group(last.result, "posterior_predictive", dataset)
        return last.result

    def nuts_warm_start(
        self, num_chains: int = 1, **nuts_options: Any
    ) -> tuple[Any, dict[str, Array]]:
        """A `NUTS` kernel with the posterior's covariance as its metric, and its `init_params`."""
        fitted = _needs_run(self._fitted.model, "data")
        metric, points = predictive.warm_start(fitted, self.get_samples(), num_chains)
        return numpyro.infer.NUTS(self.model, **(metric | nuts_options)), points

    def plot_diagnostics(self) -> Any:
        """A Matplotlib figure of the free energy, the components and the importance weights."""
        return plots.plot_diagnostics(self.diagnostics, self.approximation)

    def plot_density(
        self, x: str, y: str, reference: Mapping[str, Any] | None = None, ax: Any = None
    ) -> Any:
        """Draw the fitted density and its components over two scalars, such as "beta[0]".

        `reference` holds draws to show on top, such as `mcmc.get_samples()`. Returns the axes.
        """
        fitted = _needs_run(self._fitted.model, "data")
        return plots.plot_density(self.approximation, fitted, (x, y), reference, ax)

    def save(self, path: PathLike) -> None:
        """Write the fit and its draws, but not the data, to a versioned `.npz` without pickle."""
        last = self._fitted
        outline = last.outline
        if last.model is not None:
            outline = last.signature.outline_for(self.model, last.model.binding.data)
        display = {"coords": self._coords, "dims": self._dims, "progress_bar": self._progress_bar}
        parts = last.approximation, last.signature, outline, self._options
        files.save(path, files.Saved(*parts, last.diagnostics, last.samples, display))

    @classmethod
    def load(cls, path: PathLike, model: Callable) -> FRFlow:
        """Read what `save` wrote. Raises `ValueError` for a damaged file or another model."""
        saved = files.load(path)
        if saved.arguments is not None:
            try:
                saved.signature.check_model(model, saved.arguments)
            except ValueError as error:
                raise ValueError(f"Cannot load {path}. {error}") from error
        flow = cls(model, **vars(saved.options), **saved.display)
        known = saved.approximation, saved.signature, None, saved.diagnostics, saved.samples
        flow._last = _Last(*known, outline=saved.arguments)
        return flow

    def __repr__(self) -> str:
        name = getattr(self.model, "__name__", type(self.model).__name__)
        if self._last is None or self._last.diagnostics is None:
            return f"FRFlow({name}, {'not fitted' if self._last is None else 'interrupted'})"
        found = self._last.diagnostics
        return (
            f"FRFlow({name}, dim={self.approximation.base.dim}, components={found.num_components}, "
            f"correction={found.correction}, log_evidence={found.log_evidence:.2f}, "
            f"{'reliable' if found.reliable else 'NOT reliable'})"
        )

    def _run(self, key: Array, args: tuple, kwargs: dict[str, Any], warm: bool) -> Any:
        rng, start = generator(key), self.approximation if warm else None
        traced = trace_model(self.model, args, kwargs, rng, self._init_strategy)
        if warm:
            self._fitted.signature.check_sizes(traced.layout)
        labels, known = self._labels(traced), (Signature.of(traced.layout), FittedModel.of(traced))
        explicit = self._init_strategy is not None
        target, context = single.prepare(traced, self._options, self._placement, rng, explicit)
        single.warn_of_omissions(traced, self._options.num_samples, stacklevel=3)
        latest: list[Approximation] = []
        with progress(self._progress_bar) as show:

            def report(record: Record, approximation: Approximation | None) -> None:
                latest[:] = latest if approximation is None else [approximation]
                show(record, len(context.history))

            context.report = report
            try:
                way_back = single.finish_compiling(target, self._options.num_samples)
                approximation, diagnostics, outputs, stats = single.solve(
                    target, context, way_back, start
                )
            except KeyboardInterrupt:
                self._last = _Last(latest[0], *known) if latest else self._last
                raise
        groups = inference_data.groups(labels, outputs, stats, self._leading)
        groups["posterior"].attrs |= inference_data.figures(diagnostics)
        result = inference_data.assemble(groups)
        self._last = _Last(approximation, *known, diagnostics, outputs.posterior, result)
        if not diagnostics.reliable:
            warn(diagnostics.message, stacklevel=3)
        return result

    def _labels(
        self, model: TracedModel | FittedModel, leading: tuple[str, ...] = ("chain", "draw")
    ) -> Labels:
        return Labels.of(model.layout, model.shapes, self._coords, self._dims, leading)

    @property
    def _leading(self) -> tuple[int, int]:
        return self._options.num_chains, self._options.num_samples // self._options.num_chains

    @property
    def _fitted(self) -> _Last:
        if self._last is None:
            raise RuntimeError("There is no fit yet. Call run(key, ...) first.")
        return self._last


def _needs_run(value: T | None, what: str) -> T:
    if value is None:
        raise RuntimeError(
            f"This fit has no {what}, since it was interrupted or loaded from a file. "
            "Call refit(key, ...) with the data first."
        )
    return value
