"""Everything that a fit asks of a model at one point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..compile.numpyro_internals import UNOBSERVED, Site, is_from_control_flow, validates_arguments
from ..compile.precision import computed_float
from ..errors import ModelError
from ..flow.arrays import Array
from .replay import Bound, at_point, given, trace_at, trace_given
from .sites import (
    Conditions,
    Layout,
    Trace,
    bijection,
    in_step_order,
    log_prob,
    mask_of,
    missing_mask,
    read_axes,
    scaled,
)

_BLOCKS = 64

_ROUNDING = 1e-3  # NumPyro allows less, which float32 can exceed in a sound model
_SYMMETRIC = constraints.positive_definite, constraints.positive_semidefinite


class Sites(NamedTuple):
    """What differs from draw to draw."""

    posterior: dict[str, Array]
    log_likelihood: dict[str, Array]
    invalid: dict[str, Array]  # whether a site's distribution has a parameter out of its range
    misenumerated: Array | None  # whether summing out changed the model


class Observations(NamedTuple):
    values: dict[str, Array]
    masks: dict[str, Array | None]  # of the sites in the log likelihood


class Outputs(NamedTuple):
    """All that a model gives at one point."""

    potential: Array  # partial sums, to be added in float64
    sites: Sites
    observations: Observations
    conditions: Conditions


class Terms(NamedTuple):
    """All that a model says of its sites, by element."""

    densities: dict[str, Array]  # as logs, masked and scaled
    deterministic: dict[str, Array]


def potential(model: Bound, layout: Layout, x: Array) -> Array:
    """-log p(x, data), as partial sums."""
    return _density(model, layout, x)[0]


def evaluate(model: Bound, layout: Layout, x: Array, seed: Array) -> Outputs:
    """The model's outputs at x, (d,). `seed` serves the draws of discrete latents."""
    parts, trace, details = _density(model, layout, x)
    if layout.discrete:
        drawn = _discrete(layout).draw(at_point(model, layout, x), layout, trace, details, seed)
        trace, log_likelihood, conditions, misenumerated = drawn
    else:
        log_likelihood = {name: details[name] for name in layout.scored}
        conditions, misenumerated = {}, None
    return Outputs(
        parts,
        Sites(
            posterior_of(trace, layout), log_likelihood, invalid_parameters(trace), misenumerated
        ),
        Observations(
            {name: trace[name]["value"] for name in layout.observed}, masks_of(trace, layout)
        ),
        conditions,
    )


def sites_at(model: Bound, layout: Layout, x: Array, seed: Array) -> tuple[Trace, Array]:
    """The trace at `x`, and what turns a log density of `x` into one of the latent sites' values.

    That is -log |det J|, plus the log probability of any discrete latents, which are drawn.
    """
    if not layout.discrete:
        trace = trace_at(model, layout, x)
        return trace, -jnp.asarray(sum(term.sum() for term in _log_jacobians(trace, layout, x)))
    parts, trace, enumerated = _density(model, layout, x)
    drawn = _discrete(layout).draw(at_point(model, layout, x), layout, trace, enumerated, seed)[0]
    return drawn, parts.sum() + sum(term.sum() for term in terms_of(drawn).densities.values())


def terms_at(model: Bound, layout: Layout, x: Array) -> Terms:
    """The model's terms at x, (d,).

    With discrete latents, the last observed site also holds the density summed over them.
    """
    parts, trace, _ = _density(model, layout, x)
    found = terms_of(trace)
    if layout.discrete:
        last = (*layout.discrete, *(layout.observed or layout.scored))[-1]
        found.densities[last] = jnp.append(found.densities[last], parts)
    return found


def terms_of(trace: Trace) -> Terms:
    """The terms of the sites that hold numbers. A draw that has no density stands for itself."""
    found = Terms({}, {})
    for name in read_axes(trace):
        site = trace[name]
        if site["type"] == "deterministic":
            found.deterministic[name] = jnp.asarray(site["value"])
            continue
        try:
            found.densities[name] = scaled(site, log_prob(site))
        except NotImplementedError:
            found.deterministic[name] = jnp.asarray(site["value"])
    return found


def posterior_of(trace: Trace, layout: Layout) -> dict[str, Array]:
    """The values of the latent and deterministic sites."""
    posterior = {name: jnp.asarray(trace[name]["value"]) for name in layout.posterior}
    for name in layout.sampled:
        if missing_mask(trace[name]) is not None:  # show the data where nothing is missing
            posterior[name] = posterior.get(name.removesuffix(UNOBSERVED), posterior[name])
    return posterior


def masks_of(trace: Trace, layout: Layout) -> dict[str, Array | None]:
    """The mask of each site in the log likelihood, or None where it has none."""
    return {name: mask_of(trace[name]["fn"]) for name in layout.scored}


