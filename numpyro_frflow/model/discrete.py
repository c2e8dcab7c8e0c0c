"""Discrete latents: summed out of the density by funsor, and then drawn given the rest.

Import it only if there are some.
"""

from __future__ import annotations

import contextlib
import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import funsor
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from funsor import Tensor, ops
from funsor.cnf import Contraction
from funsor.interpretations import DispatchedInterpretation
from funsor.terms import Reduce
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.contrib.funsor import config_enumerate, enum, log_density
from numpyro.primitives import Messenger

from ..compile.jax_internals import random_bits
from ..compile.numpyro_internals import UNROLLED, Site, enumeration_dims, scan_history, scan_step
from ..errors import ModelError
from ..flow.arrays import Array
from .replay import Bound
from .sites import IMPUTED, SCANNED, Conditions, Layout, Trace, log_prob, mask_of, scaled

# funsor's own sums underflow where a chain's past and future disagree, and have a NaN gradient
# where every term is zero, as after a forbidden move.
exact_sums = DispatchedInterpretation("exact_sums")

_ROUNDING = 1e-5  # of the sum of the terms' magnitudes, as float32 adds them in another order

_MAX_LOCAL = 8  # beyond this the sites are a chain in a Python loop, and each point would cost all


@exact_sums.register(Reduce, ops.LogaddexpOp, Tensor, frozenset)
def _sum(op: Any, term: Tensor, variables: frozenset) -> Tensor:
    names = {variable.name for variable in variables}
    axes = tuple(axis for axis, name in enumerate(term.inputs) if name in names)
    repeats = math.prod(v.output.size for v in variables if v.name not in term.inputs)
    top = jax.lax.stop_gradient(jnp.max(term.data, axes, keepdims=True))
    is_zero = top == -jnp.inf
    total = jnp.exp(term.data - jnp.where(is_zero, 0, top)).sum(axes, keepdims=True)
    data = top + jnp.log(repeats * jnp.where(is_zero, 1, total))
    inputs = OrderedDict((name, size) for name, size in term.inputs.items() if name not in names)
    return Tensor(data.squeeze(axes), inputs)


@exact_sums.register(Contraction, ops.LogaddexpOp, ops.AssociativeOp, frozenset, Tensor)
@exact_sums.register(Contraction, ops.LogaddexpOp, ops.AddOp, frozenset, Tensor, Tensor)
def _sum_of_product(op: Any, product: Any, variables: frozenset, *terms: Tensor) -> Tensor:
    return _sum(op, sum(terms[1:], terms[0]), variables)


def marginal(model: Bound, layout: Layout) -> tuple[Array, Trace]:
    """The log density, and the trace in which each discrete latent takes all of its values."""
    with exact_sums, explained(layout):
        return log_density(enum(config_enumerate(model), -layout.plate_depth - 1), (), {}, {})


def sum_over(factors: list[Tensor], latents: set[str], plates: set[str]) -> Tensor:
    """The product of log factors over `plates`, summed over `latents`."""
    with exact_sums:
        return funsor.sum_product.sum_product(
            ops.logaddexp, ops.add, factors, frozenset(latents | plates), frozenset(plates)
        )


