"""What sites a model has, and where each latent lies in the flat unconstrained vector."""

from __future__ import annotations

import math
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.contrib.module import ParamShape
from numpyro.distributions import biject_to, constraints

from ..compile.numpyro_internals import ANGLE_PRIOR, MODULE_PARAMS, UNWRAPPED_ANGLE, Site, own_mask
from ..errors import ModelError
from ..flow.arrays import Array

# Saved files hold these names.
_BOUNDED = {
    "interval": ("lower_bound", "upper_bound"),
    "greater_than": ("lower_bound",),
    "less_than": ("upper_bound",),
}
_FIXED = (
    "real circular simplex l1_ball ordered_vector positive_ordered_vector softplus_positive "
    "corr_cholesky corr_matrix positive_definite lower_cholesky softplus_lower_cholesky"
)

Trace = dict[str, Site]
Axes = dict[str, tuple[str | None, ...]]  # the plate of each axis of each site
# The discrete latents on whose draws each log likelihood depends, as keys, which JAX keeps.
Conditions = dict[str, dict[str, None]]

_ALL_WATCHED, _WATCHED_IN_A_SITE = 512, 128  # so that diagnostics cost no more as d grows
_WORST = 3  # sites, as many as a message can name
_NEGLIGIBLE = 3  # a site whose score is so many times below the worst is not named

# Marks in a site's `infer`, set by `intercept`.
IMPUTED, UNWRAPPED, SCANNED, REVERSED = "_imputed", "_unwrapped", "_scanned", "_reversed"
CENTRING = "_centring"  # the `param` of a `LocScaleReparam`
INNER_NAME = "_inner_name"  # that a site has within a `scan` or `cond`
# Set by a `BareModel`: see its `Variable`, and for the last its `scored`.
QUANTILES, STANDS_FOR, PRIOR, SCORED = "_quantiles", "_stands_for", "_prior", "_scored"

_WRAPPERS = dist.ExpandedDistribution, dist.MaskedDistribution


class Support(NamedTuple):
    """A support in a form that can be saved, so that a fit is never read through another one."""

    kind: str
    bounds: int | None  # a checksum, or None if they are known only when the model runs

    @classmethod
    def of(cls, constraint: Any) -> Support:
        while isinstance(constraint, constraints.independent):
            constraint = constraint.base_constraint
        for kind in _FIXED.split():
            if constraint is getattr(constraints, kind):
                return cls(kind, 0)
        for kind, names in _BOUNDED.items():
            if isinstance(constraint, getattr(constraints, kind)):
                return cls(kind, _checksum([getattr(constraint, name) for name in names]))
        return cls("other", _checksum(jax.tree.leaves(constraint)))

    def contradicts(self, other: Support) -> bool:
        unknown = self.bounds is None or other.bounds is None
        return self.kind != other.kind or not (unknown or self.bounds == other.bounds)


def _checksum(bounds: list[Any]) -> int | None:
    if any(isinstance(bound, jax.core.Tracer) for bound in bounds):
        return None
    flat = [np.ravel(np.asarray(bound, "<f4")) for bound in bounds]
    return zlib.crc32(b"".join((b[:1] if (b == b[:1]).all() else b).tobytes() for b in flat))


@dataclass(frozen=True)
class Latent:
    """A continuous latent site."""

    name: str
    shape: tuple[int, ...]  # unconstrained
    support: Support
    periodic: bool
    imputed: bool  # by `obs_mask`
    free: np.ndarray | None  # then the flat positions that are missing, if they are known
    label: str  # the site that holds its constrained value, and by which messages name it

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.free is None else len(self.free)

    @property
    def is_constrained(self) -> bool:
        return self.support.kind != "real" or self.label != self.name

    def flatten(self, value: Array) -> Array:
        return value.reshape(-1) if self.free is None else value.reshape(-1)[self.free]

    def unflatten(self, flat: Array) -> Array:
        if self.free is not None:
            flat = jnp.zeros(math.prod(self.shape), flat.dtype).at[self.free].set(flat)
        return flat.reshape(self.shape)


