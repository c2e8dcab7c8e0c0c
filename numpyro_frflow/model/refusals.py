"""Models whose sites already show that they cannot be fitted, or would be fitted wrongly."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..compile.jax_internals import is_remembered_wrongly
from ..compile.numpyro_internals import Site
from ..errors import ModelError, NoLatents
from .sites import INNER_NAME, REVERSED, SCANNED, Layout, Trace, is_latent, missing_mask, unwrapped


def outside_arrays(model: Callable) -> dict[str, np.ndarray]:
    """The NumPy arrays that the model's own code reads from a closure or a global variable."""
    try:
        variables = inspect.getclosurevars(inspect.unwrap(model))
    except (TypeError, ValueError):  # not a plain function, or a variable is not set yet
        return {}
    found = {**variables.globals, **variables.nonlocals}
    return {n: a for n, a in found.items() if type(a) is np.ndarray and a.dtype.kind in "iuf"}


def check_closure(model: Callable) -> None:
    """Raise `ModelError` if the model reads an array of which JAX holds an outdated copy.

    An argument could be copied, but not what the model reads itself.
    """
    for name, value in outside_arrays(model).items():
        if is_remembered_wrongly(value):
            raise ModelError(
                f"The model reads the array `{name}`, of which JAX still holds an outdated copy. "
                f"Pass it as an argument, or make it a new array: {name} = {name}.copy()."
            )


def check_sites(trace: Trace, layout: Layout) -> None:
    """Raise `ModelError` for a site, or a lack of sites, that cannot be fitted."""
    if layout.spare and not layout.discrete:
        raise NoLatents(
            "The model has no continuous latent site and no discrete one, so there is nothing to "
            "fit. Add a numpyro.sample statement without obs=."
        )
    for name, site in trace.items():
        if is_latent(site) and isinstance(site["fn"], dist.Delta):
            raise ModelError(
                f"Site '{name}' is a Delta; record it with numpyro.deterministic instead."
            )
        if is_latent(site) and site["infer"].get(INNER_NAME, name) != name:
            raise ModelError(
                f"Site '{name}' is renamed by a handler around its scan or cond, and NumPyro then "
                "cannot give it values. Move handlers.scope into the body."
            )
        if name in layout.discrete:
            _check_enumerable(site)
        if name in layout.observed:
            _check_broadcast(site)
    for site in trace.values() if layout.discrete else ():
        if site.get("infer", {}).get(REVERSED):
            raise ModelError(
                f"Site '{site['name']}' is in a scan with reverse=True, where NumPyro sums out "
                "discrete latents wrongly. Reverse the data, and scan forwards."
            )
        if site["type"] == "sample":
            _check_plates(site, layout)


def _check_broadcast(site: Site) -> None:
    """Raise `ModelError` if the data and the parameters each stretch the other, as (n, 1) and (n,).

    Each observation would count once for each mean. Plates on both axes say that this is meant.
    """
    fn, data = site["fn"], jnp.shape(site["value"])
    declared = {frame.dim - fn.event_dim for frame in site["cond_indep_stack"]}
    for shape in unwrapped(fn).shape(), fn.shape():
        pairs = itertools.zip_longest(reversed(data), reversed(shape), fillvalue=1)
        lengths = dict(zip(itertools.count(-1, -1), pairs, strict=False))
        of_data = {axis for axis, (own, other) in lengths.items() if own > 1 == other}
        of_law = {axis for axis, (other, own) in lengths.items() if own > 1 == other}
        if of_data and of_law and not declared >= of_data | of_law:
            raise ModelError(
                f"Site '{site['name']}' observes data of the shape {data} under a distribution of "
                f"the shape {shape}, so each observation would count once for each mean. Give both "
                "one shape, as with y.ravel(). If every pair is meant, declare both axes with "
                "numpyro.plate, or broadcast the data with jnp.broadcast_to."
            )


def _check_enumerable(site: Site) -> None:
    name, fn = site["name"], site["fn"]
    if not fn.has_enumerate_support:
        remedy = "Give it a finite support, such as Categorical, or sum it out in the model."
        if missing_mask(site) is not None:
            remedy = "For missing counts, use numpyro.handlers.mask in place of obs_mask."
        raise ModelError(f"The discrete site '{name}' cannot be enumerated. {remedy}")
    lowest = getattr(unwrapped(fn).support, "lower_bound", 0)
    if not isinstance(lowest, jax.core.Tracer) and np.any(lowest):
        raise ModelError(
            f"NumPyro enumerates site '{name}' from zero, which is not its lowest value. "
            "Let it start at zero, and add the offset afterwards."
        )


def _check_plates(site: Site, layout: Layout) -> None:
    """Raise `ModelError` if the site has a batch axis with no plate.

    Enumeration puts its axes left of the plates, and would take any other for one of them.
    """
    shape, fn = jnp.shape(site["value"]), site["fn"]
    batch = np.broadcast_shapes(shape[: len(shape) - fn.event_dim], fn.batch_shape)
    batch = batch[1:] if site["infer"].get(SCANNED) else batch
    plates = {frame.dim for frame in site["cond_indep_stack"]}
    for dim in range(-len(batch), 0):
        if batch[dim] > 1 and dim not in plates:
            raise ModelError(
                f"Site '{site['name']}' has an axis of length {batch[dim]} with no plate, so the "
                f"discrete site '{layout.discrete[0]}' cannot be summed out. Declare the axis with "
                "numpyro.plate, or with .to_event(1)."
            )
