"""A support in a form that can be saved, so that a fit is never read through another one."""

from __future__ import annotations

import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import constraints

# Saved files hold these names.
_BOUNDED = {
    "interval": ("lower_bound", "upper_bound"),
    "greater_than": ("lower_bound",),
    "less_than": ("upper_bound",),
}
_FIXED = (
    "real circular simplex l1_ball ordered_vector positive_ordered_vector softplus_positive "
    "corr_cholesky corr_matrix positive_definite lower_cholesky softplus_lower_cholesky"
)


class Support(NamedTuple):
    kind: str
    bounds: int | None  # a checksum, or None if they are known only when the model runs

    @classmethod
    def of(cls, constraint: Any) -> Support:
        while isinstance(constraint, constraints.independent):
            constraint = constraint.base_constraint
        for kind in _FIXED.split():
            if constraint is getattr(constraints, kind):
                return cls(kind, 0)
        for kind, names in _BOUNDED.items():
            if isinstance(constraint, getattr(constraints, kind)):
                return cls(kind, _checksum([getattr(constraint, name) for name in names]))
        return cls("other", _checksum(jax.tree.leaves(constraint)))

    def contradicts(self, other: Support) -> bool:
        unknown = self.bounds is None or other.bounds is None
        return self.kind != other.kind or not (unknown or self.bounds == other.bounds)


def _checksum(bounds: list[Any]) -> int | None:
    if any(isinstance(bound, jax.core.Tracer) for bound in bounds):
        return None
    flat = [np.ravel(np.asarray(bound, "<f4")) for bound in bounds]
    return zlib.crc32(b"".join((b[:1] if (b == b[:1]).all() else b).tobytes() for b in flat))
