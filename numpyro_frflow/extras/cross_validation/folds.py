"""Cross-validation by warm refits: `reloo` and `kfold`.

The predictive density of some points is the ratio of the evidence with them to the evidence without
them. The mean of their likelihood over the refit's draws estimates that too, and serves a whole
fold at once, but it fails for points that lie far out in the refit's tails.
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from jaxtyping import Float

from ...errors import ModelError, warn
from ...flow.arrays import Array, generator
from ...importance.bridge import Estimate, log_ratio
from ...results.progress import counted
from . import elpd
from .own_effects import Scorer, find_owners
from .refits import Posterior, Refits, Whole

_MAX_ERROR = 0.2  # nats; beyond it a value is not called exact
_GOOD_ERROR = 0.1  # beyond it a group of a fold gets a refit of its own
_TOO_FAR = "The posterior moves so far that neither fit can be weighed against the other."


def reloo(whole: Whole, result: Any, var_name: str | None, max_refits: int) -> Any:
    """The result of `FRFlow.reloo`."""
    if not (isinstance(max_refits, numbers.Integral) and max_refits >= 0):
        raise ValueError(f"max_refits must be a count; got {max_refits!r}.")
    variable, site = _scored(whole, result, var_name)
    smoothed = elpd.smoothed(result, variable)
    places = elpd.doubtful(smoothed).tolist()
    if len(places) > max_refits:
        raise ValueError(
            f"{len(places):,} points have a high Pareto k, and each needs a refit. "
            f"Pass max_refits={len(places)} to allow that."
        )
    points = _point_numbers(variable, whole.model.scored_shapes[site])
    exact, faults = _each_left_out(whole, site, points, places) if places else ({}, [])
    if not whole.posterior.diagnostics.reliable:
        warn(whole.posterior.diagnostics.message)
    elif faults:
        message = (
            f"{len(faults)} of {len(places)} points keep their smoothed value and their high "
            f"Pareto k. The refit without the first of them says: {faults[0]}"
        )
        warn(message)
    return elpd.amended(smoothed, variable, exact)


def _each_left_out(
    whole: Whole, site: str, points: np.ndarray, places: list[int]
) -> tuple[dict[int, float], list[str]]:
    """The log predictive density at each of the `places` that has one, and why the rest do not."""
    refits = Refits(whole, site)
    scorer = Scorer(whole.model, whole.posterior.samples, site, points, {}, width=1)
    exact, faults = {}, []
    for place in counted(places, "refits", whole.settings.progress_bar):
        without = refits.without(points == place, np.random.default_rng(place))
        value, error = _log_ratio(scorer, place, whole.posterior, without)
        if fault := _fault(error, without):
            faults.append(fault)
        else:
            exact[place] = value
    return exact, faults


def kfold(
    whole: Whole, result: Any, key: Array, folds: int, labels: Any, var_name: str | None
) -> Any:
    """The result of `FRFlow.kfold`."""
    if isinstance(folds, bool) or not (isinstance(folds, numbers.Integral) and folds >= 2):
        raise ValueError(f"folds must be an integer of at least 2; got {folds!r}.")
    rng, (variable, site) = generator(key), _scored(whole, result, var_name)
    points = _point_numbers(variable, whole.model.scored_shapes[site])
    names, groups = (None, points) if labels is None else _group_numbers(labels, points, site)
    count = int(groups.max()) + 1
    if count < 2:
        raise ValueError(f"Site '{site}' has only one group or point, so none can be left out.")
    parts = np.array_split(rng.permutation(count), min(folds, count))

    values, faults, refits = np.empty(count), [], Refits(whole, site)
    with np.errstate(all="ignore"):
        owners = find_owners(whole.model, whole.posterior.samples, site, groups)
        scorer = Scorer(whole.model, whole.posterior.samples, site, groups, owners, len(parts[0]))
        for held_out in counted(parts, "folds", whole.settings.progress_bar):
            values[held_out], fault = _fold(whole.posterior, refits, scorer, groups, held_out, rng)
            faults += [fault] if fault else []
    if not whole.posterior.diagnostics.reliable:
        warn(whole.posterior.diagnostics.message)
    elif faults:
        warn(f"{len(faults)} of {len(parts)} folds are not reliable. The first says: {faults[0]}")
    within_sample = _by_group(variable, groups)
    is_doubtful = bool(faults) or not whole.posterior.diagnostics.reliable
    return elpd.of_folds(values, within_sample, variable, names, len(parts), is_doubtful)


def _fold(
    whole: Posterior,
    refits: Refits,
    scorer: Scorer,
    groups: np.ndarray,
    held_out: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, str]:
    """The log predictive density of each of those groups, and why they cannot be trusted, if so."""
    is_out = np.isin(groups, held_out)
    without = refits.without(is_out, rng)
    values, relative_sds = scorer.scores(without.samples, held_out, rng)
    errors, fault = relative_sds / math.sqrt(without.ess), without.diagnostics.message
    for place in np.flatnonzero(~(errors <= _GOOD_ERROR)):
        if fault:  # more refits would mend nothing
            break
        is_own, with_it = groups == held_out[place], whole
        if len(held_out) > 1:
            with_it = refits.without(is_out & ~is_own, rng)
        values[place], error = _log_ratio(scorer, held_out[place], with_it, without)
        fault = _fault(error, with_it)
    return values, fault


def _by_group(variable: Any, groups: np.ndarray) -> Float[np.ndarray, "draws groups"]:
    """The whole fit's log likelihood, summed over the points of each group."""
    own = groups[groups >= 0]
    order, terms = np.argsort(own), variable.values.reshape(-1, len(own))
    return np.add.reduceat(terms[:, order], np.unique(own[order], return_index=True)[1], 1, float)


