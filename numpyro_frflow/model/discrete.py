"""Discrete latents: summed out of the density, then drawn given the rest."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from ..flow.arrays import Array
from .enumeration import explained, marginal
from .pointwise import pointwise
from .replay import Bound
from .sites import IMPUTED, SCANNED, Conditions, Layout, Site, Trace, log_prob, mask_of, scaled

_ROUNDING = 1e-5  # of the sum of the terms' magnitudes, as float32 adds them in another order


class Drawn(NamedTuple):
    trace: Trace  # with the discrete latents drawn from their posterior
    log_likelihood: dict[str, Array]
    conditions: Conditions
    misenumerated: Array


def log_marginal(model: Bound, layout: Layout, trace: Trace) -> tuple[Array, Trace]:
    """As `marginal`, but a latent that a mask removes does not count once for each of its values.

    `trace` is the model's with the discrete latents at any value.
    """
    total, enumerated = marginal(model, layout)
    for name, count in _num_values(enumerated, layout).items():
        site, mask = trace[name], mask_of(trace[name]["fn"])
        is_flat_prior = mask is False and IMPUTED not in site["infer"]
        if mask is not None and not is_flat_prior:
            removed = jnp.broadcast_to(jnp.logical_not(mask), jnp.shape(site["value"]))
            total -= removed.sum() * np.log(count)
    return total, enumerated


def draw(model: Bound, layout: Layout, trace: Trace, enumerated: Trace, seed: Array) -> Drawn:
    """The discrete latents given the continuous ones, and the log likelihood that follows."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    with explained(layout):
        values, log_joint = _draw(model, layout, trace, _num_values(enumerated, layout), key)
        drawn = handlers.trace(handlers.substitute(model, values)).get_trace()
        log_likelihood, conditions = _scored(enumerated, drawn, layout)
    # A model that mixes the entries of a plate, say, is another model once it is enumerated.
    terms = [scaled(site, log_prob(site)) for site in drawn.values() if site["type"] == "sample"]
    error = log_joint - sum(term.sum() for term in terms)
    return Drawn(
        drawn,
        log_likelihood,
        conditions,
        ~(jnp.abs(error) <= _ROUNDING * (1 + sum(jnp.abs(term).sum() for term in terms))),
    )


def score(model: Bound, layout: Layout, drawn: Trace) -> tuple[dict[str, Array], Conditions]:
    """The log likelihood in a trace with the discrete latents drawn. In `model` they are free."""
    _, enumerated = marginal(model, layout)
    with explained(layout):
        return _scored(enumerated, drawn, layout)


def _scored(enumerated: Trace, drawn: Trace, layout: Layout) -> tuple[dict[str, Array], Conditions]:
    points = {name: pointwise(name, enumerated, drawn, layout) for name in layout.scored}
    return (
        {name: log_likelihood for name, (log_likelihood, _) in points.items()},
        {name: dict.fromkeys(given) for name, (_, given) in points.items() if given},
    )


def _num_values(enumerated: Trace, layout: Layout) -> dict[str, int]:
    """The first step of a `scan` is unrolled, under another name."""
    sites = {name.replace("_PREV_", ""): site for name, site in reversed(enumerated.items())}
    return {name: jnp.size(sites[name]["value"]) for name in layout.discrete}


