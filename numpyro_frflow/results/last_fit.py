"""What `FRFlow` remembers of its last fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..flow.approximation import Approximation
from ..model.binding import Binding
from ..model.digest import Digest
from ..model.fitted import FittedModel
from ..model.outline import bound_to_outline, read_abstractly
from ..model.params import Flattened, Params
from ..model.signature import Signature
from ..model.sites import Trace
from ..verdict.diagnostics import Diagnostics


class LastFit(NamedTuple):
    """An interrupted or a loaded one lacks some of it."""

    approximation: Approximation
    signature: Signature
    model: FittedModel | None
    params: Params
    diagnostics: Diagnostics | None = None
    samples: dict[str, np.ndarray] | None = None
    result: Any = None
    outline: Any = None  # of the arguments, if it was loaded
    stats: dict[str, np.ndarray] | None = None  # the result's `sample_stats`
    origin: dict[str, Any] | None = None  # see `inference_data.origin`
    digest: Digest | None = None

    def whole_params(self, model: Callable) -> Params:
        """With each `Flattened` tree in the structure that `model` gives it."""
        flattened = {name: own for name, own in self.params.items() if isinstance(own, Flattened)}
        if not flattened:
            return self.params
        if self.model is None and self.outline is None:
            raise RuntimeError(
                f"The param site '{next(iter(flattened))}' takes its structure from the model, "
                "which needs the data in order to run. Call attach_data(...) first."
            )

        def bind() -> Binding:
            return self.model.binding if self.model else bound_to_outline(model, self.outline)

        def read(trace: Trace) -> Params:
            return {name: own.like(trace[name]["value"], name) for name, own in flattened.items()}

        return self.params | read_abstractly(bind, read)

    @property
    def whole_digest(self) -> Digest | None:
        """With the checksums of the data, if those are at hand."""
        if self.digest is None or self.model is None:
            return self.digest
        return self.digest.with_checksums(self.model.binding)
