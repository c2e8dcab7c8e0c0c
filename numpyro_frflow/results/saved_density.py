"""A fitted density as entries of a file's header and as arrays, and the checks on the way back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..families import FAMILIES
from ..families.family import SavedAs
from ..flow.approximation import Approximation
from ..flow.maps import PlanarMap, RadialMap, ShearMap, TriangularMap
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor
from ..flow.transforms import Bijector
from ..nested.basis import Basis
from ..nested.sparse.precision import Pattern, Structure
from ..nested.transform import Nesting
from .archive import Refusal

# These names and field orders are the format: a class may be renamed, its entry here may not.
_MAPS = (
    SavedAs("planar", PlanarMap, ("d", "d", "")),
    SavedAs("radial", RadialMap, ("d", "", "")),
    SavedAs("triangular", TriangularMap, ("dw", "d", "dw", "d")),
    SavedAs("shear", ShearMap, ("dww",)),
)
_PARTS = {part.name: part for part in (*_MAPS, *(own.saved_as for own in FAMILIES.values()))}

# These names and axes are the format, in the order of the fields that they fill: hyperparameters,
# sparse and dense coordinates, edges, summed sites (g), terms, the field, and the entries of a
# precision (p).
_PATTERN = {"hubs": "h", "sparse": "s", "border": "b", "edges": "2e", "summed": "gs"}
_TERMS = {"centre": "h", "scale": "h", "low": "h", "high": "h", "rates": "th", "powers": "th"}
_FIELD = {"origin": "f", "precisions": "tp", "pulls": "tf"}


def pack(approximation: Approximation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The entries "parts" and "nested", and the arrays."""
    base, transform = approximation.base, approximation.transform
    parts: list[Any] = [
        base.scale_factors,
        *(transform.maps if isinstance(transform, Bijector) else ()),
    ]
    kinds = {part.cls: kind for kind, part in _PARTS.items()}
    arrays = {"log_weights": base.log_weights, "means": base.means}
    arrays |= {f"part_{i}_{j}": a for i, part in enumerate(parts) for j, a in enumerate(part)}
    if isinstance(transform, Nesting):
        arrays |= _pack_nesting(transform)
    elif isinstance(transform, Bijector):
        arrays |= {
            "centre": transform.centre,
            "frame": transform.scale_factor,
            "log_det_frame": transform.log_det_scale,
        }
    names = [kinds[type(part)] for part in parts]
    return {"parts": names, "nested": isinstance(transform, Nesting)}, arrays


def unpack(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], dim: int) -> Approximation:
    """The density over `dim` coordinates. Raises `Refusal` if the arrays do not form one."""
    sizes = {"d": dim}

    def checked(name: str, axes: str) -> np.ndarray:
        array = arrays[name]
        expected = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=False))
        if array.ndim != len(axes) or array.shape != expected or not np.isfinite(array).all():
            raise Refusal(f"its array '{name}' has the wrong shape or is not finite")
        return array.astype(float)

    transform: Bijector | Nesting | None = None
    if header.get("nested"):  # version 1 has no such entry
        transform = _unpack_nesting(checked, sizes["d"])
        sizes["d"] = sizes["h"]
    parts = []
    for i, kind in enumerate(header["parts"]):
        _, cls, shapes = _PARTS[kind]
        sizes.pop("w", None)
        parts.append(cls(*(checked(f"part_{i}_{j}", axes) for j, axes in enumerate(shapes))))
    scale_factors, *maps = parts
    base = Mixture(checked("log_weights", "K"), checked("means", "Kd"), scale_factors)
    with np.errstate(all="ignore"):
        if not (np.isclose(base.weights.sum(), 1) and np.isfinite(scale_factors.log_det()).all()):
            raise Refusal("its weights or covariances do not form a density")
    if transform is not None and (maps or not isinstance(scale_factors, DenseFactor)):
        raise Refusal("its hyperparameters do not have a plain mixture")
    if maps:
        whitening = checked("centre", "d"), checked("frame", "dd"), checked("log_det_frame", "")
        transform = Bijector(*whitening, tuple(maps))
    return Approximation(base, transform)


def _pack_nesting(nesting: Nesting) -> dict[str, np.ndarray]:
    """Its arrays by name. The density is the same in any order of elimination, so none is saved."""
    field = nesting.origin, nesting.precisions, nesting.pulls
    arrays = *nesting.structure.pattern, *nesting.terms, *field
    return {
        f"nesting_{name}": a for name, a in zip(_PATTERN | _TERMS | _FIELD, arrays, strict=True)
    }


def _unpack_nesting(checked: Callable[[str, str], np.ndarray], dim: int) -> Nesting:
    """The transform of a nested fit.

    `checked(name, axes)` gives a finite array, whose axes agree with others of their letter.
    """

    def read(names: Mapping[str, str]) -> dict[str, np.ndarray]:
        return {name: checked(f"nesting_{name}", axes) for name, axes in names.items()}

    *indices, summed = (array.astype(int) for array in read(_PATTERN).values())
    pattern = Pattern._make([*indices, summed != 0])
    hyperparameters, sparse, dense, edges, _ = pattern
    is_whole = np.array_equal(np.sort(np.r_[hyperparameters, sparse, dense]), np.arange(dim))
    is_inside = (
        len(edges) == 2 and (np.diff(edges, axis=0, prepend=-1, append=len(sparse)) > 0).all()
    )
    if not (is_whole and is_inside and 0 < len(hyperparameters) < dim):
        raise Refusal("its hyperparameters and the pattern of its field do not fit its sites")
    structure, terms = Structure.of(pattern), Basis(**read(_TERMS))
    nesting = Nesting(structure, terms, **read(_FIELD))
    sizes = nesting.noise_dim, nesting.precisions.shape[1]
    if sizes != (len(structure.field), structure.num_entries) or not (terms.scale > 0).all():
        raise Refusal("its field does not fit its pattern")
    return nesting
