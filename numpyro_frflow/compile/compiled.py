"""A traced model's potential, starts and sites as compiled functions of batches of points."""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Self

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array, evenly
from ..flow.estimators import ORDERS, ValueAndGrad
from ..model.data import is_distributed, leaves
from ..model.non_centred import non_centred
from ..model.priors import priors_at
from ..target import Span, Target, name_by_position
from . import explain
from .aside import compile_aside
from .backend import Backend, BackendError, choose_backend
from .derivatives import in_shape_of, values_of
from .devices import Placement
from .guards import FEW_ITERATIONS, MAX_ITERATIONS
from .jax_internals import with_constants
from .on_vectors import OnVectors
from .on_xla import OnXLA
from .precision import NeedsFloat64, computed_float, stored_float, was_given, with_other_rounding
from .program import Program
from .traced import TracedModel, point_shape, program_of, trace_model

_WORK_OF_A_COORDINATE = 20  # what the fit itself spends on a point, in array elements
_CHECKED_POINTS, _LONG_CHECK = 3, 10**8  # a point of so many elements takes XLA a second
_MAX_ROUNDING = 0.03  # nats, the sd among the draws of what the last digit of the data changes
_ROUNDED_POINTS = 8
_NUMBER = jax.ShapeDtypeStruct((), np.uint32)  # of a start


