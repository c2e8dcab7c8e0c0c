"""The field of a nested fit as arrays, and the checks on them.

The order of elimination is not saved: the density does not depend on it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ..nested.basis import Terms
from ..nested.sparse.precision import Pattern, Structure
from ..nested.transform import Nesting
from .archive import Refusal

# These names and axes are the format: hubs, sparse and border coordinates, edges, summed sites
# (g), terms, the field, and the entries of a precision (p).
_PATTERN = {"hubs": "h", "sparse": "s", "border": "b", "edges": "2e", "summed": "gs"}
_TERMS = {"centre": "h", "scale": "h", "low": "h", "high": "h", "rates": "th", "powers": "th"}
_FIELD = {"origin": "f", "precisions": "tp", "pulls": "tf"}


def pack(nesting: Nesting) -> dict[str, np.ndarray]:
    """By their names in the archive."""
    owners = (nesting.structure.pattern, _PATTERN), (nesting.terms, _TERMS), (nesting, _FIELD)
    return {f"nesting_{name}": getattr(owner, name) for owner, names in owners for name in names}


def unpack(checked: Callable[[str, str], np.ndarray], dim: int) -> Nesting:
    """`checked(name, axes)` gives a finite array, whose axes agree with others of their letter."""

    def read(names: Mapping[str, str]) -> dict[str, np.ndarray]:
        return {name: checked(f"nesting_{name}", axes) for name, axes in names.items()}

    indices = {name: array.astype(int) for name, array in read(_PATTERN).items()}
    pattern = Pattern(**indices | {"summed": indices["summed"] != 0})
    hubs, sparse, border, edges, _ = pattern
    is_whole = np.array_equal(np.sort(np.r_[hubs, sparse, border]), np.arange(dim))
    is_inside = (
        len(edges) == 2 and (np.diff(edges, axis=0, prepend=-1, append=len(sparse)) > 0).all()
    )
    if not (is_whole and is_inside and 0 < len(hubs) < dim):
        raise Refusal("its hubs and the pattern of its field do not fit its sites")
    structure, terms = Structure.of(pattern), Terms(**read(_TERMS))
    nesting = Nesting(structure, terms, **read(_FIELD))
    sizes = nesting.noise_dim, nesting.precisions.shape[1]
    if sizes != (len(structure.field), structure.num_entries) or not (terms.scale > 0).all():
        raise Refusal("its field does not fit its pattern")
    return nesting
