"""The fit as a guide, for `Predictive` and for NumPyro's ELBOs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from scipy.special import logit

from ..compile.numpyro_internals import UNOBSERVED
from ..compile.traced import trace_model
from ..flow.angles import confine_angles
from ..flow.approximation import Approximation, draw_with_log_prob
from ..flow.arrays import Array
from ..flow.estimators import ValueAndGrad
from ..model.binding import Binding
from ..model.outputs import posterior_of, sites_at
from ..model.replay import only_latents
from ..model.signature import Signature
from ..model.sites import Latent, Layout, Support, Trace
from ..threads import tracing
from .last_fit import FittedModel

# Supports that data are unlikely to have set, with their maps to the real numbers.
_USUAL: dict[Support, Callable] = {
    Support.of(constraints.real): np.asarray,
    Support.of(constraints.positive): np.log,
    Support.of(constraints.unit_interval): logit,
}


class Draw(NamedTuple):
    """One draw of the latent sites."""

    values: dict[str, Array]
    event_dims: dict[str, int]
    log_density: Array  # of all the values together


def draw_sites(binding: Binding, layout: Layout, x: Array, key: Array) -> dict[str, Array]:
    """The latent and deterministic sites at one flat point."""
    return posterior_of(_sites_at(binding, layout, x, key)[0], layout)


def _sites_at(binding: Binding, layout: Layout, x: Array, key: Array) -> tuple[Trace, Array]:
    seed = jax.random.bits(key, (2,), "uint32")
    with tracing(), handlers.block():
        return sites_at(handlers.seed(binding, key), layout, jnp.asarray(x), seed)


@dataclass(frozen=True, eq=False)
class Guide:
    """Samples the latent sites from the fitted density, without the correction.

    Each site is a `Delta`, as in NumPyro's autoguides, and together they have the fit's density.
    Discrete latents, and some supports, depend on the data that were fitted. A loaded fit lacks
    those, so where they matter it picks one of its saved draws instead, whose density is NaN.
    """

    model: Callable
    approximation: Approximation
    signature: Signature
    fitted: FittedModel | None
    samples: Mapping[str, np.ndarray] | None

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        key = numpyro.prng_key()
        if key is None:
            raise ValueError("The guide needs a key: use Predictive, or numpyro.handlers.seed.")
        if self.fitted is not None:
            draw = self._from_density(self.fitted.binding, self.fitted.layout, key)
        else:
            draw = self._without_data(args, kwargs, key)
        # The first site carries the joint density, spread evenly over its batch.
        first, sites = next(name for name, value in draw.values.items() if value.size), {}
        for name, value in draw.values.items():
            if name in self.signature.backwards:  # the model takes them in the order of the steps
                value = value[::-1]
            event_dim = draw.event_dims[name]
            share = 0.0
            if name == first:
                share = draw.log_density / math.prod(value.shape[: value.ndim - event_dim])
            sites[name] = numpyro.sample(
                name, dist.Delta(value, share, event_dim, validate_args=False)
            )
        return sites

    def _from_density(self, binding: Binding, layout: Layout, key: Array) -> Draw:
        point_key, site_key = jax.random.split(key)
        x, log_density = draw_with_log_prob(self.approximation, point_key)
        if layout.periodic.any():  # the window that the fit saw stands for the sum over all turns
            heaviest = self.approximation.means[self.approximation.weights.argmax()]
            window = confine_angles(
                ValueAndGrad(log_density), x, layout.periodic, heaviest[layout.periodic]
            )
            log_density = window.value
        trace, log_factor = _sites_at(binding, layout, x, site_key)
        values = posterior_of(trace, layout)
        return Draw(
            {name: values[name] for name in layout.sampled},
            {name: trace[name]["fn"].event_dim for name in layout.sampled},
            log_density + log_factor,
        )

    def _without_data(self, args: tuple, kwargs: dict[str, Any], key: Array) -> Draw:
        signature, names = self.signature, self.signature.sampled
        if not signature.discrete:
            model = only_latents(self.model, {*names, *self._unlisted_discrete()})
            with tracing(), handlers.block():
                traced = trace_model(model, args, kwargs, np.random.default_rng(0))
            layout = traced.layout
            signature.check_sizes(layout, ignoring=signature.imputed)
            needs_data = layout.discrete or signature.imputed
            alike = map(self._has_fitted_support, layout.latents, layout.slices.values())
            if not needs_data and all(alike):
                return self._from_density(traced.binding, layout, key)
            names = (*names, *layout.discrete)
        if self.samples is None:
            raise RuntimeError(
                "This guide needs the fitted data or the draws, and the file held neither. "
                "Call refit(key, ...) with the data first."
            )
        index = jax.random.randint(key, (), 0, len(self.samples[names[0]]))
        values = {name: jnp.asarray(self.samples[name])[index] for name in names}
        return Draw(values, {name: own.ndim for name, own in values.items()}, jnp.nan)

    def _unlisted_discrete(self) -> list[str]:
        """The sites that look discrete, in an older file that does not list them."""
        samples = {} if self.signature.supports else self.samples or {}
        integers = [name for name, draws in samples.items() if draws.dtype.kind in "biu"]
        return [name for name in integers if name + UNOBSERVED not in samples]

    def _has_fitted_support(self, latent: Latent, part: slice) -> bool:
        support = latent.support
        if self.signature.supports:
            return support.bounds is not None and support == self.signature.supports[latent.name]
        # Older files do not name their supports, but their draws show what the density stands for.
        if self.samples is None or support not in _USUAL:
            return self.samples is None
        mean, sd = (a[part] for a in self.approximation.mixture.moments())
        with np.errstate(all="ignore"):
            centre = np.median(_USUAL[support](self.samples[latent.name]), axis=0).ravel()
        return centre.shape == mean.shape and bool((np.abs(centre - mean) < sd).all())
