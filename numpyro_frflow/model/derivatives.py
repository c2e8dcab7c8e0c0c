"""The energy's gradient and Hessian at one point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..flow.arrays import Array
from .outputs import Outputs, Sites, energy, evaluate
from .program import Program
from .replay import Bound
from .sites import Layout
from .traced import point_shape, seed_shape


class Values(NamedTuple):
    energy: Array  # partial sums
    sites: Sites | None


def values_of(outputs: Program, with_sites: bool = False) -> Program:
    """The part of a model's outputs that is compiled together with its derivatives."""
    return outputs.only(partial(_values, with_sites))


def differentiate(
    values: Program, stage: Callable[..., Program], layout: Layout, order: int
) -> tuple[Program, Callable[[list[Array], Array], tuple]]:
    """A program that holds all that the derivatives depend on, and their function of its operands.

    `values` comes from `values_of`. The function gives the energy's partial sums, its derivatives
    up to `order`, and then the sites or None.
    """
    seed = np.zeros(seed_shape().shape, np.uint32)

    def of_program(operands: list[Array], x: Array) -> tuple:
        return _jet(lambda x: values(operands, x, seed), order, x)

    def of_model(model: Bound, x: Array) -> tuple:
        if values.shapes.sites is None:
            return _jet(lambda x: Values(energy(model, layout, x), None), order, x)
        return _jet(lambda x: _values(True, evaluate(model, layout, x, seed)), order, x)

    if order == 0 or not values.has_own_derivatives:
        return values, of_program
    # The model's own rules are missing from its trace, so run it again, under differentiation.
    program = stage(of_model, point_shape(layout.dim)).only(lambda jet: jet)
    return program, program


def _values(with_sites: bool, outputs: Outputs) -> Values:
    return Values(outputs.energy, outputs.sites if with_sites else None)


def _jet(function: Callable[[Array], Values], order: int, x: Array) -> tuple:
    def total(x: Array) -> tuple[Array, Values]:
        found = function(x)
        return found.energy.sum(), found

    if order == 0:
        return tuple(function(x))
    gradient = jax.grad(total, has_aux=True)
    slope, found = gradient(x)
    if order == 1:
        return found.energy, slope, found.sites
    return found.energy, slope, jax.jacfwd(lambda x: gradient(x)[0])(x), found.sites
