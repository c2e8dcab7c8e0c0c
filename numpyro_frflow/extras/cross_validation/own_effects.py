"""The predictive density of held-out groups, with the effects of each integrated out.

In a refit without a group, its own effects follow their prior, and few such draws explain its data.
So they are also drawn from a Gaussian fitted to the whole posterior, and the two samples are
weighed by the balance heuristic (Veach and Guibas, 1995). A group may be a single point.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from ...compile.numpyro_internals import Site
from ...flow.arrays import Array, count_rows, evenly, take
from ...flow.mixture import log_normal
from ...model.outputs import log_likelihood_at
from ...model.replay import trace_given
from ...model.sites import (
    PRIOR,
    SCANNED,
    Layout,
    elementwise,
    is_circular,
    is_flat,
    log_prob,
    mask_of,
)
from ...results.last_fit import FittedModel
from ...results.over_draws import Values, as_given, compile_by_row

_PROBED_DRAWS = 2  # at one, a gradient may vanish by chance
_MAX_SHARED, _DRAWS_FOR_EACH = 64, 20  # scalars on which a group's effects are regressed
_WIDENING = 1.2  # of the Gaussian, since the posterior without the others is a little wider

Owners = dict[str, np.ndarray]  # for each number of a latent site, its group, or -1


class Scores(NamedTuple):
    """How well each of n held-out groups is predicted."""

    values: Float[np.ndarray, " n"]  # log predictive densities
    relative_sds: Float[np.ndarray, " n"]  # of one draw's estimate of each density


def find_owners(
    fitted: FittedModel, samples: Mapping[str, np.ndarray], site: str, groups: np.ndarray
) -> Owners:
    """The effects on which one group's points depend, and no other term of the model.

    `groups` has the number of each point's group, or -1. The gradients of the groups with and
    without each bit of that number spell out the owner of every effect at once.
    """
    if fitted.layout.discrete:
        return {}
    bits = 1 << np.arange(max(1, int(groups.max()).bit_length()))
    is_set = (groups & bits.reshape(-1, *[1] * groups.ndim)) > 0
    weights = np.stack([is_set, ~is_set]) & (groups >= 0)

    def touched(values: Values) -> tuple[Values, ...]:
        def terms(values: Values) -> tuple[Array, Values]:
            trace = trace_given(fitted.binding, values)
            others = {n: own for n, own in trace.items() if n != site and own["type"] == "sample"}
            return log_prob(trace[site]), {n: _through_parameters(own) for n, own in others.items()}

        def of_the_rest(but: str | None) -> Values:
            return pull_back((0 * points, {n: 0 * own + (n != but) for n, own in rest.items()}))[0]

        (points, rest), pull_back = jax.vjp(terms, values)
        none, trace = jax.tree.map(jnp.zeros_like, rest), trace_given(fitted.binding, values)
        by_bit = jax.vmap(jax.vmap(lambda own: pull_back((own, none))[0]))
        names = [name for name in values if _is_drawable(trace[name])]
        priors = {name: trace[name]["infer"].get(PRIOR) for name in names}
        by_prior = {prior: of_the_rest(but=prior) for prior in dict.fromkeys(priors.values())}
        by_rest = {name: by_prior[priors[name]][name] for name in names}
        return tuple(
            {name: _by_event(trace[name], own[name] != 0) for name in names}
            for own in (by_bit(jnp.asarray(weights, points.dtype)), by_rest)
        )

    chosen = take(dict(samples), evenly(_PROBED_DRAWS, len(samples[fitted.layout.sampled[0]])))
    values = as_given(fitted.layout, chosen)
    found = compile_by_row(touched, values, optimise=False, size=1)(values)
    by_bit, by_rest = jax.tree.map(lambda a: a.any(0), found)
    owners = {}
    for name, (with_bit, without) in by_bit.items():
        is_own = (with_bit != without).all(0) & ~by_rest[name]
        if is_own.any():
            owners[name] = np.where(is_own, np.tensordot(bits, with_bit, 1), -1)
    return owners


class Scorer:
    """Scores up to `width` groups at a time, by one compiled function.

    `whole` has the draws of the fit to all the points. The rest are as in `find_owners`.
    """

    def __init__(
        self,
        fitted: FittedModel,
        whole: Mapping[str, np.ndarray],
        site: str,
        groups: np.ndarray,
        owners: Owners,
        width: int,
    ) -> None:
        self._layout, self._whole, self._owners, self._width = fitted.layout, whole, owners, width
        terms = partial(_terms, fitted, site, groups, owners)
        self._terms = compile_by_row(terms, *self._inputs(whole, np.zeros(1, int)))

    def log_likelihood(
        self, samples: Mapping[str, np.ndarray], group: int
    ) -> Float[np.ndarray, " draws"]:
        """The log likelihood of all the points of that group, at each draw."""
        return self._terms_at(samples, np.array([group]))[0, :, 0]

    def scores(
        self,
        refit: Mapping[str, np.ndarray],
        held_out: Int[np.ndarray, " n"],
        rng: np.random.Generator,
    ) -> Scores:
        """The scores of those groups, from the draws of a `refit` without them."""
        if any(np.isin(held_out, own).any() for own in self._owners.values()):
            fresh, log_proposals = _proposed(
                self._layout, self._owners, self._whole, refit, held_out, rng
            )
            terms = (self._terms_at(own, held_out) for own in (refit, fresh))
            log_weights = np.logaddexp(*map(_balanced, terms, log_proposals))
        else:
            log_weights = self._terms_at(refit, held_out)[0]
        values = logsumexp(log_weights, axis=0) - math.log(len(log_weights))
        return Scores(values, np.exp(log_weights - values).std(0))

    def _terms_at(
        self, samples: Mapping[str, np.ndarray], chosen: np.ndarray
    ) -> Float[np.ndarray, "2 draws n"]:
        found = self._terms(*self._inputs(samples, chosen)).swapaxes(0, 1)[..., : len(chosen)]
        return np.where(np.isnan(found), -np.inf, found.astype(float))

    def _inputs(self, samples: Mapping[str, np.ndarray], chosen: np.ndarray) -> tuple:
        shape = len(samples[self._layout.sampled[0]]), self._width
        return as_given(self._layout, samples), np.broadcast_to(np.resize(chosen, shape[1]), shape)


def _terms(
    fitted: FittedModel,
    site: str,
    groups: np.ndarray,
    owners: Owners,
    values: Values,
    chosen: Array,
) -> Float[Array, "2 n"]:
    """For each chosen group, the log likelihood of its points and the log prior of its effects."""

    def by_group(terms: Array, numbers: np.ndarray) -> Array:
        return jax.ops.segment_sum(terms.ravel(), jnp.asarray(numbers.ravel()), groups.max() + 1)

    points = by_group(log_likelihood_at(fitted.binding, fitted.layout, values)[0][site], groups)
    trace, priors = trace_given(fitted.binding, values) if owners else {}, jnp.zeros_like(points)
    for name, numbers in owners.items():
        fn, value = elementwise(trace[name]["fn"]), trace[name]["value"]
        terms = jnp.where(fn.support(value), fn.log_prob(value), -jnp.inf)
        if factor := trace[name]["infer"].get(PRIOR):
            terms += log_prob(trace[factor])
        priors += by_group(terms, numbers.reshape(terms.size, -1)[:, 0])
    return jnp.stack([points, priors])[:, chosen]


def _balanced(terms: np.ndarray, log_proposal: np.ndarray) -> np.ndarray:
    """The log of likelihood * prior / (prior + proposal)."""
    log_likelihood, log_prior = terms
    log_odds = np.where(log_prior > -np.inf, log_proposal - log_prior, np.inf)
    return np.nan_to_num(log_likelihood - np.logaddexp(0, log_odds), nan=-np.inf)


def _proposed(
    layout: Layout,
    owners: Owners,
    whole: Mapping[str, np.ndarray],
    refit: Mapping[str, np.ndarray],
    held_out: np.ndarray,
    rng: np.random.Generator,
) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "2 draws n"]]:
    """The refit's draws with new effects, and the proposal's log density at the old and the new."""
    shared = [name for name in layout.sampled if name not in owners]
    shared.sort(key=lambda name: whole[name][0].size)
    effects, drawn = (_columns(own, list(owners)) for own in (whole, refit))
    limit = min(_MAX_SHARED, len(effects) // _DRAWS_FOR_EACH)
    known, given = (_columns(own, shared)[:, :limit] for own in (whole, refit))
    centre, sds = known.mean(0), known.std(0) + np.finfo(float).tiny
    known, given = (np.c_[np.ones(len(own)), (own - centre) / sds] for own in (known, given))
    numbers, smoother = np.hstack([own.ravel() for own in owners.values()]), np.linalg.pinv(known)
    log_densities = np.zeros((2, len(drawn), len(held_out)))
    for place in np.flatnonzero(np.isin(held_out, numbers)):
        own = np.flatnonzero(numbers == held_out[place])
        coefficients = smoother @ effects[:, own]
        residuals, means = effects[:, own] - known @ coefficients, given @ coefficients
        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(residuals))
        widths = _WIDENING * np.sqrt(np.maximum(variances, np.finfo(float).tiny))
        noise = np.stack([(drawn[:, own] - means) @ axes / widths, rng.normal(size=means.shape)])
        log_densities[..., place] = np.stack([*map(log_normal, noise)]) - np.log(widths).sum()
        drawn[:, own] = means + (noise[1] * widths) @ axes.T
    parts = np.split(drawn, np.cumsum([own.size for own in owners.values()])[:-1], axis=1)
    fresh = {
        name: part.reshape(refit[name].shape).astype(refit[name].dtype)
        for name, part in zip(owners, parts, strict=True)
    }
    return dict(refit) | fresh, log_densities


def _columns(samples: Mapping[str, np.ndarray], names: list[str]) -> np.ndarray:
    size = count_rows(dict(samples))
    return np.hstack([np.empty((size, 0)), *(samples[name].reshape(size, -1) for name in names)])


def _through_parameters(site: Site) -> Array:
    """Its log density, which has a gradient only by way of its distribution."""
    value = jax.lax.stop_gradient(site["value"])
    return log_prob(site | {"value": value, "intermediates": []}).sum()


def _is_drawable(site: Site) -> bool:
    """Whether a latent's prior is a plain density, over a support that a Gaussian can cover."""
    fn, marks = site["fn"], site["infer"]
    support = fn.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    is_plain = (
        site["scale"] is None and mask_of(fn) is None and (marks.get(PRIOR) or not is_flat(fn))
    )
    return is_plain and support.event_dim == 0 and SCANNED not in marks and not is_circular(site)


def _by_event(site: Site, is_touched: Array) -> Array:
    """Whether each number is touched, or is drawn jointly with one that is."""
    axes = tuple(range(-elementwise(site["fn"]).event_dim, 0))
    return jnp.broadcast_to(is_touched.any(axes, keepdims=True), is_touched.shape)
