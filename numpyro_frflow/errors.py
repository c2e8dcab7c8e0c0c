"""The package's own warning, and the error for a model that cannot be fitted."""

from __future__ import annotations

import inspect
import itertools
import os
import traceback
import warnings
from typing import Any

import jax

from .threads import process_state

_PACKAGE = os.path.dirname(__file__) + os.sep


class FRFlowWarning(UserWarning):
    """The draws may not represent the posterior, or a part of the model was not fitted."""


class ModelError(ValueError):
    """The model or its data cannot be fitted. The message names the site and the remedy."""


class NoLatents(ModelError):
    """The model has nothing to fit."""


def refuse_tracers(arguments: Any) -> None:
    """Raise `TypeError` under `jit` or `scan`, or if a transformation traces some argument."""
    probes = jax.device_put(0), *jax.tree.leaves(arguments)
    if any(isinstance(own, jax.core.Tracer) for own in probes):
        raise TypeError(
            "A fit cannot run under jit, vmap, pmap or grad, since it chooses its steps as it goes "
            "and compiles what it needs. Call it outside them. For many data sets use run_many, "
            "and for a step that can be jitted, FRFlow.update."
        )


def warn(message: str, category: type[Warning] = FRFlowWarning) -> None:
    """As `warnings.warn`, at the line that called this package.

    It waits while another fit has warnings turned off.
    """
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    own = itertools.takewhile(lambda frame: frame.f_code.co_filename.startswith(_PACKAGE), frames)
    with process_state:
        warnings.warn(message, category, stacklevel=1 + len(list(own)))
