"""A traced model's potential, starts and sites as compiled functions of batches of points."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ..errors import ModelError
from ..flow.angles import confine_angles
from ..flow.arrays import Array
from ..flow.estimators import ORDERS, Potential, ValueAndGrad
from ..model.outputs import Outputs, Sites, evaluate, potential
from ..model.replay import Bound
from ..model.sites import Layout
from ..target import Routine, Span, Target, name_by_position
from ..threads import CORES
from . import explain
from .batched import Batched, for_few_calls, scatters_much, vectorise
from .devices import Placement
from .guards import FEW_ITERATIONS, MAX_ITERATIONS
from .program import Cost, Program
from .traced import TracedModel, point_shape, program_of, seed_shape

# In array elements a point. Below this, compiling costs more than computing: one function serves
# values, gradients and the way back. Above it, each gets a function of its own.
_LIGHT = 50_000
_WORK_OF_A_COORDINATE = 20  # what the fit itself spends on a point, in the same units


class CompiledModel:
    """A model's compiled functions. Compilation starts at once, in the background.

    Its functions first take `dataset_indices`, the data sets among which the points are divided
    evenly and in order. Here there is only data set 0; `CompiledDatasets` has more. One that
    `is_for_many` fits computes for longer than it compiles.
    """

    def __init__(
        self,
        traced: TracedModel,
        placement: Placement,
        estimator: str,
        max_iterations: int = MAX_ITERATIONS,
        tracing_function: Callable[..., Program] | None = None,
        is_for_many: bool = False,
    ) -> None:
        self.traced, self.dim = traced, traced.layout.dim
        self.placement = placement.following(traced.outputs.operands)
        self._program_of = tracing_function or partial(program_of, traced.binding)
        self._max_iterations, self._has_loops = max_iterations, False
        self._operands = self.placement.put_operands(traced.outputs.operands)
        self._potential = values_of(traced.outputs)
        whole = values_of(traced.outputs, with_sites=True)
        self.calls_lapack = whole.cost.lapack
        is_light = not is_for_many and _is_light(whole.cost, traced, estimator)
        self._values = whole if is_light else self._potential
        self._by_order: dict[int, Callable] = {}
        self._first: Batched | None = None
        self.order = self._compile_derivatives(estimator)
        index = jax.ShapeDtypeStruct((), np.uint32)
        self._starts = for_few_calls(traced.starts, index, max_iterations=FEW_ITERATIONS)

    def target(self, index: int = 0) -> Target:
        """The posterior of one data set."""
        dataset_indices, layout, cost = np.array([index]), self.traced.layout, self._potential.cost
        return Target(
            potential=partial(self.potential, dataset_indices),
            compile=partial(self._compile_routine, dataset_indices),
            dim=self.dim,
            order=self.order,
            dtype=point_shape().dtype,
            work=cost.total + _WORK_OF_A_COORDINATE * self.dim,
            cores=self._cores,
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
            fails=partial(self._fails, dataset_indices),
            spacing=partial(self._spacing, dataset_indices),
            latent_values=partial(self._latent_values, dataset_indices),
            worst_sites=layout.worst_sites,
            name_of=name_by_position,
            no_finite_start=lambda x: explain.explain_no_finite_start(self.data_set(index), x),
        )

    def data_set(self, index: int) -> TracedModel:
        """The trace, with the arguments of that data set."""
        return self.traced

    def potential(self, dataset_indices: np.ndarray, points: Array, order: int) -> ValueAndGrad:
        """The potential at `points`, (..., d), computed in the user's precision, as float64."""
        function, flat = self._function_up_to(order), points.reshape(-1, self.dim)
        if len(flat) == order == 1 and self.target().has_many_rows:
            function = self._single_gradient
        parts, *derivatives = function(dataset_indices, flat, pick=lambda found: found[: order + 1])
        value = parts.sum(-1, dtype=float)
        value[~np.isfinite(value)] = np.inf
        return _reshaped(ValueAndGrad(value, *(np.asarray(a, float) for a in derivatives)), points)

    @property
    def cuts_loops_short(self) -> bool:
        return self._has_loops and self._max_iterations < MAX_ITERATIONS

    @cached_property
    def with_long_loops(self) -> Self:
        """The same model with its loops allowed to run to the limit."""
        patient = copy.copy(self)
        patient._max_iterations, patient._by_order = MAX_ITERATIONS, {}
        vars(patient).pop("_single_gradient", None)
        for order in self._by_order:
            patient._with_derivatives(order)
        return patient

    def wait(self) -> None:
        """Block until the function that a fit needs first is compiled."""
        if self._first is not None:
            self._first.wait()

    def compile_values(self) -> None:
        """Begin to compile the values alone, since importance draws need no gradient."""
        if not self._shares_function:
            self._with_derivatives(0)

    def compile_sites(self, choose: Callable[[Sites], Any], optimise: bool = True) -> Callable:
        """`choose(sites)` as a function of data sets, points and seeds."""
        if self._shares_function:
            function = self._with_derivatives(self.order)
            return lambda dataset_indices, x, _: function(
                dataset_indices, x, pick=lambda found: choose(found[-1])
            )
        program = self.traced.outputs.only(lambda outputs: choose(outputs.sites))
        return self.compile_program(program, optimise=optimise)

    def compile_program(self, program: Program, **options: Any) -> Callable:
        """A part of the model's outputs, as a function of data sets, points and seeds."""
        rows = point_shape(self.dim), seed_shape()
        return self._compile(program, program, rows, program.cost, **options)

    @property
    def _cores(self) -> int:
        """The cores to share a routine among. Processes that share devices must agree on it."""
        if self.placement.devices or jax.default_backend() != "cpu":
            return self.placement.batch_multiple
        return CORES

    @property
    def _shares_function(self) -> bool:
        return self._values is not self._potential

    @property
    def _for_any_point(self) -> dict[str, Any]:
        """The options of a function that must survive wild points."""
        return {"tolerant": True, "max_iterations": self._max_iterations}

    @cached_property
    def _single_gradient(self) -> Callable:
        """The function for one point, since a padded batch costs as much as a full one."""
        return self._compile_order(1, size=1)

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
        function = self.compile_sites(lambda sites: {n: sites.posterior[n] for n in names}, False)
        return function(dataset_indices, points, np.zeros((len(points), 2)))

    def _compile_routine(
        self, dataset_indices: np.ndarray, name: Hashable, routine: Routine, shapes: Any
    ) -> Callable:
        program, differentiated = differentiate(
            self._potential, self._program_of, self.traced.layout, 1
        )
        rows, structure = jax.tree.flatten(shapes)

        of_batch = self._cost_of_batch(program, 1)

        def function(operands: list[Array], *leaves: Array) -> Any:
            potential = vectorise(
                lambda x: differentiated(operands, x)[:2], of_batch, self._max_iterations
            )
            return routine(potential, jax.tree.unflatten(structure, leaves))

        cost = program.cost._replace(in_turn=True, any_loops=False)  # its own loops end
        options = {"order": name, "size": 1, "threads": self._cores, **self._for_any_point}
        compiled = self._compile(
            program, function, tuple(rows), cost, for_trajectories=True, **options
        )
        return lambda argument: compiled(dataset_indices, *jax.tree.leaves(argument))

    def _compile_derivatives(self, estimator: str) -> int:
        """Begin to compile them, and return their order.

        Under "auto" that is zero if the model has no gradient.
        """
        order = ORDERS.get(estimator, ORDERS["gradient"])
        try:
            self._with_derivatives(order)
        except (ValueError, TypeError, NotImplementedError) as error:
            if estimator == "stein":
                raise
            if estimator != "auto":
                raise ModelError(
                    f'estimator="{estimator}" cannot differentiate this model ({error}). '
                    'Use estimator="auto", or "stein", which needs no derivative.'
                ) from error
            return self._compile_derivatives("stein")
        return order

    def _function_up_to(self, order: int) -> Callable:
        """A compiled function with at least those derivatives, so that none is added."""
        return self._with_derivatives(order if order in self._by_order else max(order, self.order))

    def _with_derivatives(self, order: int) -> Callable:
        if order not in self._by_order:
            self._by_order[order] = self._compile_order(order, is_awaited=not self._by_order)
        return self._by_order[order]

    def _compile_order(self, order: int, **options: Any) -> Callable:
        program, differentiated = differentiate(
            self._values, self._program_of, self.traced.layout, order
        )
        self._has_loops |= program.cost.loops  # a hand-written derivative may bring its own
        cost = self._cost_of_batch(program, order)
        options |= {"order": order, **self._for_any_point}
        return self._compile(program, differentiated, (point_shape(self.dim),), cost, **options)

    def _cost_of_batch(self, program: Program, order: int) -> Cost:
        """The cost of the `program` that gives derivatives up to `order`."""
        values = self._values.cost
        total = values.total * (self.dim if order == 2 else 1)
        cost = program.cost._replace(largest=values.largest, total=total)
        if order == 1 and scatters_much(values) and not self.placement.devices:
            return cost._replace(in_turn=True)
        return cost

    def _compile(
        self, program: Program, function: Callable, rows: tuple, cost: Cost, **options: Any
    ) -> Callable:
        batched = self._batched(program, function, rows, cost, **options)
        return lambda dataset_indices, *inputs, **options: batched(*inputs, **options)

    def _batched(
        self, program: Program, function: Callable, rows: tuple, cost: Cost, **options: Any
    ) -> Batched:
        """The compiled function, which the cache knows by `program` and the option `order`."""
        operands = self._operands
        if program.operands is not self.traced.outputs.operands:
            operands = self.placement.put_operands(program.operands)
        key = program.fingerprint, options.pop("order", None)
        batched = Batched(key, function, operands, rows, cost, self.placement, **options)
        self._first = self._first or batched
        return batched


