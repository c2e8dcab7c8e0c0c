"""A fit is repeated if its back end, or its precision, proves not to have served."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TypeVar

import jax

from .compile.backend import Mismatch
from .compile.jax_internals import caching_quick_programs
from .compile.precision import NeedsFloat64, harmed_array, traced_in_float64, users_float
from .compile.self_test import warn_of_a_newer_jax
from .errors import ModelError, refuse_tracers, warn
from .interrupts import remembering_interrupts
from .model.arguments import named_numbers
from .model.binding import Binding
from .model.data import Arguments
from .model.refusals import outside_arrays
from .settings import Settings
from .threads import without_full_collections

T = TypeVar("T")


def soundly(
    fit: Callable[[Settings], T],
    settings: Settings,
    model: Callable,
    data: Arguments,
    why_widened: str | None = None,
) -> T:
    """What `fit` returns, with all the digits of the data and on a back end that passed its check.

    Raises `ModelError` if the data need float64 and the model does not run in it.
    """
    with remembering_interrupts(), without_full_collections(), caching_quick_programs():
        refuse_tracers(data)
        warn_of_a_newer_jax(jax.__version_info__)
        settings = settings._replace(float_type=users_float())
        reason = why_widened or harm_to(model, data)
        return with_all_digits(lambda: crosschecked(fit, settings), reason)


def harm_to(model: Callable, data: Arguments) -> str | None:
    """A clause that names an array which needs more than 32 bits, if the model has one."""
    if jax.config.jax_enable_x64:
        return None
    name = harmed_array(outside_arrays(model) | named_numbers(Binding(model, data), copy=False))
    return name and f"the array '{name}' needs more than 32 bits"


def with_all_digits(call: Callable[[], T], reason: str | None) -> T:
    """`call()`, with the model traced in float64 if there is a reason, or it finds one."""
    if reason is None:
        try:
            return call()
        except NeedsFloat64 as need:
            reason = str(need)
    with traced_in_float64():
        try:
            return call()
        except (TypeError, ModelError) as error:
            if not re.search(r"(float|int|f|i)32", str(error)):  # JAX names the types that clash
                raise
            message = (
                f"The model must run in float64, since {reason}, but it fixes a 32-bit type. "
                "Centre and scale the data in NumPy first, or call numpyro.enable_x64() before "
                f"making any JAX array. The error was: {error}"
            )
    raise ModelError(message)


def crosschecked(fit: Callable[[Settings], T], settings: Settings) -> T:
    """What `fit` returns. If the back ends disagree on the model, it is done again on XLA."""
    try:
        return fit(settings)
    except Mismatch as mismatch:
        reason = f"the vector back end failed its check on {mismatch}"
    warn(f"The fit is repeated on XLA, since {reason}. Please report this model.", RuntimeWarning)
    return fit(settings.on_xla(reason))
