"""The fit as a guide for `Predictive`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from scipy.special import logit

from ..flow.approximation import Approximation
from ..flow.arrays import Array
from ..model.binding import Binding
from ..model.fitted import FittedModel
from ..model.outputs import evaluate
from ..model.program import tracing
from ..model.replay import only_latents
from ..model.signature import Signature
from ..model.sites import Latent, Layout
from ..model.supports import Support
from ..model.traced import trace_model

# Supports that data are unlikely to have set, with their maps to the real numbers.
_USUAL: dict[Support, Callable] = {
    Support.of(constraints.real): np.asarray,
    Support.of(constraints.positive): np.log,
    Support.of(constraints.unit_interval): logit,
}


def draw_sites(binding: Binding, layout: Layout, x: Array, key: Array) -> dict[str, Array]:
    """The latent and deterministic sites at one flat point."""
    seed = jax.random.bits(key, (2,), "uint32")
    with tracing(), handlers.block():
        return evaluate(handlers.seed(binding, key), layout, jnp.asarray(x), seed).sites.posterior


@dataclass(frozen=True, eq=False)
class Guide:
    """Samples the latent sites from the fitted density, without the correction.

    Discrete latents, and some supports, depend on the data that were fitted. A loaded fit lacks
    those, so where they matter it picks one of its saved draws instead.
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
            values = self._from_density(self.fitted.binding, self.fitted.layout, key)
        else:
            values = self._without_data(args, kwargs, key)
        for name in self.signature.backwards:  # `Predictive` takes them in the order of the steps
            values[name] = values[name][::-1]
        return {
            name: numpyro.sample(name, dist.Delta(value, event_dim=value.ndim))
            for name, value in values.items()
        }

    def _from_density(self, binding: Binding, layout: Layout, key: Array) -> dict[str, Array]:
        point_key, site_key = jax.random.split(key)
        values = draw_sites(binding, layout, self.approximation.sample(point_key), site_key)
        return {name: values[name] for name in layout.sampled}

    def _without_data(self, args: tuple, kwargs: dict[str, Any], key: Array) -> dict[str, Array]:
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
        return {name: jnp.asarray(self.samples[name])[index] for name in names}

    def _unlisted_discrete(self) -> list[str]:
        """Older files do not say which of their draws are of discrete latents."""
        samples = {} if self.signature.supports else self.samples or {}
        integers = [name for name, draws in samples.items() if draws.dtype.kind in "biu"]
        return [name for name in integers if f"{name}_unobserved" not in samples]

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
