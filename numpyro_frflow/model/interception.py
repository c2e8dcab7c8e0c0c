"""The handler under which every model runs, also inside its `scan` and `cond`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

from ..errors import ModelError
from .data import as_array
from .sites import CENTRING, IMPUTED, INNER_NAME, REVERSED, SCANNED, UNWRAPPED, Site

# Of `obs_mask`, `CircularReparam` and `LocScaleReparam`.
_OWN_SUFFIXES = {"_unobserved": IMPUTED, "_unwrapped": UNWRAPPED, "_centered": CENTRING}
_ODD_LENGTH = 104_729  # a number of steps that matches no axis by chance


class intercept(Messenger):
    """Turn subsampling off, read observations as arrays, and mark sites.

    If `strict`, refuse a `scan` whose density NumPyro gets wrong. `marks` are for all the sites in
    the body of a control flow, and None outside one. If it `fixes_keys`, `numpyro.prng_key()` is
    a constant, so that the density is a function of the latents alone.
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
            msg["args"] = self._enter(*msg["args"])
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

    def _enter(self, *args: Any) -> tuple:
        """NumPyro hides the body of a control flow from the handlers around it."""
        if not callable(args[0]):
            predicate, *branches, operand = args
            return (
                predicate,
                *(intercept(f, self.strict, self.marks or (), self.fixes_keys) for f in branches),
                operand,
            )
        body, start, xs, length, reverse = args
        steps = jnp.shape(jax.tree.leaves(xs)[0])[0] if length is None else length
        marks = (SCANNED, REVERSED) if reverse else (SCANNED,)
        body = intercept(body, self.strict and steps > 1, marks, self.fixes_keys)
        return body, start, xs, length, reverse


def _origins(site: Site) -> list[str]:
    """A suffix means something only if NumPyro wrote the statement. A user may pick any name."""
    marks = [mark for suffix, mark in _OWN_SUFFIXES.items() if site["name"].endswith(suffix)]
    frame = inspect.currentframe() if marks else None
    statement = numpyro.param if site["type"] == "param" else numpyro.sample
    while frame is not None and frame.f_code is not statement.__code__:
        frame = frame.f_back
    author = frame.f_back.f_globals.get("__name__", "") if frame and frame.f_back else ""
    return marks if author.startswith("numpyro.") else []


def _check_stacking(site: Site) -> None:
    """`scan` takes the density after stacking the steps, and may pair time with another axis."""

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
