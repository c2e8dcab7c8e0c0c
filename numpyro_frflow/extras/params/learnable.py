"""The potential as a function of the `param` sites too, compiled once for all their values."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to, constraints

from ...compile.batched import batch_size, for_few_calls
from ...compile.compiled import values_of
from ...compile.traced import TracedModel, point_shape, program_of
from ...errors import ModelError
from ...flow.arrays import Array, mapped, take
from ...flow.estimators import ValueAndGrad
from ...model.outputs import potential
from ...model.params import Params, with_params
from ...model.replay import Bound, trace_anywhere
from ...model.sites import Layout

_MIN_BLOCK = 32  # points; more than a rule has would only be padding


class Learnable:
    """That function. `theta` is all the params as one flat, unconstrained vector."""

    def __init__(self, traced: TracedModel) -> None:
        layout = self._layout = traced.layout
        start = program_of(traced.binding, lambda model, _: _chart(model, layout)[2], point_shape())
        sizes = {n: sum(a.size for a in jax.tree.leaves(own)) for n, own in start.shapes.items()}
        self._last_places = dict(zip(sizes, itertools.accumulate(sizes.values()), strict=True))
        theta = point_shape(sum(sizes.values()))
        most = batch_size(values_of(traced.outputs).cost)
        self._block = min(most, max(_MIN_BLOCK, 2 * layout.dim + 2))
        rows = point_shape(self._block, layout.dim), point_shape(self._block), theta
        try:
            program = program_of(traced.binding, partial(_slopes, layout), *rows).only(
                lambda all: all
            )
        except ModelError:
            raise
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ModelError(
                f'params="fit" cannot differentiate this model ({error}). Give the param sites '
                "priors with numpyro.sample, or values with params={...}."
            ) from error
        self._slopes = for_few_calls(program, *rows, size=1, optimise=True)
        ends = program_of(traced.binding, partial(_start_and_values, layout), theta)
        self._ends = for_few_calls(ends.only(lambda all: all), theta, size=1)
        self._size = theta.size

    def start(self) -> np.ndarray:
        """The initial `theta`. Raises `ModelError` for a value that its constraint excludes."""
        theta, is_finite, _ = take(self._ends(np.zeros((1, self._size))), 0)
        for name in self._layout.params:
            if not is_finite[name]:
                raise ModelError(
                    f"The param site '{name}' must start at finite values, strictly inside its "
                    "constraint. Change its initial value."
                )
        return theta.astype(float)

    def params(self, theta: np.ndarray) -> Params:
        values = jax.tree.map(lambda leaf: leaf[0, ...], self._ends(theta[None])[-1])
        return {name: values[name] for name in self._layout.params}

    def steepest(self, slope: np.ndarray) -> str:
        """The site that holds the largest entry of a vector like `theta`."""
        index = np.abs(slope).argmax()
        return next(name for name, end in self._last_places.items() if index < end)

    def __call__(
        self, theta: np.ndarray, points: Array, weights: Array = 1.0
    ) -> tuple[ValueAndGrad, np.ndarray]:
        """The potential, its gradients times `weights`, and their sum's gradient in `theta`."""
        flat = points.reshape(-1, self._layout.dim)
        index = np.arange(len(flat) + -len(flat) % self._block).reshape(-1, self._block)
        padded = np.zeros(index.size)
        padded[: len(flat)] = weights
        thetas = np.broadcast_to(theta, (len(index), self._size))
        parts, slopes, pulls = self._slopes(flat.take(index, 0, mode="clip"), padded[index], thetas)
        values = parts.sum(-1, dtype=float).ravel()[: len(flat)].reshape(points.shape[:-1])
        gradients = slopes.reshape(index.size, -1)[: len(flat)].reshape(points.shape)
        found = ValueAndGrad(np.where(np.isfinite(values), values, np.inf), gradients.astype(float))
        return found, pulls.sum(0, dtype=float)


def _chart(model: Bound, layout: Layout) -> tuple[Array, Callable[[Array], Params], Params]:
    """The initial `theta`, the map from any to the params, and the former's part for each site."""
    trace, maps, free = trace_anywhere(model), {}, {}
    for name in layout.params:
        maps[name] = biject_to(trace[name]["kwargs"].get("constraint", constraints.real))
        floats = jax.tree.map(partial(jnp.asarray, dtype=float), trace[name]["value"])
        free[name] = jax.tree.map(maps[name].inv, floats)
    theta, unravel = ravel_pytree(free)

    def constrain(theta: Array) -> Params:
        return {name: jax.tree.map(maps[name], own) for name, own in unravel(theta).items()}

    return theta, constrain, free


def _start_and_values(layout: Layout, model: Bound, theta: Array) -> tuple:
    start, constrain, free = _chart(model, layout)
    is_finite = {name: jnp.isfinite(ravel_pytree(own)[0]).all() for name, own in free.items()}
    return start, is_finite, constrain(theta)


def _slopes(layout: Layout, model: Bound, points: Array, weights: Array, theta: Array) -> tuple:
    """The potential's partial sums at a block of points, and its gradients in them and in `theta`.

    What depends on the params alone, such as a network's features, is computed once a block.
    """
    constrain = _chart(model, layout)[1]

    def total(points: Array, theta: Array) -> tuple[Array, Array]:
        parts = mapped(partial(potential, with_params(model, constrain(theta)), layout))(points)
        return weights @ parts.sum(-1), parts

    slopes, parts = jax.grad(total, (0, 1), has_aux=True)(points, theta)
    return parts, *slopes
