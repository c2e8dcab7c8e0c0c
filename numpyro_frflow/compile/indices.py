"""Find an index that is out of range, or pandas' code -1, and the site that depends on it.

A quick look computes the indices alone. Only if one strays is the model run, once as it is and
once with that index pointed at another entry. If no site changes, the model discards the read.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import ModelError
from ..flow.arrays import Array
from ..model.arguments import named_numbers
from ..model.binding import Binding
from ..model.data import is_distributed
from ..model.outputs import Terms, terms_at
from .aside import compile_aside
from .batched import for_few_calls
from .datasets import Datasets
from .jax_internals import dependents, operations
from .lookups import Lookup, find_strays, has_lookup, redirected
from .program import Program
from .traced import TracedModel, point_shape, program_of

# The sizes of the points at which a model is tried. The small ones keep it from overflowing.
_SCALES = np.geomspace(2, 1e-3, 8)
_DATASET_INDEX = jax.ShapeDtypeStruct((), np.uint32)


class BadIndex(NamedTuple):
    """An index that a site depends on, and that the user cannot have meant."""

    site: str
    value: int
    size: int  # of the axis that it indexes
    argument: str | None  # whose codes give the index, if that is -1; else it is out of range
    is_write: bool = False
    is_shifted: bool = False  # the codes count from 0, and the model takes 1 off

    def __str__(self) -> str:
        if self.is_shifted:
            return (
                f"Site '{self.site}' depends on the index -1, which picks the last of {self.size} "
                f"entries. The codes in '{self.argument}' count from 0 already, so take nothing "
                f"off them. If the last entry is meant, write (i - 1) % {self.size}."
            )
        if self.argument is not None:
            return (
                f"Site '{self.site}' depends on the index -1 in '{self.argument}', which is "
                f"pandas' code for an unknown label, and picks the last of {self.size} entries. "
                "Drop or mask those rows, or give them a group of their own."
            )
        what, option = "take the nearest entry", 'write x.at[i].get(mode="clip")'
        if self.is_write:
            what, option = "drop what is written there", 'pass mode="drop"'
        return (
            f"Site '{self.site}' depends on an index that is out of range: {self.value}, on an "
            f"axis of size {self.size}. JAX would {what}. Count from 0, so that the indices run "
            f"from 0 to {self.size - 1}. If that is meant, {option}."
        )


class _Stray(NamedTuple):
    """A lookup that strays in some data sets."""

    reports: np.ndarray  # (data sets, 2), as from `find_strays`
    argument: str | None = None
    is_shifted: bool = False


def check_indices(traced: TracedModel) -> None:
    """Raise `ModelError` if a site depends on a bad index."""
    for found in bad_indices_of_fit(traced).values():
        raise ModelError(str(found))


def bad_indices_of_fit(
    traced: TracedModel, datasets: Datasets | None = None
) -> dict[int, BadIndex]:
    """The gravest bad index of each data set that has any. One set by a latent is not seen."""
    data, count = traced.binding, 1
    tracing_function: Callable[..., Program] = partial(program_of, data)
    if datasets is not None:
        data = dataclasses.replace(data, data=datasets.data)
        count, tracing_function = datasets.size, datasets.program_of
    if not _strays(traced.outputs, data, count):
        return {}
    layout = traced.layout
    program = tracing_function(lambda model, x: terms_at(model, layout, x), point_shape(layout.dim))
    points = _SCALES[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(_SCALES), layout.dim))
    return bad_indices(program, list(layout.axes), data, count, points)


def bad_indices(
    program: Program, order: Sequence[str], data: Binding, count: int = 1, *probes: np.ndarray
) -> dict[int, BadIndex]:
    """The same for a `program` that gives `Terms` at the `probes`, with its sites in `order`."""
    strays = _strays(program, data, count)
    if not strays:
        return {}
    changes = _comparison(program, list(strays), probes)
    found: dict[int, BadIndex] = {}
    for lookup in sorted(strays, key=lambda lookup: lookup.is_wrap):
        reports, argument, is_shifted = strays[lookup]
        dataset_indices = np.flatnonzero(reports.any(1))
        densities, deterministic = changes(lookup, dataset_indices)
        # What a density discards is padding, also where a deterministic site shows it.
        changed = densities if _feeds_a_density(lookup, program) else deterministic
        for site in filter(changed.__contains__, order):
            for dataset_index in dataset_indices[changed[site]].tolist():
                value = lookup.nearest_stray(reports[dataset_index])
                found.setdefault(
                    dataset_index,
                    BadIndex(site, value, lookup.size, argument, lookup.is_write, is_shifted),
                )
    return found


def _strays(program: Program, data: Binding, count: int) -> dict[Lookup, _Stray]:
    """Indices that are out of range, and wraps of a -1 that comes from an argument."""
    if not any(map(has_lookup, operations(program.jaxpr))):
        return {}
    unknown = [None] * (len(program.jaxpr.invars) - len(program.operands))
    screen = _derived(program, lambda own: find_strays(program.jaxpr, [*own, *unknown])).pruned()
    if not screen.shapes:
        return {}

    def reports(operands: list[Array]) -> dict[Lookup, np.ndarray]:
        own = dataclasses.replace(screen, operands=operands)
        return compile_aside(own, _DATASET_INDEX, size=None if count > 1 else 1)(np.arange(count))

    seen = {lookup: own for lookup, own in reports(screen.operands).items() if own.any()}
    found = {lookup: _Stray(own) for lookup, own in seen.items() if not lookup.is_wrap}
    if len(found) < len(seen):
        for name, is_shifted, operands in _without_unknown_codes(
            screen.operands, named_numbers(data)
        ):
            for lookup, left in reports(operands).items():
                if lookup.is_wrap and lookup in seen and (gone := seen[lookup] * (left == 0)).any():
                    found.setdefault(lookup, _Stray(gone, name, is_shifted))
    return found


def _without_unknown_codes(
    operands: list[Array], arguments: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, bool, list[Array]]]:
    """Each argument that may give -1, whether by a shift, and operands in which it does not."""

    def recoded(codes: np.ndarray, lowest: int, operand: Array) -> Array:
        may_hold_codes = operand.ndim and jnp.issubdtype(operand.dtype, np.number)
        if is_distributed(operand) or not may_hold_codes:
            return operand
        values = np.unique(own := np.asarray(operand))
        if lowest == -1:
            # A list of positions that the model wrote has each once, and a length of its own.
            are_rows = len(values) < own.size or len(own) in codes.shape
            return own * (own != -1) if are_rows and np.isin(values, codes).all() else operand
        for shift in (0, 1):  # JAX takes the 1 off, or NumPy has
            are_rows = len(values) < own.size and np.array_equal(values + shift, np.unique(codes))
            if are_rows or np.array_equal(own.ravel() + shift, codes.ravel()):
                return own + (own == -shift)
        return operand

    for name, codes in arguments.items():
        if (codes == -1).any():
            yield name, False, [recoded(codes, -1, operand) for operand in operands]
        elif codes.size and codes.min() == 0 and (codes == np.round(codes)).all():
            yield name, True, [recoded(codes, 0, operand) for operand in operands]


def _comparison(
    program: Program, lookups: list[Lookup], probes: Sequence[np.ndarray]
) -> Callable[[Lookup, np.ndarray], Terms]:
    """A function that says, by site and for some data sets, if a lookup's strays change it."""

    def digests(own: list[Array], which: Array, share: Array, *probe: Array) -> Terms:
        chosen = {lookup: which == number for number, lookup in enumerate(lookups)}
        outputs = redirected(program.jaxpr, [*own, *probe], chosen, share)
        return jax.tree.unflatten(jax.tree.structure(program.shapes), map(_digest, outputs))

    shares = np.arange(len(_SCALES)) / len(_SCALES)
    rows = [
        jax.ShapeDtypeStruct((), np.int32),
        *(point_shape(*a.shape[1:]) for a in (shares, *probes)),
    ]
    function = for_few_calls(_derived(program, digests, *rows), _DATASET_INDEX, *rows)

    def changes(lookup: Lookup, dataset_indices: np.ndarray) -> Terms:
        dataset_index, probe = (
            a.ravel() for a in np.meshgrid(dataset_indices, np.arange(len(shares)))
        )
        before, after = (
            function(
                dataset_index, np.full(len(probe), which), *(a[probe] for a in (shares, *probes))
            )
            for which in (-1, lookups.index(lookup))
        )
        return jax.tree.map(lambda a, b: (a != b).reshape(len(shares), -1).any(0), before, after)

    return changes


def _feeds_a_density(lookup: Lookup, program: Program) -> bool:
    places = jax.tree.unflatten(
        jax.tree.structure(program.shapes), range(len(program.jaxpr.outvars))
    )
    fed = dependents(program.jaxpr, lookup.path[0]).outputs
    return not set(fed).isdisjoint(places.densities.values())


def _derived(program: Program, function: Callable, *inputs: Any) -> Program:
    """The program of `function(operands, *inputs)`, whose first input picks the data set."""

    def of_dataset(operands: list[Array], dataset_index: Array, *inputs: Array) -> Any:
        return function(program.own(operands, dataset_index), *inputs)

    derived = Program.trace(of_dataset, program.operands, _DATASET_INDEX, *inputs)
    return dataclasses.replace(derived, operands=[*derived.operands, *program.operands])


def _digest(values: Array) -> Array:
    """The sum of the bits of an array, in which all NaN are alike, and so are both zeros."""
    own = jnp.nan_to_num(jnp.real(values).astype(np.float32), nan=np.pi)
    return jax.lax.bitcast_convert_type(jnp.where(own == 0, 0, own), np.uint32).sum(dtype=np.uint32)
