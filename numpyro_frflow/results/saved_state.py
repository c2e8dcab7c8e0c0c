"""The state of a run as a tree in JSON, whose leaves name arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..families.family import Scheme
from ..fit.context import Findings, Fit, Shelf
from ..fit.state import AsFitted, NonCentred, State
from ..flow.approximation import Approximation
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor, LowRankFactor
from ..importance.proposals import Proposals
from ..mcmc.centring import Centring, Coefficients, Roles
from ..mcmc.chains import Chains
from ..mcmc.diagnostics import Mixing
from ..mcmc.geometry import Geometry
from ..mcmc.jumps import Darting
from ..mcmc.on_the_fit import Moves
from ..mcmc.sampling import Run
from ..nested.kernel import Adapted
from ..target import Span
from . import saved_density
from .archive import Refusal

# These names, and those of the records' fields, are the format. A new field needs a default.
_RECORDS: dict[str, Any] = {
    "state": State,
    "target": AsFitted,
    "site": Span,
    "non_centred": NonCentred,
    "fit": Fit,
    "scheme": Scheme,
    "findings": Findings,
    "shelf": Shelf,
    "mixture": Mixture,
    "dense_factor": DenseFactor,
    "low_rank_factor": LowRankFactor,
    "proposals": Proposals,
    "chains": Chains,
    "geometry": Geometry,
    "centring": Centring,
    "roles": Roles,
    "coefficients": Coefficients,
    "darting": Darting,
    "moves": Moves,
    "hyperparameter_moves": Adapted,
    "run": Run,
    "mixing": Mixing,
}
_KINDS = {cls: kind for kind, cls in _RECORDS.items()}


def pack(state: State | None, own: Approximation) -> tuple[Any, dict[str, np.ndarray]]:
    """The tree, and its arrays by name. The file's `own` density is not saved again."""
    arrays: dict[str, np.ndarray] = {}

    def encode(node: Any) -> Any:
        if isinstance(node, np.ndarray):
            arrays[name := f"state_{len(arrays)}"] = node
            return {"array": name}
        if isinstance(node, Approximation):
            return {"density": None if node is own else encode(saved_density.pack(node))}
        if type(node) in _KINDS:
            is_dataclass = dataclasses.is_dataclass(node)
            names = (
                [field.name for field in dataclasses.fields(node)] if is_dataclass else node._fields
            )
            return {_KINDS[type(node)]: {name: encode(getattr(node, name)) for name in names}}
        if isinstance(node, dict):
            return {"dict": {name: encode(item) for name, item in node.items()}}
        if type(node) in (tuple, list):
            return [encode(item) for item in node]
        if isinstance(node, slice):
            return {"slice": [int(node.start), int(node.stop)]}
        return node.item() if isinstance(node, np.generic) else node

    return encode(state), arrays


def unpack(tree: Any, arrays: Mapping[str, np.ndarray], own: Approximation) -> State | None:
    """The reverse of `pack`. Raises `Refusal` if the state is of another dimension than `own`."""

    def decode(node: Any) -> Any:
        if not isinstance(node, dict):
            return tuple(map(decode, node)) if isinstance(node, list) else node
        ((kind, contents),) = node.items()
        if kind == "array":
            return arrays[contents]
        if kind == "density":
            return own if contents is None else _density(decode(contents), own.dim)
        if kind == "slice":
            return slice(*contents)
        fields = {name: decode(item) for name, item in contents.items()}
        return fields if kind == "dict" else _RECORDS[kind](**fields)

    if (state := decode(tree)) is None:
        return None
    points = [part.points for part in (state.proposals, state.chains) if part is not None]
    points += [] if state.run is None else [state.run.draws]
    if any(some.shape[-1] != own.dim or some.dtype.kind != "f" for some in points):
        raise Refusal("the points of its state have the wrong shape or type")
    return state


def _density(packed: tuple[dict[str, Any], dict[str, np.ndarray]], dim: int) -> Approximation:
    return saved_density.unpack(*packed, dim)