def _is_light(cost: Cost, traced: TracedModel, estimator: str) -> bool:
    is_costly = cost.total > _LIGHT or cost.loops or cost.callbacks or estimator == "hessian"
    return not (is_costly or traced.layout.discrete)  # discrete draws need a seed


def traceable_potential(traced: TracedModel) -> Potential:
    """The same potential in JAX, for use under `jit`."""
    values, layout = values_of(traced.outputs), traced.layout

    def at_points(points: Array, order: int) -> ValueAndGrad:
        flat = jax.numpy.asarray(points).reshape(-1, layout.dim)
        program, function = differentiate(
            values, partial(program_of, traced.binding), layout, order
        )
        parts, *derivatives, _ = vectorise(partial(function, program.operands), program.cost)(flat)
        found = ValueAndGrad(parts.sum(-1), *derivatives)
        if layout.periodic.any():
            found = confine_angles(found, flat, layout.periodic, np.zeros(layout.periodic.sum()))
        return _reshaped(found, points)

    return at_points


def _reshaped(found: ValueAndGrad, points: Array) -> ValueAndGrad:
    return jax.tree.map(lambda a: a.reshape(points.shape[:-1] + a.shape[1:]), found)


class Values(NamedTuple):
    potential: Array  # partial sums
    sites: Sites | None


