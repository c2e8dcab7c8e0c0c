"""The saved fit: what goes into the archive, and the checks on what comes out."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpyro.contrib.module import ParamShape

from ..fit.history import Record
from ..fit.state import State
from ..flow.approximation import Approximation
from ..flow.quadrature import Antithetic, GaussHermite, Stroud
from ..flow.transforms import Planar, Radial, Triangular
from ..model.params import Flattened, Params
from ..model.signature import Signature
from ..model.sites import Support
from ..options import Options
from ..target import Stage
from ..verdict.diagnostics import Diagnostics
from . import archive, saved_density, saved_state
from .archive import PathLike, Refusal
from .labels import dimension_names
from .last_fit import Digest

# These names are the format: a class may be renamed, its entry here may not.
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
    """All that a file holds."""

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
    is_widened: bool
    state: State | None
    is_stopped: bool  # before it had the draws that its options ask for


def save(path: PathLike, saved: Saved) -> None:
    """Write the fit.

    Raises `ValueError`, and writes nothing, if the file could not be loaded, or would lose draws.
    """
    if saved.samples is None and archive.holds(path, "samples_0"):
        raise ValueError(
            f"Cannot save to {path}: it holds a fit with draws, and this one has none, since it "
            "was interrupted. Choose another path, or call resume(key) first."
        )
    try:
        header, arrays = _pack(saved)
        _checked_unpack(json.loads(json.dumps(header)), arrays)
    except Refusal as refusal:
        raise ValueError(f"Cannot save this fit, since {refusal}. Use pickle for it.") from refusal
    archive.write(path, header, arrays)


def load(path: PathLike) -> Saved:
    """The saved fit. Raises `ValueError` with the cause if the file is not a whole one."""
    try:
        return _checked_unpack(*archive.read(path))
    except Refusal as refusal:
        raise ValueError(f"Cannot load {path}: {refusal}.") from refusal


def encoded(options: Options) -> dict[str, Any]:
    """The options as JSON. Raises `Refusal` for an object of the user's own."""
    return {name: _encode(value) for name, value in vars(options).items()}


def _pack(saved: Saved) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    density, arrays = saved_density.pack(saved.approximation)
    samples = saved.samples or {}
    for index, values in enumerate(samples.values()):  # NumPy's files know no bfloat16
        arrays[f"samples_{index}"] = values if values.dtype.kind in "biufc" else values.astype("f4")
    arrays |= {f"stats_{name}": values for name, values in saved.stats.items()}
    if saved.digest is not None:
        arrays |= {"digest_points": saved.digest.points, "digest_energies": saved.digest.potentials}
    diagnostics, stages = None, ()
    if saved.diagnostics is not None:
        diagnostics = dict(vars(saved.diagnostics))
        arrays["proposal_log_weights"] = diagnostics.pop("log_weights")
        stages = diagnostics.pop("stages")
    params, leaves = _pack_params(saved.params)
    state, of_state = saved_state.pack(saved.state, saved.approximation)
    arrays |= leaves | of_state
    header = {
        **density,
        "sites": saved.signature.sizes,
        "signature": {name: getattr(saved.signature, name) for name in _SIGNATURE},
        "display": _encode_display(**saved.display),
        "arguments": saved.arguments,
        "options": encoded(saved.options),
        "diagnostics": diagnostics,
        "stages": stages,
        "samples": list(samples),
        "stats": list(saved.stats),
        "origin": saved.origin,
        "checksums": None if saved.digest is None else saved.digest.checksums,
        "params": params,
        "learns_params": saved.learns_params,
        "widened": saved.is_widened,
        "state": state,
        "stopped": saved.is_stopped,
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
    approximation = saved_density.unpack(header, arrays, dim)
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
        approximation,
        Signature(sites, supports, **{name: tuple(names) for name, names in listed.items()}),
        header["arguments"],
        options,
        diagnostics,
        samples or None,
        _decode_display(**header["display"]) if "display" in header else {},
        dict(_unpack_params(header.get("params"), arrays) or {}),
        bool(header.get("learns_params")),
        {name: arrays[f"stats_{name}"] for name in header.get("stats", ())},
        dict(header.get("origin", {})),
        _unpack_digest(header.get("checksums"), arrays, dim),
        bool(header.get("widened")),
        saved_state.unpack(header.get("state"), arrays, approximation),
        bool(header.get("stopped")),
    )


def _unpack_digest(checksums: Any, arrays: Mapping[str, np.ndarray], dim: int) -> Digest | None:
    if checksums is None:
        return None
    points, potentials = arrays["digest_points"], arrays["digest_energies"]
    if points.dtype.kind != "f" or points.shape != (*potentials.shape, dim):
        raise Refusal("its array 'digest_points' has the wrong shape or type")
    return Digest(points, potentials, dict(checksums))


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
    """The labels as JSON. Objects other than numbers, text and NumPy's times become text."""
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


def _pack_params(params: Params) -> tuple[Any, dict[str, np.ndarray]]:
    """The params' tree as JSON, and its leaves by name.

    A site's tree that is not of plain containers is saved as its leaves alone.
    """
    arrays: dict[str, np.ndarray] = {}

    def encode(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            arrays[name := f"param_{len(arrays)}"] = node
            return {"array": name}
        if isinstance(node, ParamShape):  # a weight that has a prior instead
            return {"shape": list(node.shape)}
        if isinstance(node, Flattened):
            return {"flattened": encode(node.leaves)}
        if isinstance(node, Mapping):
            return {"dict": [[key, encode(item)] for key, item in node.items()]}
        return None if node is None else {type(node).__name__: [encode(item) for item in node]}

    trees = {name: own if _is_plain(own) else Flattened.of(own) for name, own in params.items()}
    return encode(trees), arrays


def _is_plain(node: Any) -> bool:
    if isinstance(node, Mapping):
        return all(isinstance(key, str | int) and _is_plain(item) for key, item in node.items())
    if type(node) in (list, tuple):
        return all(map(_is_plain, node))
    return isinstance(node, np.ndarray | ParamShape | Flattened | None)


def _unpack_params(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The reverse of `_pack_params`."""
    if tree is None:
        return None
    ((kind, contents),) = tree.items()
    if kind == "array":
        if not np.isfinite(arrays[contents]).all():
            raise Refusal(f"its array '{contents}' is not finite")
        return arrays[contents]
    if kind == "shape":
        return ParamShape(tuple(contents))
    if kind == "flattened":
        return Flattened(_unpack_params(contents, arrays))
    if kind == "dict":
        return {key: _unpack_params(item, arrays) for key, item in contents}
    return {"list": list, "tuple": tuple}[kind](_unpack_params(item, arrays) for item in contents)
