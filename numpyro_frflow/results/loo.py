"""ArviZ's LOO result, read and amended in the same way on both of its generations."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..flow.arrays import evenly
from ..importance.psis import is_arviz_1
from ..threads import process_state
from .inference_data import thinned


def variable_of(result: Any, name: str | None) -> Any:
    """Of the group `log_likelihood`. Raises `ValueError` unless there is just one to choose."""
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
    changes |= {"se": float(np.sqrt(points.size * points.values.var())), "pareto_k": shapes}
    changes["warning"] = not (shapes <= loo.good_k).all()
    if getattr(loo, "log_weights", None) is not None:
        is_exact = shapes.copy(data=np.isin(np.arange(shapes.size), places).reshape(shapes.shape))
        changes["log_weights"] = loo.log_weights.where(~is_exact)
    for name, value in changes.items():
        setattr(loo, name, value)
    return loo


def _names() -> tuple[str, str, str]:
    """Of the pointwise values, their total and the effective number of parameters."""
    return ("elpd_i", "elpd", "p") if is_arviz_1() else ("loo_i", "elpd_loo", "p_loo")
