"""The posterior as the fit sees it: a batched energy on R^d, with NumPy on both sides."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from ..flow.estimators import Energy, Jet
from . import explain, replay
from .angles import confine_angles
from .batched import Batched, vectorise
from .placement import Placement
from .program import Cost, Program
from .traced import TracedModel, point_shape, seed_shape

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
        operands: list[Array] | None = None,
    ) -> None:
        self.given = traced.outputs.operands if operands is None else operands
        self.traced, self.layout, self.placement = traced, traced.layout, placement
        self.dim = traced.layout.dim
        self.precision = float(np.finfo(point_shape().dtype).eps)
        self.num_density_evals = self.num_gradient_evals = 0
        self.nan_gradients = np.zeros(self.dim, bool)  # seen where the density was finite
        self.operands = placement.put_operands(self.given)
        self.program = traced.outputs.only(lambda outputs: outputs.energy)
        self.work = self.program.cost.total + 20 * self.dim
        self._whole = traced.outputs.only(lambda o: (o.energy, o.posterior, o.log_likelihood))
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
        self.order = {"stein": 0, "hessian": 2}.get(estimator, 1)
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
        self._starts = self._compile_starts()

    def compile_values(self) -> None:
        """For a costly model, importance draws should not pay for gradients."""
        if not self.is_light:
            self._function(0)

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
        if self.is_light:
            values = self.sites(points, lambda posterior, _: {n: posterior[n] for n in names})
        else:
            program = self.traced.outputs.only(lambda o: {n: o.posterior[n] for n in names})
            values = self.compile_sites(program, optimise=False)(points, np.zeros((len(points), 2)))
        return np.hstack([value.reshape(len(points), -1) for value in values.values()])

    def sites(self, points: np.ndarray, choose: Callable[[dict, dict], Any]) -> Any:
        """`choose(posterior, log_likelihood)` of a light model."""
        return self._function(self.order)(points, pick=lambda found: choose(*found[-1]))

    def no_finite_start(self, point: np.ndarray) -> ModelError:
        return explain.explain_no_finite_start(self.traced, point)

    def compile_sites(
        self, program: Program, optimise: bool = True, single: bool = False
    ) -> Callable:
        """A part of the model's outputs, as a function of points and seeds."""
        cost = program.cost._replace(total=sys.maxsize) if single else program.cost
        rows = point_shape(self.dim), seed_shape()
        return self._compile(program.fingerprint, program, rows, cost, optimise=optimise)

    def _compile(
        self, key: Hashable, function: Callable, rows: tuple, cost: Cost, **options: bool
    ) -> Callable:
        return Batched(key, function, self.operands, rows, cost, self.placement, **options)

    def _function(self, order: int) -> Callable:
        if order not in self._functions:
            program = self._whole if self.is_light else self.program
            cost = program.cost._replace(total=program.cost.total * (self.dim if order == 2 else 1))
            self._functions[order] = self._compile(
                (program.fingerprint, order),
                energy_jet(program, order),
                (point_shape(self.dim),),
                cost,
                tolerant=True,
            )
        return self._functions[order]

    def _compile_starts(self) -> Batched:
        program, here = self.traced.starts, Placement()
        index = jax.ShapeDtypeStruct((), np.uint32)
        operands = here.put_operands(program.operands)
        compiled = program.fingerprint, program, operands, (index,), program.cost, here
        return Batched(*compiled, optimise=False, tolerant=True)


def traceable_energy(traced: TracedModel) -> Energy:
    """The same energy in JAX, for use under `jit`."""
    program, periodic = traced.outputs.only(lambda outputs: outputs.energy), traced.layout.periodic

    def energy(points: Array, order: int) -> Jet:
        flat = jax.numpy.asarray(points).reshape(-1, traced.layout.dim)
        at_point = partial(energy_jet(program, order), program.operands)
        parts, *derivatives, _ = vectorise(at_point, program.cost)(flat)
        jet = Jet(parts.sum(-1), *derivatives)
        if periodic.any():
            jet = confine_angles(jet, flat, periodic, np.zeros(periodic.sum()))
        return _reshaped(jet, points)

    return energy


def _reshaped(jet: Jet, points: Array) -> Jet:
    return jax.tree.map(lambda a: a.reshape(points.shape[:-1] + a.shape[1:]), jet)


def energy_jet(program: Program, order: int) -> Callable[[list[Array], Array], tuple]:
    """At one point: the energy's partial sums, its derivatives up to `order`, and then whatever
    else the program computes.
    """

    def jet(operands: list[Array], x: Array) -> tuple:
        def total(x: Array) -> tuple[Array, tuple]:
            found = program(operands, x, np.zeros(seed_shape().shape, np.uint32))
            parts, *rest = found if isinstance(found, tuple) else (found,)
            return parts.sum(), (parts, rest)

        if order == 0:
            return total(x)[1]
        gradient = jax.grad(total, has_aux=True)
        slope, (parts, rest) = gradient(x)
        if order == 1:
            return parts, slope, rest
        return parts, slope, jax.jacfwd(lambda x: gradient(x)[0])(x), rest

    return jet