class _Potential(dist.Distribution):
    """Unnormalised log weights on 0, 1, 2 and so on."""

    arg_constraints: ClassVar = {"logits": dist.constraints.real_vector}
    support = dist.constraints.nonnegative_integer
    has_enumerate_support = True

    def __init__(self, logits: Array) -> None:
        self.logits = logits
        super().__init__(logits.shape[:-1], validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return jnp.where(_one_hot(value, self.logits.shape[-1]), self.logits, 0.0).sum(-1)

    def enumerate_support(self, expand: bool = True) -> Array:
        values = _all_values(self.logits.shape[-1], self)
        return jnp.broadcast_to(values, values.shape[:1] + self.batch_shape) if expand else values


def _one_hot(value: Array, count: int) -> Array:
    return value[..., None] == jnp.arange(count)


def _all_values(count: int, fn: dist.Distribution) -> Array:
    return jnp.arange(count).reshape((-1,) + (1,) * len(fn.batch_shape))


class _longest_memory(Messenger):
    """Finds how far back the steps of any `scan` depend."""

    history = 1

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            self.history = max(self.history, msg["kwargs"].get("history", 1))


def _draw(
    model: Bound, layout: Layout, trace: Trace, counts: dict[str, int], key: Array
) -> tuple[dict[str, Array], Array]:
    """An exact joint draw, and its log density as enumeration sees it.

    NumPyro's `infer_discrete` fails along a `scan`. But the gradient of the marginal in a log
    potential on a site is that site's posterior. So each round draws elements that are independent
    given those drawn before, and then pins them.
    """
    sites, memory = {name: trace[name] for name in layout.discrete}, _longest_memory()

    def tilted_marginal(potentials: dict[str, Array]) -> Array:
        def tilt(site: Site) -> None:
            if site["type"] == "sample" and (name := site["name"]) in sites:
                fn, time = site["fn"], site["infer"].get("_scan_current_index")
                table = jnp.moveaxis(fn.log_prob(_all_values(counts[name], fn)), 0, -1)
                potential = potentials[name] if time is None else potentials[name][time]
                site["fn"] = _Potential(table + potential)

        return marginal(handlers.substitute(model, substitute_fn=tilt), layout)[0]

    def draw_round(potentials: dict[str, Array], step: Any) -> tuple[dict[str, Array], Array]:
        due, key = step
        total, posteriors = jax.value_and_grad(tilted_marginal)(potentials)
        pinned = {}
        for name, chances in posteriors.items():
            cumulative = chances.cumsum(-1)
            mark = jax.random.uniform(key, (*chances.shape[:-1], 1)) * cumulative[..., -1:]
            value = (cumulative[..., :-1] <= mark).sum(-1)
            pin = jnp.where(_one_hot(value, counts[name]), 0.0, -jnp.inf)
            pinned[name] = jnp.where(due[name][..., None], pin, potentials[name])
        return pinned, total

    with memory:
        handlers.substitute(model, {name: site["value"] for name, site in sites.items()})()
    schedule = _schedule(sites, memory.history)
    free = {name: jnp.zeros((*jnp.shape(s["value"]), counts[name])) for name, s in sites.items()}
    keys = jax.random.split(key, len(schedule[layout.discrete[0]]))
    pinned, totals = jax.lax.scan(draw_round, free, (schedule, keys))
    return {name: pinned[name].argmax(-1) for name in sites}, totals[-1]


def _schedule(sites: Trace, history: int) -> dict[str, np.ndarray]:
    """For each site, which elements are due in each round. In the last, none is.

    Sites in fewer plates go first. Chains are cut together in halves, quarters and so on, since
    pinning `history` steps of all of them makes the stretches on either side independent.
    """
    depths = {name: len(site["cond_indep_stack"]) for name, site in sites.items()}
    chains = [name for name, site in sites.items() if site["infer"].get(SCANNED)]
    stages, order = {}, []
    for name, site in sites.items():
        shape, depth = jnp.shape(site["value"]), depths[name]
        stages[name] = np.zeros((1,) * len(shape), int)
        if name in chains:
            block, offset = np.divmod(np.arange(shape[0]), history)
            cut = len(block).bit_length() - np.log2((block + 1) & -(block + 1)).astype(int)
            stages[name] = (cut * history + offset).reshape((-1,) + (1,) * (len(shape) - 1))
            depth = min(depths[chain] for chain in chains)
        order += [(depth, stage, depths[name], name) for stage in np.unique(stages[name])]
    rounds = [(stage, name) for _, stage, _, name in sorted(order)] + [(0, None)]
    return {
        name: np.array([(stages[name] == stage) & (name == due) for stage, due in rounds])
        for name in sites
    }