def _scored(whole: Whole, result: Any, var_name: str | None) -> tuple[Any, str]:
    """The variable of `log_likelihood` and its site. Raises unless its points can be left out."""
    fitted = whole.model
    fitted.check_data()
    variable = elpd.variable_of(result, var_name)
    site = variable.attrs.get("site", variable.name)
    if latents := variable.attrs.get("conditional_on"):
        raise ModelError(
            f"The log likelihood of site '{site}' is given the discrete latent {latents}, and a "
            "refit would measure something else. Sum that latent out in the model."
        )
    is_one_term = math.prod(fitted.scored_shapes[site]) == 1
    if is_one_term and (site in fitted.layout.factors or math.prod(fitted.shapes[site]) > 1):
        raise ModelError(
            f"Site '{site}' is one joint observation, with a single log likelihood, so leaving it "
            "out leaves out all of its data. If its points are independent given the latents, put "
            "them in a plate, with no to_event or sum."
        )
    return variable, site


def _point_numbers(variable: Any, shape: tuple[int, ...]) -> np.ndarray:
    """For each point of that `shape`, its flat place in `variable`, or -1 if it is masked."""
    found = np.full(math.prod(shape), -1)
    # A variable that lacks its masked points is labelled with the flat places of the others.
    places = slice(None) if variable.shape[2:] == shape else variable[variable.dims[2]].values
    found[places] = np.arange(math.prod(variable.shape[2:]))
    return found.reshape(shape)


def _group_numbers(labels: Any, points: np.ndarray, site: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels, and for each point the place of its own, or -1 if it is masked."""
    import pandas

    given = np.asarray(labels)
    if given.ndim == 1 and given.shape == points.shape[:1]:
        given = given.reshape(-1, *[1] * (points.ndim - 1))
    elif given.shape != points.shape:
        raise ValueError(
            f"groups must have a label for each point of site '{site}', in the shape "
            f"{points.shape}; got the shape {given.shape}."
        )
    numbers, names = pandas.factorize(np.broadcast_to(given, points.shape)[points >= 0], sort=True)
    if (numbers < 0).any():
        raise ValueError(f"groups lacks a label for {(numbers < 0).sum()} points. Give each one.")
    groups = points.copy()
    groups[points >= 0] = numbers
    return names, groups


def _log_ratio(scorer: Scorer, group: int, with_them: Posterior, without: Posterior) -> Estimate:
    """The log predictive density of the group whose points tell the two fits apart."""
    top, bottom = (scorer.log_likelihood(own.samples, group) for own in (with_them, without))
    first, second = with_them.diagnostics, without.diagnostics
    by_weights = Estimate(
        first.log_evidence - second.log_evidence,
        math.hypot(first.log_evidence_se, second.log_evidence_se),
    )
    by_draws = log_ratio(top, bottom, (with_them.ess, without.ess))
    return min(by_draws, by_weights, key=lambda estimate: estimate.error)


def _fault(error: float, refit: Posterior) -> str:
    """Why a value with that standard error cannot be trusted, if so."""
    return refit.diagnostics.message or ("" if error <= _MAX_ERROR else _TOO_FAR)
