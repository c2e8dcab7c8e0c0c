"""Trace a model with its data, in the most faithful way that lets it run."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..flow.arrays import Array
from ..model import replay
from ..model.binding import Binding, in_first_way_that_runs
from ..model.data import is_distributed, leaves, snapshot, watch
from ..model.outputs import Observations, Outputs, evaluate
from ..model.refusals import check_closure, check_sites
from ..model.sites import Layout, read_layout
from ..model.starts import GivenStarts
from .batched import for_few_calls
from .devices import check_meshes_agreed, check_on_one_mesh, on_one_mesh
from .guards import FEW_ITERATIONS
from .jax_internals import is_remembered_wrongly
from .precision import users_float
from .program import Program

MAX_LOG_LIKELIHOOD_VALUES = 100_000_000
_IN_FORMULAS = 0.0, 1.0, -0.5, math.pi, 2 * math.pi

_FROM_A_STRATEGY = 4  # one for each of the usual number of chains
_BOX_RADIUS = 2.0  # of the sites that a start leaves out, as in NumPyro's init_to_uniform


@dataclass(frozen=True)
class TracedModel:
    """A model with its data, as programs."""

    binding: Binding
    kept: Binding  # the same with a snapshot of the data, for use after the fit
    layout: Layout
    starts: Program  # of the number of a start
    outputs: Program  # of a point and a seed
    observations: Observations | None  # if they take no computing
    has_given_start: bool  # `starts` follows an `init_strategy`
    given_starts: np.ndarray  # (n, d), besides those
    num_rows: int  # see `_count_rows`

    @property
    def num_observations(self) -> int:
        return sum(shape.size for shape in self.outputs.shapes.sites.log_likelihood.values())

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each site in the posterior and each kept observed one, in model order."""
        sites = self.outputs.shapes.sites
        found = sites.posterior | sites.log_likelihood
        for name, data in self.outputs.shapes.observations.values.items():
            found[name] = data if data.size >= found[name].size else found[name]
        return {name: found[name].shape for name in self.layout.axes if name in found}

    def keeps_log_likelihood(self, num_draws: int) -> bool:
        return num_draws <= draws_with_log_likelihood(self.num_observations)


def draws_with_log_likelihood(num_observations: int) -> int:
    """The most draws whose log likelihood is kept unasked."""
    return MAX_LOG_LIKELIHOOD_VALUES // max(num_observations, 1)


def point_shape(*shape: int) -> jax.ShapeDtypeStruct:
    """The type of an array of that shape in the user's precision."""
    return jax.ShapeDtypeStruct(shape, users_float())


def precision() -> float:
    """The relative rounding error of the user's floats."""
    return float(np.finfo(point_shape().dtype).eps)


def seed_shape(*batch: int) -> jax.ShapeDtypeStruct:
    """The type of the raw data of a random key."""
    return jax.ShapeDtypeStruct((*batch, 2), np.uint32)


def trace_model(
    model: Callable,
    args: tuple,
    kwargs: dict[str, Any],
    rng: np.random.Generator,
    init_strategy: Callable | None = None,
    compact: bool = True,
) -> TracedModel:
    """The traced model.

    If `compact`, values that `obs_mask` marks as observed get no coordinates.
    """
    seed, data = rng.integers(1 << 63), on_one_mesh((args, kwargs))
    saved = snapshot(data)
    undo_changes = watch(data, saved)

    def trace(binding: Binding) -> TracedModel:
        return _trace_binding(binding, saved, np.random.default_rng(seed), init_strategy, compact)

    check_closure(model)
    stale = any(map(is_remembered_wrongly, leaves(data)))
    try:
        traced = _first_that_runs(trace, Binding(model, data, copied=stale), compact)
    except Exception:
        if not undo_changes():
            raise
    else:
        if not undo_changes():
            return traced
    return _first_that_runs(trace, Binding(model, saved, copied=True), compact)


def _first_that_runs(
    trace: Callable[[Binding], TracedModel], binding: Binding, compact: bool
) -> TracedModel:
    try:
        traced = in_first_way_that_runs(trace, binding)
    except Exception as fault:
        check_meshes_agreed(fault)
        raise
    if compact and any(z.imputed and z.free is None for z in traced.layout.latents):
        # A traced mask hides what is missing, which costs a coordinate for each value.
        with contextlib.suppress(Exception):
            return trace(dataclasses.replace(traced.binding, eager=True))
    return traced


def _trace_binding(
    binding: Binding,
    saved: Any,
    rng: np.random.Generator,
    init_strategy: Callable | None,
    compact: bool,
) -> TracedModel:
    layouts, known = [], []

    def start(model: Binding, index: Array) -> Array:
        trace, from_box = replay.trace_at_start(model, index, rng, init_strategy)
        layouts.append(read_layout(trace, compact))
        check_sites(trace, layouts[0])
        return replay.flat_point(trace, layouts[0], from_box)

    def outputs(model: Binding, x: Array, seed: Array) -> Any:
        found = evaluate(model, layouts[0], x, seed)
        computed = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(found.observations))
        known.append(None if computed else found.observations)
        return found

    starts = program_of(binding, start, jax.ShapeDtypeStruct((), np.uint32)).pruned()
    program = program_of(binding, outputs, point_shape(layouts[0].dim), seed_shape())
    if penalties := _penalties(program, layouts[0]):
        scored = tuple(name for name in layouts[0].scored if name not in penalties)
        layouts[0], known[:] = dataclasses.replace(layouts[0], scored=scored), []
        program = program_of(binding, outputs, point_shape(layouts[0].dim), seed_shape())
    check_on_one_mesh(program.operands)
    num_rows = _count_rows(program, layouts[0])
    if any(map(is_distributed, program.operands)):
        program, known[0] = program.only(_without_rows), Observations({}, {})
    kept = dataclasses.replace(binding, data=saved)
    return TracedModel(
        binding=binding,
        kept=kept,
        layout=layouts[0],
        starts=starts,
        outputs=program,
        observations=known[0],
        has_given_start=init_strategy is not None,
        given_starts=np.empty((0, layouts[0].dim)),
        num_rows=num_rows,
    )