def log_likelihood_at(
    model: Bound, layout: Layout, values: dict[str, Array]
) -> tuple[dict[str, Array], Conditions]:
    """The pointwise log likelihood at values of all latent sites, and what it is given."""
    trace = trace_given(model, values)
    if not layout.discrete:
        return {name: log_prob(trace[name]) for name in layout.scored}, {}
    continuous = {name: value for name, value in values.items() if name not in layout.discrete}
    return _discrete(layout).score(given(model, continuous), layout, trace)


def _density(model: Bound, layout: Layout, x: Array) -> tuple[Array, Trace, dict[str, Any]]:
    """The potential, the trace, and each site's log density, or the enumerated trace."""
    trace = trace_at(model, layout, x)
    terms = _log_jacobians(trace, layout, x)
    if layout.discrete:
        total, details = _discrete(layout).log_marginal(at_point(model, layout, x), layout, trace)
        terms.append(total)
    else:
        details = {name: log_prob(site) for name, site in trace.items() if site["type"] == "sample"}
        terms += [scaled(trace[name], value) for name, value in details.items()]
    return -_partial_sums(terms), trace, details


def _discrete(layout: Layout) -> ModuleType:
    try:
        from . import discrete
    except ImportError as error:
        raise ModelError(
            f"Summing out the discrete site '{layout.discrete[0]}' needs funsor: "
            'install the extra "numpyro-frflow[discrete]".'
        ) from error
    return discrete


def _log_jacobians(trace: Trace, layout: Layout, x: Array) -> list[Array]:
    """The log Jacobian of each latent, and a normal density for any spare coordinate."""
    terms = [_log_jacobian(trace[name], z, layout) for name, z in layout.unflatten(x).items()]
    return [*terms, dist.Normal().log_prob(x)] if layout.spare else terms


def _log_jacobian(site: Site, z: Array, layout: Layout) -> Array:
    z = in_step_order(site, z)
    log_det = bijection(site).log_abs_det_jacobian(z, site["value"])
    mask = missing_mask(site)
    if mask is None:
        return jnp.asarray(log_det)

    def missing(like: Array) -> Array:
        batch_dims = jnp.ndim(site["value"]) - site["fn"].event_dim
        return jnp.reshape(mask, jnp.shape(mask) + (1,) * (jnp.ndim(like) - batch_dims))

    total = jnp.where(missing(log_det), log_det, 0.0).sum()
    if next(latent for latent in layout.latents if latent.name == site["name"]).free is None:
        # The observed positions could not be left out, so they get a density of their own.
        total += jnp.where(missing(z), 0.0, dist.Normal().log_prob(z)).sum()
    return total


def _partial_sums(terms: list[Array], *, long: float = 1 << 16) -> Array:
    """Sums that add up to that of the terms, with blocks of their own for each `long` one.

    In float32, a total of a million has no digits left for a nat. Float64 needs no blocks.
    """
    long = math.inf if computed_float() == np.float64 else long
    parts = [jnp.reshape(sum(t.sum() for t in terms if t.size <= long) + 0.0, 1)]
    for term in (t.reshape(-1) for t in terms if t.size > long):
        parts.append(jnp.pad(term, (0, -term.size % _BLOCKS)).reshape(_BLOCKS, -1).sum(1))
    return jnp.concatenate(parts)


def invalid_parameters(trace: Trace) -> dict[str, Array]:
    """For each site with something to check, whether a parameter is out of its range.

    NumPyro checks that only outside `jit`, and running a model that way is slow. So this cheap form
    is compiled in, and the model is run eagerly only if it raises a suspicion.
    """
    sites = {n: s for n, s in trace.items() if s["type"] == "sample"}
    outside_scans = {n: s for n, s in sites.items() if not is_from_control_flow(s)}
    checks = {name: list(_checks(site["fn"])) for name, site in outside_scans.items()}
    return {name: ~reduce(jnp.logical_and, own) for name, own in checks.items() if own}


def _checks(fn: dist.Distribution) -> Iterator[Array]:
    for name, value in vars(fn).items():
        for part in value if isinstance(value, list) else [value]:
            if isinstance(part, dist.Distribution):
                yield from _checks(part)
        constraint = fn.arg_constraints.get(name)
        is_traced = isinstance(value, jax.core.Tracer)
        if validates_arguments(fn) and constraint is not None and is_traced:
            yield from _check(constraint, value)


def _check(constraint: Any, value: Array) -> Iterator[Array]:
    """Whether the value meets the constraint, if that needs checking.

    What would make the density NaN anyway, such as a negative eigenvalue, is left out.
    """
    base = getattr(constraint, "base_constraint", constraint)
    if base is constraints.real or constraints.is_dependent(constraint):
        return
    if base is constraints.simplex:
        yield (value >= 0).all() & (jnp.abs(value.sum(-1) - 1) < _ROUNDING).all()
    elif any(base is matrices for matrices in _SYMMETRIC):
        yield jnp.abs(value - value.mT).max() <= _ROUNDING * jnp.abs(value).max()
    else:
        yield jnp.all(constraint(value))
