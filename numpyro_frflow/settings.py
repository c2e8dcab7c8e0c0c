"""All that `FRFlow` was told besides the model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .fit.options import Options
from .model.fitted import FittedModel
from .model.params import Params
from .model.placement import Placement
from .model.traced import TracedModel
from .results.inference_data import Labels


class Settings(NamedTuple):
    options: Options
    placement: Placement
    init_strategy: Callable | None
    progress_bar: bool
    coords: Mapping[str, Any]
    dims: Mapping[str, Sequence[str]]
    on_error: str
    params: Params | str  # or "fit"

    @property
    def fixed_params(self) -> Params:
        """Raises `ValueError` if they are to be learnt."""
        if isinstance(self.params, str):
            raise ValueError(
                'params="fit" is for run and refit. For run_many, init and update, give their '
                "values: params=flow.params."
            )
        return self.params

    def labels(self, model: TracedModel | FittedModel, *more_leading: str) -> Labels:
        """For arrays that lead with chain, draw and `more_leading`."""
        sites, leading = model.layout.axes, ("chain", "draw", *more_leading)
        for name in self.dims.keys() - sites.keys():
            raise ValueError(f"dims names '{name}', which is none of the sites {list(sites)}.")
        return Labels.of(sites, model.shapes, self.coords, self.dims, leading)
