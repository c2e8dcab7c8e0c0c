"""What the search for a density is given."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...families.family import Estimation, Family
from ...options import Options
from ...target import Target
from ..journal import Journal


class Search(NamedTuple):
    """It holds no finding: a stage returns what it has found."""

    target: Target
    options: Options
    rng: np.random.Generator
    journal: Journal

    @property
    def family(self) -> Family:
        """The one in which starts flow. A fit's own is `family_of` its mixture."""
        return self.options.family(self.target.dim, differentiable=self.target.order > 0)

    @property
    def estimation(self) -> Estimation:
        return self.options.estimation(self.target.order)

    def on_target_with(self, **changes: Any) -> Search:
        """The same search on a changed copy of the target."""
        return self._replace(target=dataclasses.replace(self.target, **changes))
