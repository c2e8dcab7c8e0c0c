"""The energy's gradient and Hessian at one point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from ..flow.arrays import Array
from .outputs import energy, evaluate
from .program import Program
from .replay import Bound
from .sites import Layout
from .traced import point_shape, seed_shape


def differentiate(
    values: Program, stage: Callable[..., Program], layout: Layout, order: int
) -> tuple[Program, Callable[[list[Array], Array], tuple]]:
    """A program that holds all that the derivatives depend on, and their function of its operands.

    `values` computes the energy, or the energy and the sites. The function gives the energy's
    partial sums, its derivatives up to `order`, and then a list of the sites, if any.
    """

    seed = np.zeros(seed_shape().shape, np.uint32)

    def of_program(operands: list[Array], x: Array) -> tuple:
        return _jet(lambda x: values(operands, x, seed), order, x)

    def of_model(model: Bound, x: Array) -> tuple:
        if isinstance(values.shapes, tuple):
            return _jet(lambda x: evaluate(model, layout, x, seed)[:2], order, x)
        return _jet(partial(energy, model, layout), order, x)

    if order == 0 or not values.has_own_derivatives:
        return values, of_program
    # The model's own rules are missing from its trace, so run it again, under differentiation.
    program = stage(of_model, point_shape(layout.dim)).only(lambda jet: jet)
    return program, program


def _jet(function: Callable, order: int, x: Array) -> tuple:
    def total(x: Array) -> tuple[Array, tuple]:
        found = function(x)
        parts, *rest = found if isinstance(found, tuple) else (found,)
        return parts.sum(), (parts, rest)

    if order == 0:
        return total(x)[1]
    gradient = jax.grad(total, has_aux=True)
    slope, (parts, rest) = gradient(x)
    if order == 1:
        return parts, slope, rest
    return parts, slope, jax.jacfwd(lambda x: gradient(x)[0])(x), rest