def _penalties(outputs: Program, layout: Layout) -> list[str]:
    """The factors beside an observed site that are one number, and read no array of data.

    They belong to the prior, as a soft constraint or a Jacobian does.
    """

    def is_penalty(name: str) -> bool:
        own = outputs.only(lambda found: found.sites.log_likelihood[name])
        return not (own.shapes.shape or any(array.shape for array in own.pruned().operands))

    factors = (name for name in layout.factors if name in layout.scored and layout.observed)
    return list(filter(is_penalty, factors))


def _count_rows(outputs: Program, layout: Layout) -> int:
    """The number of observed values, and at least 1.

    A `factor` may hide its data in a sum, so there the longest axis of the data counts too.
    """
    shapes = outputs.shapes
    scored, data = shapes.sites.log_likelihood, shapes.observations.values
    observed = sum(max(scored[name].size, data[name].size) for name in layout.observed)
    axes = [size for operand in outputs.operands for size in operand.shape if layout.factors]
    return max(1, observed, *axes)


def _without_rows(outputs: Outputs) -> Outputs:
    """The outputs less those for each row, which would be gathered from all processes."""
    sites = outputs.sites._replace(log_likelihood={})
    return outputs._replace(sites=sites, observations=Observations({}, {}))


def program_of(binding: Binding, function: Callable, *inputs: Any) -> Program:
    """The program of `function(model, *inputs)`."""
    given_floats = any(map(_is_float, leaves(binding.data)))
    return Program.trace(
        partial(function, binding), *inputs, is_data=partial(_may_be_data, given_floats)
    )


def _may_be_data(given_floats: bool, value: float) -> bool:
    """Whether a float should be an operand.

    Constants compile faster, and a wrong guess costs only one more compilation. A float of few
    digits is taken to be from the model's text, unless the model was given floats.
    """
    constants = _IN_FORMULAS if given_floats else (*_IN_FORMULAS, float(f"{value:.3g}"))
    return not any(math.isclose(value, c, rel_tol=1e-7, abs_tol=1e-30) for c in constants)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or getattr(leaf, "shape", None) == ()


def _trace_starts(
    binding: Binding, layout: Layout, rng: np.random.Generator, init_strategy: Callable
) -> Program:
    """The program of the points that `init_strategy` gives, by their numbers."""

    def start(model: Binding, index: Array) -> Array:
        trace, from_box = replay.trace_at_start(model, index, rng, init_strategy)
        return replay.flat_point(trace, layout, from_box)

    return program_of(binding, start, jax.ShapeDtypeStruct((), np.uint32)).pruned()


def trace_outputs(program_of: Callable[..., Program], layout: Layout) -> Program:
    """The program of `outputs.evaluate`, traced by `program_of`."""
    inputs = point_shape(layout.dim), seed_shape()
    return program_of(lambda model, x, seed: evaluate(model, layout, x, seed), *inputs)


def with_given_starts(traced: TracedModel, given: GivenStarts) -> TracedModel:
    """The same model with those starts. Raises `ValueError` for a wrong name or shape."""
    if not given.values and given.strategy is None:
        return traced
    rng = np.random.default_rng(0)  # they are the user's, and need not vary with the key
    rows = [_flattened(own, traced.layout) for own in given.values]
    if given.strategy is not None:
        program = _trace_starts(traced.binding, traced.layout, rng, given.strategy)
        index = jax.ShapeDtypeStruct((), np.uint32)
        draw = for_few_calls(program, index, max_iterations=FEW_ITERATIONS)
        rows += list(np.unique(draw(np.arange(_FROM_A_STRATEGY)), axis=0))
    points = np.array(rows, float)
    box = rng.uniform(-_BOX_RADIUS, _BOX_RADIUS, points.shape)
    return dataclasses.replace(traced, given_starts=np.where(np.isnan(points), box, points))


def _flattened(values: Mapping[str, Array], layout: Layout) -> Float[np.ndarray, " d"]:
    """The values as one point, with NaN for each site that is left out."""
    point, latents = np.full(layout.dim, np.nan), {own.name: own for own in layout.latents}
    for name, value in values.items():
        if name not in latents:
            raise ValueError(
                f"A start is given for '{name}', which is none of the continuous latent sites "
                f"{list(latents)}."
            )
        if np.shape(value) != latents[name].shape:
            raise ValueError(
                f"The start of site '{name}' has the shape {np.shape(value)}. Give its "
                f"unconstrained value, of shape {latents[name].shape}."
            )
        if latents[name].support.kind == "circular" and not layout.is_bare:
            value = np.pi * np.tanh(np.asarray(value) / 2)  # NumPyro's own map to the circle
        point[layout.slices[name]] = latents[name].flatten(np.asarray(value))
    return point
