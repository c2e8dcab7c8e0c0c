"""What `FRFlow` remembers of its last fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..fit.verdict.diagnostics import Diagnostics
from ..flow.approximation import Approximation
from ..model.digest import Digest
from ..model.fitted import FittedModel
from ..model.params import Params
from ..model.signature import Signature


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

    @property
    def whole_digest(self) -> Digest | None:
        """With the checksums of the data, if those are at hand."""
        if self.digest is None or self.model is None:
            return self.digest
        return self.digest.with_checksums(self.model.binding)
