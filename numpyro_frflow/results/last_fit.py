"""What `FRFlow` remembers of its last fit, and of the model and the data behind it."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..compile.batched import for_few_calls
from ..compile.program import Program
from ..compile.traced import (
    TracedModel,
    point_shape,
    precision,
    program_of,
    seed_shape,
    trace_model,
    trace_outputs,
)
from ..fit.state import State
from ..flow.approximation import Approximation
from ..flow.arrays import count_rows, evenly
from ..model.arguments import named_numbers
from ..model.binding import Binding
from ..model.data import Arguments, is_distributed
from ..model.params import Flattened, Params
from ..model.signature import Signature, bound_to_outline, read_abstractly
from ..model.sites import Layout, Trace
from ..target import Target
from ..verdict.diagnostics import Diagnostics

_POINTS = 4
# What another machine or precision may do to the potential: in nats, and in units of its last
# place.
_TOLERANCE, _ROUNDING = 0.05, 16


@dataclass(frozen=True)
class FittedModel:
    """What a fit keeps of its model and data. Unlike a trace, it can be pickled."""

    binding: Binding  # with a snapshot of the data
    layout: Layout
    shapes: dict[str, tuple[int, ...]]
    scored_shapes: dict[str, tuple[int, ...]]  # of each site's log likelihood
    checksum: int  # of all the numbers that the model read
    x64: bool
    is_distributed: bool

    @classmethod
    def of(cls, traced: TracedModel) -> FittedModel:
        scored = {n: own.shape for n, own in traced.outputs.shapes.sites.log_likelihood.items()}
        sizes, x64 = (traced.shapes, scored), jax.config.jax_enable_x64
        spread = any(map(is_distributed, traced.outputs.operands))
        return cls(traced.kept, traced.layout, *sizes, _checksum(traced.outputs), x64, spread)

    @property
    def num_observations(self) -> int:
        return sum(map(math.prod, self.scored_shapes.values()))

    def check_data(self) -> None:
        """Raise unless the model can be run on its data again."""
        self._check_all_here()
        self.check_unchanged()

    def is_of(self, data: Arguments) -> bool:
        """Whether the model computes the same from the same numbers with those arguments."""
        if self.is_distributed or self.x64 != jax.config.jax_enable_x64:
            return False
        now = trace_model(self.binding.model, *data, np.random.default_rng(0)).outputs
        before = trace_outputs(partial(program_of, self.binding), self.layout)
        return now.fingerprint == before.fingerprint and _checksum(now) == self.checksum

    def _check_all_here(self) -> None:
        if self.is_distributed:
            raise RuntimeError(
                "The rows of the data are spread over processes, and this would gather them. Pass "
                "get_samples() and each process's own rows to NumPyro's Predictive or "
                "log_likelihood."
            )

    def check_unchanged(self) -> None:
        """Raise if the model reads other numbers from outside its copied arguments."""
        if self.x64 != jax.config.jax_enable_x64:  # then every number is another
            return
        outputs = trace_outputs(partial(program_of, self.binding), self.layout)
        if _checksum(outputs) != self.checksum:
            raise RuntimeError(
                "The model reads other numbers than it did when it was fitted, from a global "
                "variable or a closure. Restore them, or fit again with the data as arguments."
            )


def _checksum(program: Program) -> int:
    total = 0
    for operand in program.operands:
        is_key = jax.dtypes.issubdtype(operand.dtype, jax.dtypes.prng_key)
        if not (is_key or is_distributed(operand)):
            total = zlib.crc32(np.ascontiguousarray(operand).reshape(-1).view(np.uint8).data, total)
    return total


class Digest(NamedTuple):
    """Enough of the data to know them again, and too little to restore them.

    Checksums see any change to an argument's numbers. The potential sees what else the model reads.
    """

    points: np.ndarray  # (n, d), some of the draws, in the precision of the fit
    potentials: np.ndarray  # (n,)
    checksums: dict[str, int]  # by the name of an argument or of its part

    @classmethod
    def at_draws(cls, target: Target, draws: np.ndarray) -> Digest:
        """A digest without checksums, which are not worth their time until a fit is saved."""
        points = draws[evenly(_POINTS, len(draws))].astype(target.dtype)
        return cls(points, target.potential(points, 0).value, {})

    def with_checksums(self, data: Binding) -> Digest:
        """The digest with checksums of the numbers as float32, whatever their container."""
        numbers = named_numbers(data, with_scalars=True)
        with np.errstate(over="ignore"):
            arrays = {name: own.astype("<f4") + 0 for name, own in numbers.items()}
        flat = {name: np.where(np.isnan(a), np.nan, a).ravel() for name, a in arrays.items()}
        return self._replace(checksums={name: zlib.crc32(a.data) for name, a in flat.items()})

    def difference_from(self, traced: TracedModel) -> str:
        """How the model or the data of `traced` differ from these, as a clause. Empty if alike."""
        for name, checksum in self.with_checksums(traced.binding).checksums.items():
            if self.checksums.get(name, checksum) != checksum:
                return f"'{name}' holds other numbers"
        program = traced.outputs.only(lambda outputs: outputs.potential)
        potential = for_few_calls(
            program,
            point_shape(traced.layout.dim),
            seed_shape(),
            size=1,
            is_wide=self.points.dtype == np.float64,
        )
        found = potential(self.points, np.zeros((len(self.points), 2))).sum(-1, dtype=float)
        found[~np.isfinite(found)] = np.inf
        rounding = _ROUNDING * max(precision(), float(np.finfo(self.points.dtype).eps))
        if np.allclose(found, self.potentials, rounding, _TOLERANCE):
            return ""
        return "the log density at the saved draws is another"


class LastFit(NamedTuple):
    """The last fit. An interrupted or a loaded one lacks some of it."""

    approximation: Approximation
    signature: Signature
    model: FittedModel | None
    params: Params
    diagnostics: Diagnostics | None = None
    samples: dict[str, np.ndarray] | None = None
    result: Any = None
    outline: Any = None  # of the arguments, if it was loaded
    stats: dict[str, np.ndarray] | None = None  # the result's `sample_stats`
    origin: dict[str, Any] | None = None  # see `inference_data.origin`
    digest: Digest | None = None
    is_widened: bool = False  # its model was traced in float64 unasked, and so always must be
    state: State | None = None  # None if its density was not yet fitted, or its file holds none
    goal: int | None = None  # the draws that it was to have, if it was stopped before its end

    @property
    def num_draws(self) -> int:
        return count_rows(self.samples) if self.samples else 0

    @property
    def has_ended(self) -> bool:
        """Whether it has all of its draws."""
        return self.samples is not None and self.goal is None

    @property
    def is_corrected(self) -> bool:
        """Whether it has draws that were corrected, or that need not be."""
        found = self.diagnostics
        return found is not None and (found.reliable or found.correction != "none")

    def outranks(self, newer: LastFit) -> bool:
        """Whether it must not be replaced by a stopped fit whose draws are of a mere density."""
        is_provisional = not (newer.has_ended or newer.is_corrected)
        return is_provisional and (self.has_ended or self.is_corrected)

    @property
    def why_widened(self) -> str | None:
        """The reason to trace its model in float64, if there is one."""
        return "its fit needed that" if self.is_widened else None

    @property
    def start(self) -> State | Approximation | None:
        """What a fit goes on from. It is None if this one was stopped in its search for modes."""
        steps = self.diagnostics.history if self.diagnostics and self.goal else ()
        return self.state or (None if steps and steps[-1].stage == "starts" else self.approximation)

    def whole_params(self, model: Callable) -> Params:
        """The params, with each `Flattened` tree in the structure that `model` gives it."""
        flattened = {name: own for name, own in self.params.items() if isinstance(own, Flattened)}
        if not flattened:
            return self.params
        if self.model is None and self.outline is None:
            raise RuntimeError(
                f"The param site '{next(iter(flattened))}' takes its structure from the model, "
                "which needs the data in order to run. Call attach_data(...) first."
            )

        def bind() -> Binding:
            return self.model.binding if self.model else bound_to_outline(model, self.outline)

        def read(trace: Trace) -> Params:
            return {name: own.like(trace[name]["value"], name) for name, own in flattened.items()}

        return self.params | read_abstractly(bind, read)

    def sharing(self, arrays: Mapping[str, Any]) -> LastFit:
        """A copy whose draws are views of those JAX arrays of them, where their types agree."""
        samples = {
            name: np.asarray(arrays[name])
            if name in arrays and (arrays[name].dtype, arrays[name].shape) == (own.dtype, own.shape)
            else own
            for name, own in (self.samples or {}).items()
        }
        return self._replace(samples=samples)

    @property
    def whole_digest(self) -> Digest | None:
        """The digest, with the checksums of the data if those are at hand."""
        if self.digest is None or self.model is None:
            return self.digest
        return self.digest.with_checksums(self.model.binding)
