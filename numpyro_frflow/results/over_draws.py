"""Compute something of the fitted model at each draw, a few draws at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..flow.arrays import Array
from ..guards import guarded
from ..model.fitted import FittedModel
from ..model.program import Program

Values = dict[str, Array]  # of the latent sites, as the model takes them

_BATCH_ELEMENTS = 1 << 22


def over_draws(
    function: Callable[[Values, Array], Any],
    fitted: FittedModel,
    samples: Mapping[str, np.ndarray],
    key: Array,
    width: int,
) -> Any:
    """`function(values, key)` stacked over the draws. `width` is about the size of its result."""
    layout = fitted.layout
    latents = {name: samples[name] for name in layout.sampled}
    latents |= {name: samples[name][:, ::-1] for name in layout.backwards}
    keys = jax.random.split(key, len(latents[layout.sampled[0]]))

    def over_rows(rows: Any) -> Any:
        size = max(1, _BATCH_ELEMENTS // max(width, 1))
        divisor = next(n for n in range(min(size, len(keys)), 0, -1) if len(keys) % n == 0)
        return jax.lax.map(lambda row: function(*row), rows, batch_size=divisor)

    program = Program.trace(over_rows, (latents, keys))
    found = jax.jit(guarded(program))(program.operands, *jax.tree.leaves((latents, keys)))
    return jax.tree.map(np.asarray, found)