@dataclass(frozen=True)
class Layout:
    """The sites of a model, by their kind."""

    latents: tuple[Latent, ...]  # continuous, in model order
    discrete: tuple[str, ...]
    posterior: tuple[str, ...]  # every latent and deterministic site
    trees: tuple[str, ...]  # the deterministic sites that are dicts, tuples or lists of arrays
    observed: tuple[str, ...]
    factors: tuple[str, ...]
    scored: tuple[str, ...]  # the sites that make up the log likelihood
    params: tuple[str, ...]
    axes: Axes
    plate_depth: int
    backwards: tuple[str, ...]  # in a reversed `scan`
    is_bare: bool  # it is that of a `BareModel`

    @property
    def spare(self) -> int:
        """The coordinates of no site: 1, a standard normal, if all latents are discrete, or 0."""
        return int(not any(latent.size for latent in self.latents))

    @property
    def dim(self) -> int:
        return self.spare + sum(latent.size for latent in self.latents)

    @property
    def sampled(self) -> tuple[str, ...]:
        return (*(latent.name for latent in self.latents), *self.discrete)

    @property
    def sizes(self) -> list[tuple[str, int]]:
        return [(latent.name, latent.size) for latent in self.latents]

    @property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([latent.size for latent in self.latents]).tolist()
        return {z.name: slice(end - z.size, end) for z, end in zip(self.latents, ends, strict=True)}

    @property
    def periodic(self) -> np.ndarray:
        periodic = np.zeros(self.dim, bool)
        for latent, part in zip(self.latents, self.slices.values(), strict=True):
            periodic[part] = latent.periodic
        return periodic

    @property
    def watched(self) -> np.ndarray:
        """The coordinates that diagnostics follow: all, or evenly spaced ones of a large site."""
        most = _ALL_WATCHED if self.dim <= _ALL_WATCHED else _WATCHED_IN_A_SITE
        chosen = [
            np.linspace(part.start, part.stop - 1, min(part.stop - part.start, most)).round()
            for part in self.slices.values()
        ]
        return np.concatenate([np.arange(self.spare), *chosen]).astype(int)

    def kept(self, var_names: Collection[str] | None) -> tuple[str, ...]:
        """The latents, from which all else follows, and the deterministic sites in `var_names`.

        Raises `ValueError` for a name that is neither.
        """
        if var_names is None:
            return self.posterior
        if unknown := [name for name in var_names if name not in self.posterior]:
            raise ValueError(f"var_names holds {unknown}. Choose from {list(self.posterior)}.")
        return tuple(name for name in self.posterior if name in var_names or name in self.sampled)

    def is_class_of_a_row(self, name: str, marks: Collection[str]) -> bool:
        """Whether it is a discrete latent in just an observed site's plates, and in no `scan`."""
        if name not in self.discrete or SCANNED in marks:
            return False
        own, *of_data = ({*self.axes[site]} - {None} for site in (name, *self.observed))
        return bool(own) and own in of_data

    def unflatten(self, x: Array) -> dict[str, Array]:
        slices = self.slices
        return {latent.name: latent.unflatten(x[slices[latent.name]]) for latent in self.latents}

    def worst_sites(self, scores: np.ndarray, count: int = _WORST) -> list[str]:
        """The sites that hold the coordinates with the highest scores."""
        scores = np.nan_to_num(np.asarray(scores, float), nan=np.inf)
        tops = {
            latent.label: scores[part].max(initial=0)
            for latent, part in zip(self.latents, self.slices.values(), strict=True)
        }
        ranked = sorted(tops, key=lambda name: -tops[name])[:count]
        return [name for name in ranked if tops[name] >= tops[ranked[0]] / _NEGLIGIBLE]


def is_latent(site: Site) -> bool:
    """Whether it is a sample site with no data."""
    return site["type"] == "sample" and not site["is_observed"]


def is_factor(site: Site) -> bool:
    """Whether `numpyro.factor` made it."""
    return site["type"] == "sample" and isinstance(unwrapped(site["fn"]), dist.Unit)


def is_circular(site: Site) -> bool:
    """Whether its values are angles."""
    support = site["fn"].support
    return getattr(support, "base_constraint", support) is constraints.circular


def bijection(site: Site) -> dist.transforms.Transform:
    """NumPyro's own map to the support, except that an angle is left free to wind."""
    if is_circular(site):
        return dist.transforms.IdentityTransform()
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError as error:
        raise ModelError(
            f"Site '{site['name']}' has the support {site['fn'].support}, which NumPyro cannot map "
            "to the real numbers. Reparameterise it, for example with ProjectedNormalReparam."
        ) from error


def log_prob(site: Site) -> Array:
    """The site's log density by element, before any `handlers.scale`."""
    try:
        np.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())
    except ValueError:
        raise ModelError(
            f"Site '{site['name']}' has data of shape {jnp.shape(site['value'])} but a "
            f"distribution of shape {site['fn'].shape()}. Make the two broadcast."
        ) from None
    extra = (site["intermediates"],) if site["intermediates"] else ()
    return jnp.asarray(site["fn"].log_prob(site["value"], *extra))


def scaled(site: Site, log_density: Array) -> Array:
    """The log density with the site's `handlers.scale` applied."""
    return log_density if site["scale"] is None else site["scale"] * log_density


def in_step_order(site: Site, values: Array) -> Array:
    """The values in the order in which a `scan` takes them.

    A reversed `scan` records its values by position, but takes them in the steps' order.
    """
    return values[::-1] if site["infer"].get(REVERSED) else values


def unwrapped(fn: dist.Distribution) -> dist.Distribution:
    """The distribution without what plates and masks put around it."""
    return unwrapped(fn.base_dist) if isinstance(fn, _WRAPPERS) else fn


def elementwise(fn: dist.Distribution) -> dist.Distribution:
    """The distribution without plates, masks and `to_event`: its events are drawn jointly."""
    return elementwise(fn.base_dist) if isinstance(fn, (*_WRAPPERS, dist.Independent)) else fn


def is_flat(fn: Any) -> bool:
    """Whether it is an improper prior."""
    if isinstance(fn, dist.ImproperUniform) or own_mask(fn) is False:
        return True
    return hasattr(fn, "base_dist") and is_flat(fn.base_dist)


