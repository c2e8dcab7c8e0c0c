"""Join a loaded fit with its data again, and rebuild its result at the saved draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from ..compile.constrain import SiteValues
from ..compile.traced import TracedModel, trace_model
from ..flow.arrays import concatenate, count_rows, evenly, take
from ..model.arguments import named_arrays
from ..model.data import Arguments
from ..model.params import Params, with_params
from ..model.replay import trace_given
from ..model.signature import Signature, array_shapes, outline
from ..results import log_likelihood, report
from ..results.last_fit import FittedModel, LastFit
from ..results.over_draws import Values, over_draws
from ..results.predictive import deterministic_sites
from ..settings import Settings

_CHECKED_DRAWS = 8  # a site is stale if most differ, since rounding may flip an indicator in one
_LAST_DIGITS = 2e-6  # 16 of float32's rounding errors
_SHARE = 1e-3  # of a site's size and sd, for the rounding within the model


def with_data(model: Callable, settings: Settings, last: LastFit, data: Arguments) -> LastFit:
    """A copy of `last`, which must have draws, with a model and a result."""
    assert last.samples is not None and last.diagnostics is not None
    traced = traced_with(model, last.params, data)
    fitted, options = FittedModel.of(traced), settings.options
    if found := difference(last, traced, settings):
        raise ValueError(
            f"These are not the data that were fitted, or this is another model: {found}. "
            "Pass the arguments that run was given, or call refit(key, ...) to fit these."
        )
    labels = settings.labels(traced)
    constants = settings.constants(named_arrays(model, data), traced.layout, labels)
    report.warn_of_omissions(traced, last.params, last.num_draws)
    values = _site_values(fitted, last.samples, traced.keeps_log_likelihood(last.num_draws))
    result = report.of_one(last, values, labels, constants, options)
    report.warn_if_unreliable(last.diagnostics)
    return last._replace(signature=Signature.of(traced.layout), model=fitted, result=result)


def traced_with(model: Callable, params: Params, data: Arguments) -> TracedModel:
    return trace_model(with_params(model, params), *data, np.random.default_rng(0))


def difference(last: LastFit, traced: TracedModel, settings: Settings) -> str:
    """A clause that says how `traced` differs from what was fitted. Empty if nothing shows."""
    found = _other_density(last, traced, settings.options.var_names)
    return found or _stale_site(FittedModel.of(traced), last.samples or {})


def _other_density(last: LastFit, traced: TracedModel, var_names: Sequence[str] | None) -> str:
    saved = {name: draws.shape[1:] for name, draws in (last.samples or {}).items()}
    given = {name: traced.shapes[name] for name in traced.layout.kept(var_names)}
    if saved != given:
        return f"the fit has sites of the shapes {saved}, and not {given}"
    if last.signature.sizes != traced.layout.sizes:
        return "other values are missing, or a site has another support"
    if (digest := last.whole_digest) is not None:
        return digest.difference_from(traced)
    outlines = last.outline, outline(traced.binding.data)
    before, now = map(array_shapes, outlines)
    if None in outlines or before == now:
        return ""
    return f"the fitted arrays have the shapes {before}, and not {now}"


def _stale_site(fitted: FittedModel, samples: Values) -> str:
    """A clause that names a deterministic site whose saved draws the model no longer gives.

    The saved latents are rounded, so it allows for as much as their last digits can change.
    """
    layout = fitted.layout
    names = [name for name in samples if name not in layout.sampled]
    if not names or fitted.is_distributed:
        return ""

    saved = take(samples, evenly(_CHECKED_DRAWS, count_rows(samples)))
    rng = np.random.default_rng(0)
    moved = {name: _in_last_digits(saved[name], rng) for name in layout.sampled}
    both = concatenate([{name: saved[name] for name in moved}, moved])
    for name, values in deterministic_sites(fitted, both, names).items():
        (found, other), own = np.split(values.real.astype(float), 2), saved[name].real.astype(float)
        with np.errstate(invalid="ignore"):
            allowed = np.abs(other - found).max(0) + _SHARE * (own.std(0) + np.abs(own).mean(0))
            if ((np.abs(found - own) > allowed).mean(0) > 1 / 2).any():
                return f"the site '{name}' has other values at the saved draws"
    return ""


def _in_last_digits(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if draws.dtype.kind != "f":
        return draws
    return (draws * (1 + _LAST_DIGITS * rng.choice([-1, 1], draws.shape))).astype(draws.dtype)


def _site_values(fitted: FittedModel, samples: Values, with_log_likelihood: bool) -> SiteValues:
    values = SiteValues(samples, {}, {}, {}, {})
    if fitted.is_distributed:
        return values
    if with_log_likelihood and fitted.layout.scored:
        values = log_likelihood.evaluate(fitted, samples)._replace(posterior=samples)

    def observed(latents: Values, _: np.ndarray) -> Values:
        trace = trace_given(fitted.binding, latents)
        return {name: jnp.asarray(trace[name]["value"]) for name in fitted.layout.observed}

    first = take(samples, slice(1))
    return values._replace(observed=take(over_draws(observed, fitted.layout, first), 0))
