"""A traced model's potential with its derivatives, as functions in JAX."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..flow.angles import confine_angles
from ..flow.arrays import Array
from ..flow.estimators import Potential, ValueAndGrad
from ..model.outputs import Outputs, Sites, evaluate, potential
from ..model.replay import Bound
from ..model.sites import Layout
from .batched import vectorise
from .program import Program
from .traced import TracedModel, point_shape, program_of, seed_shape

NO_SEED = np.zeros(seed_shape().shape, np.uint32)  # only the draws of discrete latents read one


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
        return in_shape_of(found, points)

    return at_points


def in_shape_of(found: ValueAndGrad, points: Array) -> ValueAndGrad:
    """What was found for the flattened points, with their own leading axes."""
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

    def of_program(operands: list[Array], x: Array) -> tuple:
        return _with_derivatives(lambda x: values(operands, x, NO_SEED), order, x)

    def of_model(model: Bound, x: Array) -> tuple:
        def at(x: Array) -> Values:
            if values.shapes.sites is None:
                return Values(potential(model, layout, x), None)
            return _values(True, evaluate(model, layout, x, NO_SEED))

        return _with_derivatives(at, order, x)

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