class CompiledModel:
    """A model's compiled functions, on the back end that suits it.

    Its functions first take `dataset_indices`, the data sets among which the points are divided
    evenly and in order. Here there is only data set 0; `CompiledDatasets` has more. One that
    `is_for_many` fits computes for longer than it compiles.
    """

    def __init__(
        self,
        traced: TracedModel,
        placement: Placement,
        estimator: str,
        backend: Backend,
        max_iterations: int = MAX_ITERATIONS,
        tracing_function: Callable[..., Program] | None = None,
        is_for_many: bool = False,
    ) -> None:
        self.traced, self.dim = traced, traced.layout.dim
        self.placement = placement.following(traced.outputs.operands)
        self._program_of = tracing_function or partial(program_of, traced.binding)
        self._potential, self._max_iterations = values_of(traced.outputs), max_iterations
        self.calls_lapack = values_of(traced.outputs, with_sites=True).cost.lapack
        self._may_share = not is_for_many and estimator != "hessian"
        self.backend = backend
        self.order = self._compile_derivatives(estimator)
        self._starts = self._aside(traced.starts, _NUMBER)

    def target(self, index: int = 0) -> Target:
        """The posterior of one data set."""
        dataset_indices, layout, cost = np.array([index]), self.traced.layout, self._potential.cost
        compiled_priors = cache(partial(self._compile_priors, index))
        return Target(
            potential=partial(self.potential, dataset_indices),
            compile=lambda *request: partial(self.functions.routine(*request), dataset_indices),
            dim=self.dim,
            order=self.order,
            dtype=computed_float(),
            storage=stored_float(self.dim),
            work=cost.total + _WORK_OF_A_COORDINATE * self.dim,
            cores=self.functions.cores,
            lanes=self.functions.lanes,
            rows=self.traced.num_rows,
            has_solver=cost.loops or cost.callbacks,
            sites=tuple(
                Span(
                    latent.label,
                    part,
                    latent.shape if latent.free is None else (latent.size,),
                    latent.is_constrained,
                )
                for latent, part in zip(layout.latents, layout.slices.values(), strict=True)
            ),
            is_bare=layout.is_bare and not any(own.is_constrained for own in layout.latents),
            watched=layout.watched,
            periodic=layout.periodic,
            centres=np.zeros(layout.periodic.sum()),
            has_given_start=self.traced.has_given_start,
            given_starts=self.traced.given_starts,
            prior_draws=lambda numbers: self._starts(numbers).astype(float),
            priors=lambda points: compiled_priors()(points),
            fails=partial(self._fails, dataset_indices),
            spacing=partial(self._spacing, dataset_indices),
            latent_values=partial(self._latent_values, dataset_indices),
            worst_sites=layout.worst_sites,
            name_of=name_by_position,
            no_finite_start=lambda x: explain.explain_no_finite_start(self.data_set(index), x),
            non_centred=cache(lambda names: self._non_centred(index, names).target()),
            crosscheck=partial(self.check, index),
        )

    def data_set(self, index: int) -> TracedModel:
        """The trace, with the arguments of that data set."""
        return self.traced

    def potential(self, dataset_indices: np.ndarray, points: Array, order: int) -> ValueAndGrad:
        """The potential at `points`, (..., d), as float64."""
        function, flat = self._function_up_to(order), points.reshape(-1, self.dim)
        if len(flat) == order == 1 and self.target().has_many_rows:
            function = self.functions.single_gradient
        parts, *derivatives = function(dataset_indices, flat, pick=lambda found: found[: order + 1])
        value = parts.sum(-1, dtype=float)
        value[~np.isfinite(value)] = np.inf
        return in_shape_of(
            ValueAndGrad(value, *(np.asarray(a, float) for a in derivatives)), points
        )

    @property
    def cuts_loops_short(self) -> bool:
        return self.functions.has_loops and self._max_iterations < MAX_ITERATIONS

    @cached_property
    def with_long_loops(self) -> Self:
        """The same model with its loops allowed to run to the limit."""
        patient = copy.copy(self)
        patient._max_iterations = MAX_ITERATIONS
        patient._start_with(self.order)
        if 0 in self._by_order:
            patient._with_derivatives(0)
        return patient

    def compile_values(self) -> None:
        """Begin to compile the values alone, since importance draws need no gradient."""
        if not (self._may_share and self.functions.is_light):
            self._with_derivatives(0)

    def check(self, index: int, points: np.ndarray | None = None) -> None:
        """Raise `Mismatch` if the back ends disagree at a few of the points, (n, d), of a data set.

        By default they lie around the origin.
        """
        if points is None:
            points = np.random.default_rng(0).uniform(-1, 1, (_CHECKED_POINTS, self.dim))
        count = 1 if self._potential.cost.total > _LONG_CHECK else _CHECKED_POINTS
        self.functions.check(index, points[evenly(count, len(points))])

    def check_rounding(self, dataset_indices: np.ndarray, points: np.ndarray) -> None:
        """Raise `NeedsFloat64` if the last digit of data in float32 matters at the points.

        They are draws, (data sets, n, d). JAX does not say what it rounded, so all are moved.
        """
        outputs = self.traced.outputs
        if jax.config.jax_enable_x64 or any(map(is_distributed, outputs.operands)):
            return
        given = leaves(self.traced.binding.data)
        moved = [
            own if was_given(own, given) else with_other_rounding(own) for own in outputs.operands
        ]
        jaxpr = with_constants(outputs.jaxpr, with_other_rounding)
        if jaxpr is outputs.jaxpr and all(map(operator.is_, moved, outputs.operands)):
            return
        other = copy.copy(self)
        other.traced = dataclasses.replace(
            self.traced, outputs=dataclasses.replace(outputs, jaxpr=jaxpr, operands=moved)
        )
        # A hand-written derivative would be traced again, with the data as they were.
        order = 0 if 0 in self._by_order or self._potential.has_own_derivatives else self.order
        other._potential = values_of(other.traced.outputs)
        other._start_with(order)
        other.order, some = order, points[:, evenly(_ROUNDED_POINTS, points.shape[1])].astype(float)
        before, after = (own.potential(dataset_indices, some, 0).value for own in (self, other))
        is_sound = np.isfinite(before).all(1)
        if not ((after - before)[is_sound].std(1) <= _MAX_ROUNDING).all():
            raise NeedsFloat64("the posterior depends on digits of its data that float32 lacks")

    def _non_centred(self, index: int, names: tuple[str, ...]) -> CompiledModel:
        """The model of that data set with those sites standardised, compiled as this is."""
        binding = self.data_set(index).binding
        model = non_centred(binding.model, names)
        traced = trace_model(model, *binding.data, np.random.default_rng(0))
        return CompiledModel(traced, self.placement, "auto", self.backend, self._max_iterations)

    def _fails(self, dataset_indices: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.isnan(self._partial_sums(dataset_indices, points)).any(-1)

    def _spacing(self, dataset_indices: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.spacing(np.abs(self._partial_sums(dataset_indices, points))).max(-1)

    def _partial_sums(self, dataset_indices: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._function_up_to(0)(dataset_indices, points, pick=lambda found: found[0])

    def _latent_values(
        self, dataset_indices: np.ndarray, points: np.ndarray
    ) -> dict[str, np.ndarray]:
        names = [latent.label for latent in self.traced.layout.latents]
        function = self.functions.sites(lambda sites: {n: sites.posterior[n] for n in names}, False)
        return function(dataset_indices, points, np.zeros((len(points), 2)))

    def _compile_derivatives(self, estimator: str) -> int:
        """Begin to compile them, and return their order.

        Under "auto" that is zero if the model has no gradient.
        """
        order = ORDERS.get(estimator, ORDERS["gradient"])
        try:
            self._start_with(order)
        except (ValueError, TypeError, NotImplementedError) as error:
            if estimator == "stein" or isinstance(error, BackendError):
                raise
            if estimator != "auto":
                raise ModelError(
                    f'estimator="{estimator}" cannot differentiate this model ({error}). '
                    'Use estimator="auto", or "stein", which needs no derivative.'
                ) from error
            return self._compile_derivatives("stein")
        return order

    def _start_with(self, order: int) -> None:
        """Choose the back end by the derivatives up to `order`, and begin to compile those."""
        source = self._program_of, self._max_iterations
        self._by_order: dict[int, Callable] = {}

        def on_vectors() -> None:
            xla = OnXLA(self.traced, self.placement, *source, may_share=False)
            self.functions: OnXLA | OnVectors = OnVectors(self.traced, xla, *source)
            self._with_derivatives(order)

        self.backend = choose_backend(self.backend, self.placement, self._potential, on_vectors)
        if self.backend.name == "xla":
            self.functions = OnXLA(self.traced, self.placement, *source, self._may_share)
            self._with_derivatives(order)

    def _compile_priors(self, index: int) -> Callable:
        traced, point = self.data_set(index), point_shape(self.dim)
        program = program_of(
            traced.binding, lambda model, x: priors_at(model, traced.layout, x), point
        )
        return self._aside(program.pruned(), point)

    def _aside(self, program: Program, row: jax.ShapeDtypeStruct) -> Callable:
        is_vector = self.backend.name == "vector"
        return compile_aside(program, row, is_vector, max_iterations=FEW_ITERATIONS)

    def _function_up_to(self, order: int) -> Callable:
        """A compiled function with at least those derivatives, so that none is added."""
        return self._with_derivatives(order if order in self._by_order else max(order, self.order))

    def _with_derivatives(self, order: int) -> Callable:
        if order not in self._by_order:
            self._by_order[order] = self.functions.derivatives(order)
        return self._by_order[order]
