"""What a saved fit keeps of its data: enough to know them again, and too little to restore them."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from ..flow.arrays import evenly
from ..target import Target
from .arguments import named_numbers
from .batched import for_few_calls
from .binding import Binding
from .traced import TracedModel, point_shape, precision, seed_shape

_POINTS = 4
# What another machine or precision may do to the energy: in nats, and in units of its last place.
_TOLERANCE, _ROUNDING = 0.05, 16


class Digest(NamedTuple):
    """Checksums see any change to an array argument. The energy sees what else the model reads."""

    points: np.ndarray  # (n, d), some of the draws, in the precision of the fit
    energies: np.ndarray  # (n,)
    checksums: dict[str, int]  # by the name of an argument or of its part

    @classmethod
    def at_draws(cls, target: Target, draws: np.ndarray) -> Digest:
        """Without checksums, which are not worth their time until a fit is saved."""
        points = draws[evenly(_POINTS, len(draws))].astype(target.dtype)
        return cls(points, target.energy(points, 0).value, {})

    def with_checksums(self, data: Binding) -> Digest:
        """Of the numbers as float32, so that neither their type nor their container matters."""
        with np.errstate(over="ignore"):
            arrays = {name: own.astype("<f4") + 0 for name, own in named_numbers(data).items()}
        flat = {name: np.where(np.isnan(a), np.nan, a).ravel() for name, a in arrays.items()}
        return self._replace(checksums={name: zlib.crc32(a.data) for name, a in flat.items()})

    def difference_from(self, traced: TracedModel) -> str:
        """How the model or the data of `traced` differ from these, as a clause. Empty if alike."""
        for name, checksum in self.with_checksums(traced.binding).checksums.items():
            if self.checksums.get(name, checksum) != checksum:
                return f"'{name}' holds other numbers"
        program = traced.outputs.only(lambda outputs: outputs.energy)
        energy = for_few_calls(program, point_shape(traced.layout.dim), seed_shape(), size=1)
        found = energy(self.points, np.zeros((len(self.points), 2))).sum(-1, dtype=float)
        found[~np.isfinite(found)] = np.inf
        rounding = _ROUNDING * max(precision(), float(np.finfo(self.points.dtype).eps))
        if np.allclose(found, self.energies, rounding, _TOLERANCE):
            return ""
        return "the log density at the saved draws is another"
