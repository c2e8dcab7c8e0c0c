"""Run a model at a flat unconstrained point, or at a random start."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from ..compile.numpyro_internals import (
    CENTRED,
    UNOBSERVED,
    UNWRAPPED_ANGLE,
    ControlFlow,
    Site,
    is_from_control_flow,
    scan_step,
)
from ..errors import ModelError
from ..flow.arrays import Array
from .data import as_array
from .sites import (
    CENTRING,
    IMPUTED,
    INNER_NAME,
    QUANTILES,
    REVERSED,
    SCANNED,
    UNWRAPPED,
    Layout,
    Trace,
    bijection,
    in_step_order,
    is_circular,
    is_latent,
)
from .starts import draw_between, rough_draw

Bound = Callable[[], Any]  # a model with its arguments filled in

# The noise of the starts is a table for each site: its bounds in rows, and the elements it aims at.
_NOISE_ROWS, _NOISE_ELEMENTS = (32, 4096), 1 << 16
_INITIALISED = "param", "mutable"  # the types of site that have an initial value

_OWN_SUFFIXES = {UNOBSERVED: IMPUTED, UNWRAPPED_ANGLE: UNWRAPPED, CENTRED: CENTRING}
_ODD_LENGTH = 104_729  # a number of steps that matches no axis by chance


def only_latents(model: Callable, names: Collection[str]) -> Callable:
    """The model with all other latents fixed, such as observations left out to be predicted."""

    def fix(site: Site) -> Array | None:
        if not is_latent(site) or site["name"] in names:
            return None
        if site["fn"].support.is_discrete:
            return _any_discrete_value(site)
        return site["fn"].support.feasible_like(jnp.zeros(_shape(site)))

    return handlers.condition(model, condition_fn=fix)


def trace_at_start(
    model: Bound, index: Array, rng: np.random.Generator, init_strategy: Callable | None
) -> tuple[Trace, set[str]]:
    """The trace at start number `index`, and the latents that have no draw of their own there."""
    from_box: set[str] = set()

    def row_of(table: np.ndarray) -> Array:
        return jax.lax.dynamic_index_in_dim(jnp.asarray(table), index % len(table), keepdims=False)

    def noise(kind: str, shape: tuple[int, ...]) -> Array:
        pairs = int(np.clip(_NOISE_ELEMENTS // max(1, math.prod(shape)), *_NOISE_ROWS)) // 2
        half = getattr(rng, kind)((pairs, 1, *shape))
        mirrored = {"standard_normal": -half, "random": 1 - half}.get(kind, half[::-1])
        return row_of(np.hstack([half, mirrored]).reshape(2 * pairs, *shape))

    def start(site: Site) -> Array | None:
        if not is_latent(site) or site["fn"].support.is_discrete:
            return _any_discrete_value(site)
        if init_strategy is not None:
            return init_strategy(site)
        if QUANTILES in site["infer"]:
            return draw_between(site["infer"][QUANTILES], noise)
        value = rough_draw(site["fn"], _shape(site), noise)
        if value is None:
            from_box.add(site["name"])
            return _middle_of_box(site)
        return value

    model = intercept(model, strict=True)
    if init_strategy is not None:
        seeds = rng.integers(1 << 32, size=(_NOISE_ROWS[1], 2), dtype=np.uint32)
        model = handlers.seed(model, jax.random.wrap_key_data(row_of(seeds), impl="threefry2x32"))
    return handlers.trace(handlers.substitute(model, substitute_fn=start)).get_trace(), from_box


def trace_anywhere(model: Bound) -> Trace:
    """A trace at arbitrary values, which shows the sites alone."""

    def value(site: Site) -> Array | None:
        is_continuous = is_latent(site) and not site["fn"].support.is_discrete
        return _middle_of_box(site) if is_continuous else _any_discrete_value(site)

    return handlers.trace(handlers.substitute(intercept(model), substitute_fn=value)).get_trace()


def flat_point(trace: Trace, layout: Layout, unknown: Collection[str]) -> Array:
    """The unconstrained values of a trace, with NaN for the `unknown` sites."""
    parts = [jnp.full(layout.spare, jnp.nan)] if layout.spare else []
    for latent in layout.latents:
        site = trace[latent.name]
        if latent.name in unknown:
            parts.append(jnp.full(latent.size, jnp.nan))
        else:
            free = jnp.asarray(bijection(site).inv(site["value"]))
            parts.append(latent.flatten(in_step_order(site, free)))
    return jnp.concatenate(parts)


def at_point(model: Bound, layout: Layout, x: Array) -> Bound:
    """The model with its continuous latents set from `x`, each within its current support."""
    values = layout.unflatten(x)

    def constrain(site: Site) -> Array | None:
        if site["type"] != "sample" or site["name"] not in values:
            return None
        value, time = values[site["name"]], scan_step(site)
        value = value if time is None else value[time]
        if is_circular(site):
            return (value + np.pi) % (2 * np.pi) - np.pi
        transform = bijection(site)
        constrained = transform(value)
        if _points(constrained, transform.codomain) > _points(value, transform.domain):
            raise ModelError(
                f"The support of site '{site['name']}' depends on a discrete latent, which then "
                "cannot be summed out. Sample it on a fixed support, and scale it afterwards."
            )
        return constrained

    return handlers.substitute(intercept(model), substitute_fn=constrain)


def trace_at(model: Bound, layout: Layout, x: Array) -> Trace:
    """The trace at x, (d,). Discrete latents take an arbitrary value."""
    fixed = handlers.substitute(at_point(model, layout, x), substitute_fn=_any_discrete_value)
    return handlers.trace(fixed).get_trace()


def given(model: Bound, values: Mapping[str, Array]) -> Bound:
    """The model with those latents set, each to a value in its support."""
    return handlers.substitute(intercept(model), values)


def trace_given(model: Bound, values: Mapping[str, Array]) -> Trace:
    """The trace at `values`, which has every latent."""
    return handlers.trace(given(model, values)).get_trace()


def trace_drawn(model: Bound, values: Mapping[str, Array], key: Array) -> Trace:
    """A trace in which the latents that `values` lacks are drawn from their priors.

    `prng_key()` is fresh, but a `param` or a module that is initialised at random keeps the value
    that it had in the fit.
    """
    own = handlers.substitute(intercept(model, fixes_keys=False), values)
    trace = handlers.trace(handlers.seed(own, key)).get_trace()
    if not any(site["type"] in _INITIALISED for site in trace.values()):
        return trace
    initial = {
        name: site["value"]
        for name, site in trace_anywhere(handlers.seed(model, key)).items()
        if site["type"] in _INITIALISED and not is_from_control_flow(site)
    }
    return handlers.trace(handlers.seed(handlers.substitute(own, initial), key)).get_trace()


def _shape(site: Site) -> tuple[int, ...]:
    return site["kwargs"]["sample_shape"] + site["fn"].shape()


def _points(value: Array, space: Any) -> int:
    return int(np.prod(jnp.shape(value)[: jnp.ndim(value) - space.event_dim]))


def _middle_of_box(site: Site) -> Array:
    return bijection(site)(jnp.zeros(bijection(site).inverse_shape(_shape(site))))


def _any_discrete_value(site: Site) -> Array | None:
    if is_latent(site) and site["fn"].support.is_discrete:
        return jnp.zeros(_shape(site), int)
    return None


class intercept(Messenger):
    """The handler under which every model runs, also inside its `scan` and `cond`.

    It turns subsampling off, reads observations as arrays, and marks sites. If `strict`, it refuses
    a `scan` whose density NumPyro gets wrong. `marks` are for all the sites in the body of a
    control flow, and None outside one. If it `fixes_keys`, `numpyro.prng_key()` is a constant, so
    that the density is a function of the latents alone.
    """

    def __init__(
        self,
        fn: Callable,
        strict: bool = False,
        marks: tuple[str, ...] | None = None,
        fixes_keys: bool = True,
    ) -> None:
        self.strict, self.marks, self.fixes_keys = strict, marks, fixes_keys
        super().__init__(fn)

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "plate" and msg["args"][1] is not None:
            size = msg["args"][0]
            msg["value"], msg["args"] = jnp.arange(size), (size, None)
        elif msg["type"] == "prng_key" and msg["value"] is None and self.fixes_keys:
            msg["value"] = jax.random.PRNGKey(0)
        elif msg["type"] == "control_flow":
            self._entered(ControlFlow.of(msg)).put_in(msg)
        elif msg["type"] == "param":
            msg["infer"] = msg.get("infer", {}) | dict.fromkeys(_origins(msg), True)
        elif msg["type"] in ("sample", "deterministic"):
            msg["infer"] = msg.get("infer", {}) | dict.fromkeys(_origins(msg), True)
            if self.marks is not None:
                msg["infer"] |= dict.fromkeys(self.marks, True) | {INNER_NAME: msg["name"]}
            if (array := as_array(msg["value"])) is not None:
                msg["value"] = array

    def postprocess_message(self, msg: Site) -> None:
        if self.strict and SCANNED in (self.marks or ()) and msg["type"] == "sample":
            _check_stacking(msg)

    def _entered(self, flow: ControlFlow) -> ControlFlow:
        """The control flow with this handler around each body, which is hidden from it."""
        strict, marks = self.strict, self.marks or ()
        if flow.is_scan:
            steps = flow.length
            if steps is None:
                steps = jnp.shape(jax.tree.leaves(flow.xs)[0])[0]
            strict = strict and steps > 1
            marks = (SCANNED, REVERSED) if flow.reverse else (SCANNED,)
        bodies = (intercept(body, strict, marks, self.fixes_keys) for body in flow.bodies)
        return flow._replace(bodies=tuple(bodies))


def _origins(site: Site) -> list[str]:
    """The marks of a site that NumPyro wrote itself. A user may pick any name, even its suffix."""
    marks = [mark for suffix, mark in _OWN_SUFFIXES.items() if site["name"].endswith(suffix)]
    frame = inspect.currentframe() if marks else None
    statement = numpyro.param if site["type"] == "param" else numpyro.sample
    while frame is not None and frame.f_code is not statement.__code__:
        frame = frame.f_back
    author = frame.f_back.f_globals.get("__name__", "") if frame and frame.f_back else ""
    return marks if author.startswith("numpyro.") else []


def _check_stacking(site: Site) -> None:
    """Raise `ModelError` if NumPyro would get the density of this site in a `scan` wrong.

    `scan` takes the density after stacking the steps, and may pair time with another axis.
    """

    def stacked_log_prob(steps: tuple) -> Any:
        with handlers.block(), handlers.trace() as trace:
            scan(lambda _, step: (None, numpyro.sample("site", step[0], obs=step[1])), None, steps)
        return trace["site"]["fn"].log_prob(trace["site"]["value"])

    fn, shape = site["fn"], jnp.shape(site["value"])
    steps = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((_ODD_LENGTH, *jnp.shape(a)), jnp.result_type(a)),
        (fn, site["value"]),
    )
    batch = jnp.broadcast_shapes(shape[: len(shape) - fn.event_dim], fn.batch_shape)
    try:
        if jax.eval_shape(stacked_log_prob, steps).size == _ODD_LENGTH * math.prod(batch):
            return
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"Inside scan, site '{site['name']}' has values of shape {shape}, and parameters with "
        "fewer axes. NumPyro would take the axis of time for one of them, which gives a wrong "
        "density. Put the site in a plate, or broadcast each parameter to the values' shape."
    )
