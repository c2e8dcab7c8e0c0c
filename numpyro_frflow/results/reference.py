"""Another method's draws, read from whatever holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .inference_data import Labels


def draws_of(
    reference: Any, shapes: Mapping[str, tuple[int, ...]], labels: Labels
) -> dict[str, np.ndarray]:
    """Those of the sites in `shapes` that it has, each of shape (chains, draws, *shape).

    Raises `TypeError` for an object of another kind, and `ValueError` for another shape.
    """
    variables = _variables(reference)
    found = {}
    for site, shape in shapes.items():
        name = site if site in variables else labels.variables[site]
        if name not in variables:
            continue
        draws = variables[name]
        draws = np.asarray(_in_our_order(draws, site, labels) if hasattr(draws, "dims") else draws)
        leading = draws.ndim - len(shape)
        if leading not in (1, 2) or draws.shape[leading:] != shape:
            raise ValueError(
                f"reference has the shape {draws.shape} at site '{site}', whose shape is {shape}. "
                "Give it a leading axis of draws, or two of chains and draws."
            )
        found[site] = draws if leading == 2 else draws[None]
    return found


def _variables(reference: Any) -> Mapping[str, Any]:
    if hasattr(reference, "get_samples"):
        try:
            return reference.get_samples(group_by_chain=True)
        except AssertionError as error:
            raise ValueError("reference has no draws yet. Call its run method first.") from error
    variables = getattr(reference, "posterior", reference)
    variables = getattr(variables, "data_vars", variables)
    if not isinstance(variables, Mapping):
        raise TypeError(
            "reference must be an MCMC, a dict of draws or an ArviZ result; "
            f"got {type(reference).__name__}."
        )
    return variables


def _in_our_order(variable: Any, site: str, labels: Labels) -> Any:
    """An xarray variable with its draws first, and its labels sorted as the fit's if they match."""
    ours = labels.dims[site] if set(labels.dims[site]) <= set(variable.dims) else ()
    leading = [dim for dim in ("chain", "draw", "sample") if dim in variable.dims]
    variable = variable.transpose(*leading, ..., *ours)
    for dim in set(ours) & set(variable.coords):
        theirs, own = variable[dim].values.tolist(), labels.coords[dim].tolist()
        if theirs != own and len(theirs) == len(set(own)) and set(theirs) == set(own):
            variable = variable.sel({dim: labels.coords[dim]})
    return variable
