"""The posterior as the fit sees it: a batched energy on R^d, with NumPy on both sides."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from ..flow.estimators import ORDERS, Energy, Jet
from ..guards import FEW_ITERATIONS, MAX_ITERATIONS
from . import explain, replay
from .angles import confine_angles
from .batched import Batched, for_few_calls, vectorise
from .derivatives import differentiate, values_of
from .outputs import Sites
from .placement import Placement
from .program import Cost, Program
from .traced import TracedModel, point_shape, precision, seed_shape, stage

# In array elements a point. Below this, compiling costs more than computing: one function serves
# values, gradients and the way back. Above it, each gets a function of its own.
_LIGHT = 50_000


class Target:
    """U(x) = -log p(x, data), in the user's precision, returned as float64."""

    shares_function = True

    def __init__(
        self,
        traced: TracedModel,
        placement: Placement,
        estimator: str,
        stager: Callable[..., Program] | None = None,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        self._max_iterations, self._has_loops = max_iterations, False
        self._stage = stager or partial(stage, traced.binding)
        self.traced, self.layout, self.placement = traced, traced.layout, placement
        self.dim = traced.layout.dim
        self.precision = precision()
        self.num_density_evals = self.num_gradient_evals = 0
        self.nan_gradients = np.zeros(self.dim, bool)  # seen where the density was finite
        self._operands = placement.put_operands(traced.outputs.operands)
        self.program = values_of(traced.outputs)
        self.work = self.program.cost.total + 20 * self.dim
        self._whole = values_of(traced.outputs, with_sites=True)
        cost = self._whole.cost
        self.is_light = self.shares_function and not (
            cost.total > _LIGHT
            or cost.loops
            or cost.callbacks
            or self.layout.discrete
            or estimator == "hessian"
        )
        self.has_solver = self.program.cost.loops or self.program.cost.callbacks
        self.calls_lapack = cost.lapack
        self.watched = self.layout.watched
        self.periodic = self.layout.periodic
        self.centres = np.zeros(self.periodic.sum())
        self._functions: dict[int, Callable] = {}
        self.order = ORDERS.get(estimator, ORDERS["gradient"])
        try:
            self._function(self.order)
        except (ValueError, TypeError, NotImplementedError) as error:
            if estimator == "stein":
                raise
            if estimator != "auto":
                raise ModelError(
                    f'estimator="{estimator}" cannot differentiate this model ({error}). '
                    'Use estimator="auto", or "stein", which needs no derivative.'
                ) from error
            self.order = 0
            self._function(0)
        index = jax.ShapeDtypeStruct((), np.uint32)
        self._starts = for_few_calls(traced.starts, index, max_iterations=FEW_ITERATIONS)

    def compile_values(self) -> None:
        """For a costly model, importance draws should not pay for gradients."""
        if not self.is_light:
            self._function(0)

    def allow_long_loops(self) -> bool:
        """Lift `max_iterations` to its limit. False if that could change nothing."""
        if not self._has_loops or self._max_iterations == MAX_ITERATIONS:
            return False
        self._max_iterations, self._functions = MAX_ITERATIONS, {}
        self.nan_gradients[:] = False
        self._function(self.order)
        self.compile_values()
        return True

    def __call__(self, points: Array, order: int) -> Jet:
        flat = points.reshape(-1, self.dim)
        function = self._function(order if order in self._functions else max(order, self.order))
        parts, *derivatives = function(flat, pick=lambda found: found[: order + 1])
        value = parts.sum(-1, dtype=float)
        value[~np.isfinite(value)] = np.inf
        if order == 0:
            self.num_density_evals += len(flat)
        else:
            self.num_gradient_evals += len(flat)
            if np.isnan(derivatives[0]).any():
                self.nan_gradients |= np.isnan(derivatives[0][np.isfinite(value)]).any(0)
        jet = Jet(value, *(np.asarray(a, float) for a in derivatives))
        if self.centres.size:
            jet = confine_angles(jet, flat, self.periodic, self.centres)
        return _reshaped(jet, points)

    def fails(self, points: np.ndarray) -> np.ndarray:
        """Where the model raises or gives NaN, as opposed to a density of zero."""
        self.num_density_evals += len(points)
        return np.isnan(self._function(0)(points, pick=lambda found: found[0])).any(-1)

    @cached_property
    def prior_draws(self) -> np.ndarray:
        """Starts from the prior or from `init_strategy`; NaN where there is none."""
        return self._starts(np.arange(replay.NUM_PRIOR_DRAWS)).astype(float)

    def latent_values(self, points: np.ndarray) -> np.ndarray:
        """The continuous latents in their own supports, side by side."""
        names = [latent.name for latent in self.layout.latents]
        function = self.compile_sites(lambda sites: {n: sites.posterior[n] for n in names}, False)
        values = function(points, np.zeros((len(points), 2)))
        return np.hstack([value.reshape(len(points), -1) for value in values.values()])

    def no_finite_start(self, point: np.ndarray) -> ModelError:
        return explain.explain_no_finite_start(self.traced, point)

    def compile_sites(self, choose: Callable[[Sites], Any], optimise: bool = True) -> Callable:
        """`choose(sites)` as a function of points and seeds."""
        if self.is_light:
            function = self._function(self.order)
            return lambda points, seeds: function(points, pick=lambda found: choose(found[-1]))
        program = self.traced.outputs.only(lambda outputs: choose(outputs.sites))
        return self.compile_program(program, optimise=optimise)

    def compile_program(self, program: Program, **options: Any) -> Callable:
        """A part of the model's outputs, as a function of points and seeds."""
        rows = point_shape(self.dim), seed_shape()
        return self._compile(program, program, rows, program.cost, **options)

    def _compile(
        self,
        program: Program,
        function: Callable,
        rows: tuple,
        cost: Cost,
        **options: Any,
    ) -> Callable:
        """The cache knows `function` by `program` and the option `order`, which must settle it."""
        operands = self._operands
        if program.operands is not self.traced.outputs.operands:
            operands = self.placement.put_operands(program.operands)
        key = program.fingerprint, options.pop("order", None)
        return Batched(key, function, operands, rows, cost, self.placement, **options)

    def _function(self, order: int) -> Callable:
        if order not in self._functions:
            values = self._whole if self.is_light else self.program
            program, jet = differentiate(values, self._stage, self.layout, order)
            self._has_loops |= program.cost.loops  # a hand-written derivative may bring its own
            total = values.cost.total * (self.dim if order == 2 else 1)
            cost = program.cost._replace(largest=values.cost.largest, total=total)
            rows = (point_shape(self.dim),)
            options = {"order": order, "tolerant": True, "max_iterations": self._max_iterations}
            self._functions[order] = self._compile(program, jet, rows, cost, **options)
        return self._functions[order]


def traceable_energy(traced: TracedModel) -> Energy:
    """The same energy in JAX, for use under `jit`."""
    values, layout = values_of(traced.outputs), traced.layout

    def at_points(points: Array, order: int) -> Jet:
        flat = jax.numpy.asarray(points).reshape(-1, layout.dim)
        program, function = differentiate(values, partial(stage, traced.binding), layout, order)
        parts, *derivatives, _ = vectorise(partial(function, program.operands), program.cost)(flat)
        jet = Jet(parts.sum(-1), *derivatives)
        if layout.periodic.any():
            jet = confine_angles(jet, flat, layout.periodic, np.zeros(layout.periodic.sum()))
        return _reshaped(jet, points)

    return at_points


def _reshaped(jet: Jet, points: Array) -> Jet:
    return jax.tree.map(lambda a: a.reshape(points.shape[:-1] + a.shape[1:]), jet)
