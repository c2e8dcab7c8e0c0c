"""Leave-one-out cross-validation, with a refit for each point that importance weights cannot do.

A point's predictive density is the ratio of the evidence with it to the evidence without it. The
mean of its likelihood over the refit's draws estimates that too, but worst for just these points,
which lie far out in the refit's tails.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import pipeline
from .errors import ModelError, warn
from .fit.verdict.diagnostics import Diagnostics
from .flow.approximation import Approximation
from .flow.arrays import Array
from .importance.bridge import Estimate, log_ratio
from .model.fitted import FittedModel
from .model.left_out import LeavingOut
from .model.outputs import log_likelihood_at
from .results import loo
from .results.over_draws import Values, over_draws
from .results.progress import counted
from .settings import Settings

_MAX_ERROR = 0.2  # nats; beyond it a point's value is not called exact


class Whole(NamedTuple):
    """The fit to all the points."""

    model: FittedModel
    approximation: Approximation
    diagnostics: Diagnostics
    samples: Mapping[str, np.ndarray]
    settings: Settings


def reloo(whole: Whole, result: Any, var_name: str | None, max_refits: int) -> Any:
    """See `FRFlow.reloo`."""
    if not (isinstance(max_refits, numbers.Integral) and max_refits >= 0):
        raise ValueError(f"max_refits must be a count; got {max_refits!r}.")
    whole.model.check_data()
    variable = loo.variable_of(result, var_name)
    site = variable.attrs.get("site", variable.name)
    if latents := variable.attrs.get("conditional_on"):
        raise ModelError(
            f"The log likelihood of site '{site}' is given the discrete latent {latents}, and a "
            "refit would measure something else. Sum that latent out in the model."
        )
    _check_pointwise(whole.model, site)
    smoothed = loo.smoothed(result, variable)
    places = loo.doubtful(smoothed).tolist()
    if len(places) > max_refits:
        raise ValueError(
            f"{len(places):,} points have a high Pareto k, and each needs a refit. "
            f"Pass max_refits={len(places)} to allow that."
        )
    exact, faults = {}, []
    for place in counted(places, "refits", whole.settings.progress_bar):
        is_kept = _all_but(place, variable, whole.model.scored_shapes[site])
        found, fault = _without_point(whole, site, is_kept, np.random.default_rng(place))
        if fault:
            faults.append(fault)
        else:
            exact[place] = found
    if not whole.diagnostics.reliable:
        warn(whole.diagnostics.message)
    elif faults:
        message = (
            f"{len(faults)} of {len(places)} points keep their smoothed value and their high "
            f"Pareto k. The refit without the first of them says: {faults[0]}"
        )
        warn(message)
    return loo.amended(smoothed, variable, exact)


def _check_pointwise(fitted: FittedModel, site: str) -> None:
    is_one_term = math.prod(fitted.scored_shapes[site]) == 1
    if is_one_term and (site in fitted.layout.factors or math.prod(fitted.shapes[site]) > 1):
        raise ModelError(
            f"Site '{site}' is one joint observation, with a single log likelihood, so leaving it "
            "out leaves out all of its data. If its points are independent given the latents, put "
            "them in a plate, with no to_event or sum."
        )


def _all_but(place: int, variable: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A variable that lacks its masked points is labelled with the flat places of the others."""
    if variable.shape[2:] != shape:
        place = variable[variable.dims[2]].values[place]
    return (np.arange(math.prod(shape)) != place).reshape(shape)


def _without_point(
    whole: Whole, site: str, is_kept: np.ndarray, rng: np.random.Generator
) -> tuple[float, str]:
    """The point's log predictive density, and why it cannot be trusted, if so."""
    fitted, start, with_it, samples, settings = whole
    model = LeavingOut(fitted.binding.model, site, is_kept)
    refit = pipeline.solve_quietly(model, settings, rng, fitted.binding.data, start)
    without = refit.diagnostics
    by_draws = log_ratio(
        _score(fitted, site, is_kept, samples),
        _score(fitted, site, is_kept, refit.values.posterior),
        (_size(with_it, settings), _size(without, settings)),
    )
    by_weights = Estimate(
        with_it.log_evidence - without.log_evidence,
        math.hypot(with_it.log_evidence_se, without.log_evidence_se),
    )
    value, error = min(by_draws, by_weights, key=lambda estimate: estimate.error)
    if without.reliable and not error <= _MAX_ERROR:
        return (
            value,
            "The posterior moves so far that neither fit can be weighed against the other.",
        )
    return value, without.message


def _score(
    fitted: FittedModel, site: str, is_kept: np.ndarray, samples: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The log likelihood of the point that is not kept, at each draw."""

    def one(values: Values, _: Array) -> Array:
        points = log_likelihood_at(fitted.binding, fitted.layout, values)[0][site]
        return jnp.where(is_kept, 0, points).sum()

    found = over_draws(one, fitted.layout, samples).astype(float)
    return np.where(np.isnan(found), -np.inf, found)


def _size(verdict: Diagnostics, settings: Settings) -> float:
    """The effective size of a fit's draws."""
    own = verdict.importance_ess if verdict.correction == "importance" else verdict.mcmc_ess
    return float(np.nanmin([own, settings.options.num_samples]))
