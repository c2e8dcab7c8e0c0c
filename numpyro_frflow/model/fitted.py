"""What a fit keeps of its model and data. Unlike a trace, it can be pickled."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from .binding import Binding
from .placement import is_spread
from .program import Program
from .sites import Layout
from .traced import TracedModel, stage, trace_outputs


@dataclass(frozen=True)
class FittedModel:
    binding: Binding  # with a snapshot of the data
    layout: Layout
    shapes: dict[str, tuple[int, ...]]
    scored_shapes: dict[str, tuple[int, ...]]  # of each site's log likelihood
    checksum: int  # of all the numbers that the model read
    x64: bool
    is_spread: bool

    @classmethod
    def of(cls, traced: TracedModel) -> FittedModel:
        scored = {n: own.shape for n, own in traced.outputs.shapes.sites.log_likelihood.items()}
        sizes, x64 = (traced.shapes, scored), jax.config.jax_enable_x64
        spread = any(map(is_spread, traced.outputs.operands))
        return cls(traced.kept, traced.layout, *sizes, _checksum(traced.outputs), x64, spread)

    @property
    def num_observations(self) -> int:
        return sum(map(math.prod, self.scored_shapes.values()))

    def check_data(self) -> None:
        """Raise unless the model can be run on its data again."""
        self._check_all_here()
        self._check_unchanged()

    def _check_all_here(self) -> None:
        if self.is_spread:
            raise RuntimeError(
                "The rows of the data are spread over processes, and this would gather them. Pass "
                "get_samples() and each process's own rows to NumPyro's Predictive or "
                "log_likelihood."
            )

    def _check_unchanged(self) -> None:
        """The arguments were copied, but what the model reads from elsewhere could not be."""
        if self.x64 != jax.config.jax_enable_x64:  # then every number is another
            return
        if _checksum(trace_outputs(partial(stage, self.binding), self.layout)) != self.checksum:
            raise RuntimeError(
                "The model reads other numbers than it did when it was fitted, from a global "
                "variable or a closure. Restore them, or fit again with the data as arguments."
            )


def _checksum(program: Program) -> int:
    total = 0
    for operand in program.operands:
        is_key = jax.dtypes.issubdtype(operand.dtype, jax.dtypes.prng_key)
        if not (is_key or is_spread(operand)):
            total = zlib.crc32(np.ascontiguousarray(operand).reshape(-1).view(np.uint8).data, total)
    return total
