"""The gaps between a fit's draws and a reference's, beside the Monte Carlo error of both.

The standard errors are those of Vehtari et al. (2021), "Rank-normalization, folding, and
localization": by the effective sample size of the draws, of their squared deviations and of a
quantile's indicator.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.special import ndtri

from ..flow.arrays import chunks
from .labels import Labels

_LEVELS = {"2.5%": 0.025, "97.5%": 0.975}
_STATISTICS = "mean", "sd", *_LEVELS
_MIN_DRAWS = 4  # in a chain, or it has no autocorrelation
_FALSE_ALARMS = 0.002  # for a site, by Bonferroni's bound; estimated errors make it nearer 0.01
_ROUNDING = 8 * float(np.finfo(np.float32).eps)  # a smaller relative gap is none


def compare(draws: Mapping[str, np.ndarray], reference: Any, labels: Labels) -> Any:
    """The table of `FRFlow.compare`. `draws` lead with chains and draws."""
    import pandas

    shapes = {site: own.shape[2:] for site, own in draws.items() if own.size}
    theirs = draws_of(reference, shapes, labels)
    if not theirs:
        raise ValueError(f"reference has none of the sites {list(shapes)}.")
    rows = {}
    for site, other in theirs.items():
        if min(other.shape[1], draws[site].shape[1]) < _MIN_DRAWS or not np.isfinite(other).all():
            raise ValueError(
                f"Site '{site}' needs finite draws, and at least {_MIN_DRAWS} in each chain, both "
                "in the fit and in the reference."
            )
        gaps, errors = _gaps(draws[site], other)
        rows[labels.variables[site]] = _row(gaps, errors, site, shapes[site], labels)
    return pandas.DataFrame.from_dict(rows, "index").rename_axis("site")


def _row(
    gaps: np.ndarray, errors: np.ndarray, site: str, shape: tuple[int, ...], labels: Labels
) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name, own, error in zip(_STATISTICS, gaps, errors, strict=True):
        widest = np.abs(own).argmax()
        row |= {name: own[widest], f"{name}_mcse": error[widest]}
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(np.where(gaps == 0, 0, np.abs(gaps) / errors), nan=np.inf).max(0)
    worst = labels.of_scalar(site, tuple(map(int, np.unravel_index(scores.argmax(), shape))))
    bound = -ndtri(_FALSE_ALARMS / (2 * gaps.size))
    return row | {"worst": worst, "within_mcse": bool(scores.max() <= bound)}


def _gaps(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gaps and their standard errors, in sds, each of shape (statistics, scalars)."""
    size, count = math.prod(ours.shape[2:]), max(math.prod(x.shape[:2]) for x in (ours, theirs))
    gaps, errors = np.empty((2, len(_STATISTICS), size))
    ours, theirs = (x.reshape(*x.shape[:2], size) for x in (ours, theirs))
    with np.errstate(all="ignore"):
        for part in chunks(size, count):
            (own, own_errors), (other, other_errors) = (
                _estimates(x[..., part]) for x in (ours, theirs)
            )
            is_gap = np.abs(own - other) > _ROUNDING * np.abs(other[0])
            sds = np.where(other[1] > 0, other[1], own[1])  # a rare class may be absent from one
            gaps[:, part] = np.where(is_gap | np.isnan(own), (own - other) / sds, 0)
            errors[:, part] = np.nan_to_num(np.hypot(own_errors, other_errors) / sds)
    return gaps, errors


def _estimates(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The statistics of draws of shape (chains, draws, scalars), and their standard errors."""
    draws = draws.astype(float)
    flat = np.sort(draws.reshape(-1, draws.shape[-1]), axis=0)
    mean, sd = flat.mean(0), flat.std(0)
    values = [mean, sd]
    errors = [_error_of_mean(draws), _error_of_mean((draws - mean) ** 2) / (2 * sd)]

    def quantile(levels: np.ndarray) -> np.ndarray:
        ranks = np.clip(np.round(levels * (len(flat) - 1)), 0, len(flat) - 1).astype(int)
        return flat[ranks, np.arange(flat.shape[1])]

    for level in _LEVELS.values():
        values.append(quantile(np.full(flat.shape[1], level)))
        # Two errors each way, since the gap between neighbouring draws is noisy.
        if_independent = math.sqrt(level * (1 - level) / len(flat))
        reach = 2 * np.fmax(_error_of_mean(1.0 * (draws <= values[-1])), if_independent)
        errors.append((quantile(level + reach) - quantile(level - reach)) / 4)
    return np.array(values), np.nan_to_num(errors)


def _error_of_mean(draws: np.ndarray) -> np.ndarray:
    """The standard error of each mean. Antithetic draws count for no more than their number."""
    sizes = np.nan_to_num(effective_sample_size(draws), nan=np.inf)
    sizes = np.where(sizes > 0, sizes, np.inf).clip(max=draws[..., 0].size)
    return draws.std((0, 1)) / np.sqrt(sizes)


def draws_of(
    reference: Any, shapes: Mapping[str, tuple[int, ...]], labels: Labels
) -> dict[str, np.ndarray]:
    """The reference's draws of the sites in `shapes`, each (chains, draws, *shape).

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
