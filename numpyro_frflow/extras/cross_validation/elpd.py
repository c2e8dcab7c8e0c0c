"""ArviZ's LOO result, read and amended in the same way on both of its generations."""

from __future__ import annotations

import copy
import functools
import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...arviz_routines import is_arviz_1
from ...flow.arrays import evenly
from ...results.inference_data import assemble, thinned
from ...threads import process_state


def variable_of(result: Any, name: str | None) -> Any:
    """That variable of `log_likelihood`. Raises `ValueError` unless there is just one to choose."""
    if not hasattr(result, "log_likelihood"):
        raise ValueError("The result has no log_likelihood. Call add_log_likelihood() first.")
    variables = result.log_likelihood.data_vars
    chosen = [v for own, v in variables.items() if name in (None, own, v.attrs.get("site"))]
    if len(chosen) != 1:
        raise ValueError(f"var_name must be one of {list(variables)}; got {name!r}.")
    return chosen[0]


def smoothed(result: Any, variable: Any) -> Any:
    """`az.loo` for each point, without its warning of the points that are about to be mended."""
    import arviz

    length, own = result.posterior.sizes["draw"], variable.sizes["draw"]
    result = result if own == length else thinned(result, evenly(own, length), length)
    with process_state, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        scale = {} if is_arviz_1() else {"scale": "log"}
        loo = arviz.loo(result, pointwise=True, var_name=variable.name, **scale)
    # Where its fit to the tail underflows, ArviZ 0.23 gives no value but a reassuring k.
    loo.pareto_k.values[~np.isfinite(getattr(loo, _names()[0]).values)] = np.nan
    return loo


def doubtful(loo: Any) -> np.ndarray:
    """The flat places of the points whose Pareto k is too high, or NaN, as for the very worst."""
    return np.flatnonzero(~(loo.pareto_k.values <= loo.good_k))


def amended(loo: Any, variable: Any, exact: Mapping[int, float]) -> Any:
    """A copy with those values at those flat places, whose k becomes 0, as in ArviZ's `reloo`.

    `variable` is the log likelihood that gave `loo`.
    """
    loo, places = copy.deepcopy(loo), list(exact)
    names = _names()
    points, shapes = getattr(loo, names[0]).astype(float), loo.pareto_k.copy()
    points.values.flat[places], shapes.values.flat[places] = list(exact.values()), 0
    draws = variable.values.reshape(-1, points.size)
    total, within_sample = points.values.sum(), (logsumexp(draws, 0) - np.log(len(draws))).sum()
    changes = dict(zip(names, (points, float(total), float(within_sample - total)), strict=True))
    changes |= {"se": _standard_error(points.values), "pareto_k": shapes}
    changes["warning"] = not (shapes <= loo.good_k).all()
    if getattr(loo, "log_weights", None) is not None:
        is_exact = shapes.copy(data=np.isin(np.arange(shapes.size), places).reshape(shapes.shape))
        changes["log_weights"] = loo.log_weights.where(~is_exact)
    for name, value in changes.items():
        setattr(loo, name, value)
    return loo


def of_folds(
    values: np.ndarray,
    within_sample: np.ndarray,
    variable: Any,
    groups: np.ndarray | None,
    folds: int,
    is_doubtful: bool,
) -> Any:
    """ArviZ's result for those log predictive densities of the `groups`, or of `variable`'s points.

    `within_sample` has their log likelihoods at the whole fit's draws. ArviZ 0.23 knows no folds,
    and so takes it for a result of LOO.
    """
    import arviz

    points = variable.isel(chain=0, draw=0, drop=True)
    if groups is not None:
        points = type(points)(values, {"group": groups}, ["group"], variable.name)
    points, draws = points.copy(data=values.reshape(points.shape)), len(within_sample)
    sizes = logsumexp(within_sample, 0) - np.log(draws) - values
    pointwise, total, size = _names()
    figures = {
        total: float(values.sum()),
        "se": _standard_error(values),
        size: float(sizes.sum()),
        "n_samples": draws,
        "n_data_points": values.size,
        "warning": is_doubtful,
        pointwise: points,
        "scale": "log",
    }
    if not is_arviz_1():
        return arviz.ELPDData(list(figures.values()), list(figures))
    utils = importlib.import_module("arviz_stats.utils")
    figures |= {"n_folds": folds, "p_kfold_i": points.copy(data=sizes.reshape(points.shape))}
    if hasattr(utils, "ELPDDataLOOKFold"):
        return utils.ELPDDataLOOKFold(**figures, good_k=None)
    return utils.ELPDData(kind="loo_kfold", **figures, good_k=None)  # in earlier releases of 1


def _standard_error(values: np.ndarray) -> float:
    """That of the sum of those values, as `az.loo` would give it."""
    return float(np.sqrt(values.size * values.var(ddof=min(_ddof(), values.size - 1))))


@functools.cache
def _ddof() -> int:
    """Whether `az.loo` divides the variance by n - 1 or by n, which depends on the release."""
    import xarray

    noise = np.random.default_rng(0).normal(0, 0.1, (1, 200, 2))
    group = xarray.Dataset({"y": (("chain", "draw", "point"), noise + np.arange(2))})
    loo = smoothed(assemble({"posterior": group, "log_likelihood": group}), group["y"])
    return round(float(loo.se**2 / (2 * getattr(loo, _names()[0]).values.var()))) - 1


def _names() -> tuple[str, str, str]:
    """ArviZ's names for the pointwise values, their total and the effective parameters."""
    return ("elpd_i", "elpd", "p") if is_arviz_1() else ("loo_i", "elpd_loo", "p_loo")