@contextlib.contextmanager
def explained(layout: Layout) -> Iterator[None]:
    """Turn a failure to enumerate into a `ModelError` that names the sites."""
    try:
        yield
    except (ModelError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise  # with adapters, the model may still run
    except (AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
        names = ", ".join(f"'{name}'" for name in layout.discrete)
        raise ModelError(
            f"The discrete site {names} cannot be enumerated ({type(error).__name__}: {error}). "
            "Declare every batch axis with a plate, and keep the site's dependents inside it."
        ) from error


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
    with explained(layout):
        values, log_joint = _draw(model, layout, trace, _num_values(enumerated, layout), seed)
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
    """How many values each discrete latent can take.

    The first step of a `scan` is unrolled, under another name.
    """
    sites = {name.replace(UNROLLED, ""): site for name, site in reversed(enumerated.items())}
    return {name: jnp.size(sites[name]["value"]) for name in layout.discrete}


class _LogWeights(dist.Distribution):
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
            self.history = max(self.history, scan_history(msg))


def _draw(
    model: Bound, layout: Layout, trace: Trace, counts: dict[str, int], seed: Array
) -> tuple[dict[str, Array], Array]:
    """An exact joint draw, and its log density as enumeration sees it.

    NumPyro's `infer_discrete` fails along a `scan`. But the gradient of the marginal in a log
    potential on a site is that site's posterior. So each round draws elements that are independent
    given those drawn before, and then pins them.
    """
    sites, memory = {name: trace[name] for name in layout.discrete}, _longest_memory()

    def tilted_marginal(tilts: dict[str, Array]) -> Array:
        def tilt(site: Site) -> None:
            if site["type"] == "sample" and (name := site["name"]) in sites:
                fn, time = site["fn"], scan_step(site)
                table = jnp.moveaxis(fn.log_prob(_all_values(counts[name], fn)), 0, -1)
                own_tilt = tilts[name] if time is None else tilts[name][time]
                site["fn"] = _LogWeights(table + own_tilt)

        return marginal(handlers.substitute(model, substitute_fn=tilt), layout)[0]

    def draw_round(tilts: dict[str, Array], due: Any) -> tuple[dict[str, Array], Array]:
        total, posteriors = jax.value_and_grad(tilted_marginal)(tilts)
        pinned = {}
        for name, chances in posteriors.items():
            cumulative = chances.cumsum(-1)
            mark = uniforms[name][..., None] * cumulative[..., -1:]
            value = (cumulative[..., :-1] <= mark).sum(-1)
            pin = jnp.where(_one_hot(value, counts[name]), 0.0, -jnp.inf)
            pinned[name] = jnp.where(due[name][..., None], pin, tilts[name])
        return pinned, total

    with memory:
        handlers.substitute(model, {name: site["value"] for name, site in sites.items()})()
    schedule = _schedule(sites, memory.history)
    free = {name: jnp.zeros((*jnp.shape(s["value"]), counts[name])) for name, s in sites.items()}
    uniforms = _uniforms(seed, {name: own[..., 0] for name, own in free.items()})
    pinned, totals = jax.lax.scan(draw_round, free, schedule)
    return {name: pinned[name].argmax(-1) for name in sites}, totals[-1]


def _uniforms(seed: Array, like: dict[str, Array]) -> dict[str, Array]:
    """One for each element, of 24 bits."""
    flat, unflatten = ravel_pytree(like)
    bits = random_bits(seed, flat.size)
    return unflatten((bits >> 8).astype(flat.dtype) / 2**24)


def _schedule(sites: Trace, history: int) -> dict[str, np.ndarray]:
    """For each site, which elements are due in each round. In the last, none is.

    Sites in fewer plates go first. Chains are cut together in halves, quarters and so on, since
    pinning `history` steps of all of them makes the stretches on either side independent.
    """
    depths = {name: len(site["cond_indep_stack"]) for name, site in sites.items()}
    chains = [name for name, site in sites.items() if site["infer"].get(SCANNED)]
    phases, order = {}, []
    for name, site in sites.items():
        shape, depth = jnp.shape(site["value"]), depths[name]
        phases[name] = np.zeros((1,) * len(shape), int)
        if name in chains:
            block, offset = np.divmod(np.arange(shape[0]), history)
            cut = len(block).bit_length() - np.log2((block + 1) & -(block + 1)).astype(int)
            phases[name] = (cut * history + offset).reshape((-1,) + (1,) * (len(shape) - 1))
            depth = min(depths[chain] for chain in chains)
        order += [(depth, phase, depths[name], name) for phase in np.unique(phases[name])]
    rounds = [(phase, name) for _, phase, _, name in sorted(order)] + [(0, None)]
    return {
        name: np.array([(phases[name] == phase) & (name == due) for phase, due in rounds])
        for name in sites
    }


def pointwise(
    name: str, enumerated: Trace, drawn: Trace, layout: Layout
) -> tuple[Array, list[str]]:
    """log p(point | the other data, the other latents), and the discrete ones among those."""
    given = log_prob(drawn[name])
    if drawn[name]["infer"].get(SCANNED):
        step = enumerated.get(name) or enumerated[UNROLLED + name]  # the first is unrolled
        return given, sorted(_parents(step, layout))
    sites = {key: site for key, site in enumerated.items() if site["type"] == "sample"}
    parents = {key: _parents(site, layout) for key, site in sites.items()}
    in_scans = set().union(*(parents[key] for key in sites if sites[key]["infer"].get(SCANNED)))
    plates = _plates(sites[name])
    local = {z for z in layout.discrete if z not in in_scans and _plates(drawn[z]) == plates}
    local = local if len(local) <= _MAX_LOCAL else local & parents[name]
    if not local & parents[name]:
        return given, sorted(parents[name])
    related = [key for key in sites if key != name and parents[key] & local]
    fixed = set().union(*(parents[key] for key in [name, *related])) - local
    values = {z: _as_index(drawn[z], sites[z]) for z in fixed}

    def factor(site: Site, log_density: Array) -> Tensor:
        return funsor.to_funsor(log_density, funsor.Real, enumeration_dims(site)[0])(**values)

    others = [factor(sites[key], scaled(sites[key], log_prob(sites[key]))) for key in related]
    own = factor(sites[name], log_prob(sites[name]))
    deeper = set().union(*(_plates(sites[key]) for key in related)) - plates
    ratio = sum_over([own, *others], local, deeper) - sum_over(others, local, deeper)
    found = funsor.to_data(ratio, enumeration_dims(sites[name])[1])
    return jnp.broadcast_to(found, given.shape), sorted(fixed)


def _parents(site: Site, layout: Layout) -> set[str]:
    """The discrete latents on which a site's density depends."""
    axes = {name.replace(UNROLLED, "") for name in enumeration_dims(site)[0].values()}
    return axes & set(layout.discrete)


def _plates(site: Site) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"] if frame.size > 1}


def _as_index(drawn: Site, enumerated: Site) -> Tensor:
    frames = sorted((f for f in drawn["cond_indep_stack"] if f.size > 1), key=lambda f: f.dim)
    inputs = OrderedDict((frame.name, funsor.Bint[frame.size]) for frame in frames)
    data = drawn["value"].reshape([frame.size for frame in frames])
    return Tensor(data, inputs, jnp.size(enumerated["value"]))