def mask_of(fn: dist.Distribution) -> Array | None:
    """All the masks around a distribution as one, or None."""
    if not isinstance(fn, _WRAPPERS):
        return None
    inner, own = mask_of(fn.base_dist), own_mask(fn)
    return own if inner is None else inner if own is None else inner & own


def missing_mask(site: Site) -> Array | None:
    """For the latent that `obs_mask` adds, where it is really missing; else None."""
    return mask_of(site["fn"]) if site["infer"].get(IMPUTED) else None


def read_layout(trace: Trace, compact: bool = True) -> Layout:
    """The layout of a trace.

    If `compact`, values that `obs_mask` marks as observed are left out.
    """
    samples = [site for site in trace.values() if site["type"] == "sample"]
    latents = [site for site in samples if is_latent(site)]
    discrete = [site["name"] for site in latents if site["fn"].support.is_discrete]
    axes, factors = read_axes(trace), [site["name"] for site in samples if is_factor(site)]
    observed = [s["name"] for s in samples if s["is_observed"] and s["name"] not in factors]
    is_bare = any(QUANTILES in z["infer"] for z in latents)
    angles = (z["name"] for z in latents if UNWRAPPED in z["infer"])
    of_angles = {name.removesuffix(UNWRAPPED_ANGLE) + ANGLE_PRIOR for name in angles}
    scored = [
        n for n in factors if (SCORED in trace[n]["infer"] or not is_bare) and n not in of_angles
    ]
    of_data = {*observed, *factors}
    return Layout(
        latents=tuple(_read_latent(z, compact) for z in latents if z["name"] not in discrete),
        discrete=tuple(discrete),
        posterior=tuple(name for name in axes if name not in of_data),
        trees=tuple(name for name, site in trace.items() if name not in axes and _is_a_tree(site)),
        observed=tuple(observed),
        factors=tuple(factors),
        scored=(*observed, *scored),
        params=tuple(name for name, site in trace.items() if _stays_fixed(site, latents)),
        axes=axes,
        plate_depth=max(
            (-f.dim for s in samples for f in s["cond_indep_stack"] if f.dim), default=0
        ),
        backwards=tuple(z["name"] for z in latents if z["infer"].get(REVERSED)),
        is_bare=is_bare,
    )


def read_axes(trace: Trace) -> Axes:
    """The plate of each axis of each site that holds numbers."""
    return {
        name: _axes(site)
        for name, site in trace.items()
        if site["type"] == "sample"
        or (site["type"] == "deterministic" and _is_numeric(site["value"]))
    }


def _is_a_tree(site: Site) -> bool:
    arrays = jax.tree.leaves(site["value"]) if site["type"] == "deterministic" else []
    return bool(arrays) and all(map(_is_numeric, arrays))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(value.dtype, np.number) or value.dtype == bool
    return isinstance(value, int | float | complex)


def _stays_fixed(site: Site, latents: list[Site]) -> bool:
    """Whether it is a `param` site that the user might want fitted.

    A random module keeps its `param` site, even when priors have replaced all of it.

    Any centring gives the same posterior, so that one is no loss.
    """
    if site["type"] != "param" or CENTRING in site["infer"]:
        return False
    module, is_module, _ = site["name"].rpartition(MODULE_PARAMS)
    scope = re.compile(re.escape(module) + r"[^A-Za-z0-9]")
    weights = jax.tree.leaves(site["value"], is_leaf=lambda node: isinstance(node, ParamShape))
    given = sum(math.prod(np.shape(leaf)) for leaf in weights)
    return given > sum(np.size(z["value"]) for z in latents if is_module and scope.match(z["name"]))


def _read_latent(site: Site, compact: bool) -> Latent:
    shape = tuple(bijection(site).inverse_shape(jnp.shape(site["value"])))
    mask, free = missing_mask(site), None
    if compact and mask is not None and not isinstance(mask, jax.core.Tracer):
        batch = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
        mask = np.broadcast_to(mask, batch).reshape(batch + (1,) * (len(shape) - len(batch)))
        free = np.flatnonzero(np.broadcast_to(mask, shape))
    periodic = is_circular(site) or UNWRAPPED in site["infer"]
    support, label = Support.of(site["fn"].support), site["infer"].get(STANDS_FOR) or site["name"]
    return Latent(site["name"], shape, support, periodic, mask is not None, free, label)


def _axes(site: Site) -> tuple[str | None, ...]:
    shape = np.shape(site["value"])
    plates = [frame for frame in site.get("cond_indep_stack", ()) if frame.dim is not None]
    # A deterministic site does not say how many of its axes lie to the right of its plates.
    event_dims = [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape))
    axes: list[str | None] = [None] * len(shape)
    for event_dim in event_dims:
        for frame in plates:
            axis = len(shape) - event_dim + frame.dim
            if axis >= 0 and shape[axis] == frame.size:
                axes[axis] = frame.name
        if any(axes):
            break
    named = list(site.get("infer", {}).get("event_dims", ()))
    return (*axes[: len(axes) - len(named)], *named)
