"""The log likelihood of each point, with the discrete latents that are its own summed out.

Given its own drawn class a point looks far likelier than it is, and so would flatter LOO.
"""

from __future__ import annotations

from collections import OrderedDict

import funsor
import jax.numpy as jnp
from funsor import Tensor

from ..flow.arrays import Array
from .enumeration import sum_over
from .sites import SCANNED, Layout, Site, Trace, log_prob, scaled

_MAX_LOCAL = 8  # beyond this the sites are a chain in a Python loop, and each point would cost all


def pointwise(
    name: str, enumerated: Trace, drawn: Trace, layout: Layout
) -> tuple[Array, list[str]]:
    """log p(point | the other data, the other latents), and the discrete ones among those."""
    given = log_prob(drawn[name])
    if drawn[name]["infer"].get(SCANNED):
        step = enumerated.get(name) or enumerated[f"_PREV_{name}"]  # the first is unrolled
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
        return funsor.to_funsor(log_density, funsor.Real, site["infer"]["dim_to_name"])(**values)

    others = [factor(sites[key], scaled(sites[key], log_prob(sites[key]))) for key in related]
    own = factor(sites[name], log_prob(sites[name]))
    deeper = set().union(*(_plates(sites[key]) for key in related)) - plates
    ratio = sum_over([own, *others], local, deeper) - sum_over(others, local, deeper)
    found = funsor.to_data(ratio, sites[name]["infer"]["name_to_dim"])
    return jnp.broadcast_to(found, given.shape), sorted(fixed)


def _parents(site: Site, layout: Layout) -> set[str]:
    """The discrete latents on which a site's density depends."""
    axes = {name.replace("_PREV_", "") for name in site["infer"]["dim_to_name"].values()}
    return axes & set(layout.discrete)


def _plates(site: Site) -> set[str]:
    return {frame.name for frame in site["cond_indep_stack"] if frame.size > 1}


def _as_index(drawn: Site, enumerated: Site) -> Tensor:
    frames = sorted((f for f in drawn["cond_indep_stack"] if f.size > 1), key=lambda f: f.dim)
    inputs = OrderedDict((frame.name, funsor.Bint[frame.size]) for frame in frames)
    data = drawn["value"].reshape([frame.size for frame in frames])
    return Tensor(data, inputs, jnp.size(enumerated["value"]))
