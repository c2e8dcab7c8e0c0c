"""All that `FRFlow` was told besides the model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .compile.backend import Backend
from .compile.devices import Placement
from .compile.precision import users_float
from .compile.traced import TracedModel
from .model.params import Params
from .model.sites import Layout
from .model.starts import GivenStarts
from .options import Options
from .results.archive import PathLike
from .results.constant_data import Constants
from .results.labels import Labels
from .results.last_fit import FittedModel
from .tuning import Tuning


class Settings(NamedTuple):
    options: Options
    placement: Placement
    init_strategy: Callable | None
    progress_bar: bool
    coords: Mapping[str, Any]
    dims: Mapping[str, Sequence[str]]
    on_error: str
    params: Params | str  # or "fit"
    given_starts: GivenStarts
    backend: Backend  # that of the options, until there is a reason for another
    max_seconds: float | None = None
    checkpoint: PathLike | None = None
    deadline: float = math.inf  # of the present call, as a reading of `time.perf_counter`
    tuning: Tuning = Tuning()
    float_type: Any = float  # of the results: the user's, also where a fit is traced in float64

    @property
    def fixed_params(self) -> Params:
        """The values given to the params. Raises `ValueError` if they are to be learnt."""
        if isinstance(self.params, str):
            raise ValueError(
                'params="fit" is for run and refit. For run_many, init and update, give their '
                "values: params=flow.params."
            )
        return self.params

    @property
    def is_widened(self) -> bool:
        """Whether the model is being traced in float64 for a user who has float32."""
        return np.dtype(self.float_type) != users_float()

    def refuse_long_fits(self, what: str) -> None:
        """Raise `ValueError` for `max_seconds` or `checkpoint`, which do not work with `what`."""
        for name in ("max_seconds", "checkpoint"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} cannot be used with {what}. Leave it out.")

    def on_xla(self, reason: str) -> Settings:
        return self._replace(backend=Backend("xla", reason))

    def labels(self, model: TracedModel | FittedModel, *more_leading: str) -> Labels:
        """The labels for arrays that lead with chain, draw and `more_leading`."""
        leading = "chain", "draw", *more_leading
        return Labels.of(model.layout.axes, model.shapes, self.coords, self.dims, leading)

    def constants(self, arguments: Mapping[str, Any], layout: Layout, sites: Labels) -> Constants:
        """The `constant_data`. Raises `ValueError` if `dims` names no site and no argument."""
        for name in self.dims.keys() - layout.axes.keys() - arguments.keys():
            raise ValueError(
                f"dims names '{name}', which is none of the sites {list(layout.axes)} and none of "
                f"the array arguments {list(arguments)}."
            )
        return Constants.of(arguments, sites, layout, self.coords, self.dims)
