"""The saved fit: what goes into the archive, and the checks on what comes out."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..families import FAMILIES
from ..families.family import SavedAs
from ..fit.context import Record
from ..flow.approximation import Approximation
from ..flow.maps import PlanarMap, RadialMap, ShearMap, TriangularMap
from ..flow.mixture import Mixture
from ..flow.quadrature import Antithetic, GaussHermite, Stroud
from ..flow.roots import DenseRoot
from ..flow.transforms import Planar, Radial, Triangular, Warp
from ..model.digest import Digest
from ..model.params import Params
from ..model.signature import Signature
from ..model.supports import Support
from ..nested.transform import Nesting
from ..options import Options
from ..target import Stage
from ..verdict.diagnostics import Diagnostics
from . import archive, saved_nesting, saved_params
from .archive import PathLike, Refusal
from .inference_data import dimension_names

MAX_SAMPLE_BYTES = 1 << 30

# These names and field orders are the format: a class may be renamed, its entry here may not.
_MAPS = (
    SavedAs("planar", PlanarMap, ("d", "d", "")),
    SavedAs("radial", RadialMap, ("d", "", "")),
    SavedAs("triangular", TriangularMap, ("dw", "d", "dw", "d")),
    SavedAs("shear", ShearMap, ("dww",)),
)
_PARTS = {part.name: part for part in (*_MAPS, *(own.saved_as for own in FAMILIES.values()))}
_SIGNATURE = "supports", "discrete", "imputed", "backwards"
_SETTINGS = {
    "gauss_hermite": GaussHermite,
    "stroud": Stroud,
    "antithetic": Antithetic,
    "planar": Planar,
    "radial": Radial,
    "triangular": Triangular,
}


class Saved(NamedTuple):
    approximation: Approximation
    signature: Signature
    arguments: Any  # an outline of the model's arguments, or None
    options: Options
    diagnostics: Diagnostics | None
    samples: dict[str, np.ndarray] | None
    display: dict[str, Any]  # the options `coords`, `dims` and `progress_bar`
    params: Params
    learns_params: bool
    stats: dict[str, np.ndarray]  # this and the rest are as in `LastFit`; older files lack them
    origin: dict[str, Any]
    digest: Digest | None


def save(path: PathLike, saved: Saved) -> None:
    """Raises `ValueError`, and writes nothing, if the file could not be loaded."""
    try:
        header, arrays = _pack(saved)
        _checked_unpack(json.loads(json.dumps(header)), arrays)
    except Refusal as refusal:
        raise ValueError(f"Cannot save this fit, since {refusal}. Use pickle for it.") from refusal
    archive.write(path, header, arrays)


def load(path: PathLike) -> Saved:
    """Raises `ValueError` with the cause if the file is not a whole saved fit."""
    try:
        return _checked_unpack(*archive.read(path))
    except Refusal as refusal:
        raise ValueError(f"Cannot load {path}: {refusal}.") from refusal


def _pack(saved: Saved) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    base, warp = saved.approximation.base, saved.approximation.transform
    parts: list[Any] = [base.roots, *(warp.maps if isinstance(warp, Warp) else ())]
    kinds = {part.cls: kind for kind, part in _PARTS.items()}
    arrays = {"log_weights": base.log_weights, "means": base.means}
    arrays |= {f"part_{i}_{j}": a for i, part in enumerate(parts) for j, a in enumerate(part)}
    if isinstance(warp, Nesting):
        arrays |= saved_nesting.pack(warp)
    elif isinstance(warp, Warp):
        arrays |= {"centre": warp.centre, "frame": warp.frame, "log_det_frame": warp.log_det_frame}
    samples = saved.samples or {}
    if sum(values.nbytes for values in samples.values()) > MAX_SAMPLE_BYTES:
        samples = {}
    for index, values in enumerate(samples.values()):  # NumPy's files know no bfloat16
        arrays[f"samples_{index}"] = values if values.dtype.kind in "biufc" else values.astype("f4")
    stats = saved.stats if samples else {}
    arrays |= {f"stats_{name}": values for name, values in stats.items()}
    if saved.digest is not None:
        arrays |= {"digest_points": saved.digest.points, "digest_energies": saved.digest.energies}
    diagnostics, stages = None, ()
    if saved.diagnostics is not None:
        diagnostics = dict(vars(saved.diagnostics))
        arrays["proposal_log_weights"] = diagnostics.pop("log_weights")
        stages = diagnostics.pop("stages")
    params, leaves = saved_params.pack(saved.params)
    arrays |= leaves
    header = {
        "parts": [kinds[type(part)] for part in parts],
        "nested": isinstance(warp, Nesting),
        "sites": saved.signature.sizes,
        "signature": {name: getattr(saved.signature, name) for name in _SIGNATURE},
        "display": _encode_display(**saved.display),
        "arguments": saved.arguments,
        "options": {name: _encode(value) for name, value in vars(saved.options).items()},
        "diagnostics": diagnostics,
        "stages": stages,
        "samples": list(samples),
        "stats": list(stats),
        "origin": saved.origin,
        "checksums": None if saved.digest is None else saved.digest.checksums,
        "params": params,
        "learns_params": saved.learns_params,
    }
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def _checked_unpack(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Saved:
    try:
        return _unpack(header, arrays)
    except Refusal:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise Refusal(f"it is damaged ({type(error).__name__}: {error})") from error


def _unpack(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Saved:
    sites = [(str(name), int(size)) for name, size in header["sites"]]
    dim = max(1, sum(size for _, size in sites))
    sizes = {"d": dim}

    def checked(name: str, axes: str) -> np.ndarray:
        array = arrays[name]
        expected = tuple(sizes.setdefault(a, n) for a, n in zip(axes, array.shape, strict=False))
        if array.ndim != len(axes) or array.shape != expected or not np.isfinite(array).all():
            raise Refusal(f"its array '{name}' has the wrong shape or is not finite")
        return array.astype(float)

    warp: Warp | Nesting | None = None
    if header.get("nested"):  # version 1 has no such entry
        warp = saved_nesting.unpack(checked, sizes["d"])
        sizes["d"] = sizes["h"]
    parts = []
    for i, kind in enumerate(header["parts"]):
        _, cls, shapes = _PARTS[kind]
        sizes.pop("w", None)
        parts.append(cls(*(checked(f"part_{i}_{j}", axes) for j, axes in enumerate(shapes))))
    roots, *maps = parts
    base = Mixture(checked("log_weights", "K"), checked("means", "Kd"), roots)
    with np.errstate(all="ignore"):
        if not (np.isclose(base.weights.sum(), 1) and np.isfinite(roots.log_det()).all()):
            raise Refusal("its weights or covariances do not form a density")
    if warp is not None and (maps or not isinstance(roots, DenseRoot)):
        raise Refusal("its hubs do not have a plain mixture")
    if maps:
        frame = checked("centre", "d"), checked("frame", "dd"), checked("log_det_frame", "")
        warp = Warp(*frame, tuple(maps))
    diagnostics = header["diagnostics"]
    if diagnostics is not None:
        history = tuple(Record(*record) for record in diagnostics.pop("history"))
        hubs, log_weights = tuple(diagnostics.pop("hubs", ())), arrays["proposal_log_weights"]
        stages = tuple(Stage(*stage) for stage in header.get("stages", ()))
        diagnostics = Diagnostics(
            **diagnostics, history=history, log_weights=log_weights, hubs=hubs, stages=stages
        )
    options = Options(**{name: _decode(value) for name, value in header["options"].items()})
    samples = {name: arrays[f"samples_{index}"] for index, name in enumerate(header["samples"])}
    listed = header.get("signature", {"supports": {}})  # the first release wrote no such entry
    supports = {name: Support(*support) for name, support in listed.pop("supports").items()}
    return Saved(
        Approximation(base, warp),
        Signature(sites, supports, **{name: tuple(names) for name, names in listed.items()}),
        header["arguments"],
        options,
        diagnostics,
        samples or None,
        _decode_display(**header["display"]) if "display" in header else {},
        dict(saved_params.unpack(header.get("params"), arrays) or {}),
        bool(header.get("learns_params")),
        {name: arrays[f"stats_{name}"] for name in header.get("stats", ())},
        dict(header.get("origin", {})),
        _unpack_digest(header.get("checksums"), arrays, dim),
    )


def _unpack_digest(checksums: Any, arrays: Mapping[str, np.ndarray], dim: int) -> Digest | None:
    if checksums is None:
        return None
    points, energies = arrays["digest_points"], arrays["digest_energies"]
    if points.dtype.kind != "f" or points.shape != (*energies.shape, dim):
        raise Refusal("its array 'digest_points' has the wrong shape or type")
    return Digest(points, energies, dict(checksums))


def _encode_display(coords: dict, dims: dict, progress_bar: bool) -> dict[str, Any]:
    return {
        "coords": {
            str(name): _encode_labels(np.asarray(labels)) for name, labels in coords.items()
        },
        "dims": {site: list(dimension_names(own)) for site, own in dims.items()},
        "progress_bar": bool(progress_bar),
    }


def _decode_display(coords: dict, dims: dict, progress_bar: bool) -> dict[str, Any]:
    coords = {name: np.array(labels["values"], labels["dtype"]) for name, labels in coords.items()}
    return {"coords": coords, "dims": dict(dims), "progress_bar": progress_bar}


def _encode_labels(labels: np.ndarray) -> dict[str, Any]:
    """Numbers, text and NumPy's times come back as they were, and other objects as their text."""
    if labels.dtype.kind in "Mm":
        return {"dtype": labels.dtype.str, "values": labels.view(np.int64).tolist()}
    if labels.dtype.kind in "biuf":
        return {"dtype": labels.dtype.str, "values": labels.tolist()}
    values = [x if isinstance(x, int | float) else str(x) for x in labels.tolist()]
    return {"dtype": "U" if labels.dtype.kind == "U" else "O", "values": values}


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        kind = next((kind for kind, cls in _SETTINGS.items() if type(value) is cls), None)
        if kind is None:
            raise Refusal(f"its option {value} is of a class of your own")
        return {"kind": kind, **{name: _encode(item) for name, item in vars(value).items()}}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return _SETTINGS[value.pop("kind")](**value)
    return [_decode(item) for item in value] if isinstance(value, list) else value