def values_of(outputs: Program, with_sites: bool = False) -> Program:
    """The part of a model's outputs that is compiled together with its derivatives."""
    return outputs.only(partial(_values, with_sites))


def differentiate(
    values: Program, program_of: Callable[..., Program], layout: Layout, order: int
) -> tuple[Program, Callable[[list[Array], Array], tuple]]:
    """A program that holds all that the derivatives depend on, and their function of its operands.

    `values` comes from `values_of`. The function gives the potential's partial sums, its
    derivatives up to `order`, and then the sites or None.
    """
    seed = np.zeros(seed_shape().shape, np.uint32)

    def of_program(operands: list[Array], x: Array) -> tuple:
        return _with_derivatives(lambda x: values(operands, x, seed), order, x)

    def of_model(model: Bound, x: Array) -> tuple:
        if values.shapes.sites is None:
            return _with_derivatives(lambda x: Values(potential(model, layout, x), None), order, x)
        return _with_derivatives(
            lambda x: _values(True, evaluate(model, layout, x, seed)), order, x
        )

    if order == 0 or not values.has_own_derivatives:
        return values, of_program
    # The model's own rules are missing from its trace, so run it again, under differentiation.
    program = program_of(of_model, point_shape(layout.dim)).only(lambda every: every)
    return program, program


def _values(with_sites: bool, outputs: Outputs) -> Values:
    return Values(outputs.potential, outputs.sites if with_sites else None)


def _with_derivatives(function: Callable[[Array], Values], order: int, x: Array) -> tuple:
    def total(x: Array) -> tuple[Array, Values]:
        found = function(x)
        return found.potential.sum(), found

    if order == 0:
        return tuple(function(x))
    gradient = jax.grad(total, has_aux=True)
    slope, found = gradient(x)
    if order == 1:
        return found.potential, slope, found.sites
    return found.potential, slope, jax.jacfwd(lambda x: gradient(x)[0])(x), found.sites
