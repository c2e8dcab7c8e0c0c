"""Advice that would hold for exact draws too, and so has no bearing on the verdict."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .evidence import Evidence, Fault
from .of_tails import has_far_variance

_MAX_KURTOSIS = 50.0  # there, the log sd of 4,000 exact draws has a standard error of 0.055
_MAX_COLUMNS = 512  # of one site whose kurtosis is worked out


def note_on_tails(evidence: Evidence, sites: Mapping[str, np.ndarray]) -> str:
    """Names the sites whose sd rests on a few draws, or on none. Empty if there is no such site."""
    (note,) = notes_on_kurtosis({name: draws[None] for name, draws in sites.items()}, 1)
    return note or _worded(has_far_variance(evidence))


def notes_on_kurtosis(sites: Mapping[str, np.ndarray], count: int) -> list[str]:
    """For each of `count` data sets, which lie along the first axis."""
    kurtoses = {name: _highest_kurtosis(x) for name, x in sites.items() if x.dtype.kind == "f"}

    def heavy_sites(place: int) -> Fault | None:
        heavy = [name for name in kurtoses if kurtoses[name][place] > _MAX_KURTOSIS]
        return Fault(sorted(heavy, key=lambda name: -kurtoses[name][place])) if heavy else None

    return [_worded(heavy_sites(place)) for place in range(count)]


def _worded(found: Fault | None) -> str:
    if found is None:
        return ""
    return (
        f"The posterior has heavy tails (most of all: {found.names}). "
        "Report quantiles there, since means and sds are noisy under any sampler."
    )


def _highest_kurtosis(values: np.ndarray) -> np.ndarray:
    rows = values.reshape(*values.shape[:2], -1).mT
    rows = rows[:, :: max(1, rows.shape[1] // _MAX_COLUMNS)].astype(float, order="C")
    squares = (rows - rows.mean(-1, keepdims=True)) ** 2
    kurtoses = np.vecdot(squares, squares) / squares.sum(-1) / squares.mean(-1)
    # The draws of a site with few values, such as an indicator, have no tail.
    is_extreme = (rows == rows.min(-1, keepdims=True)) | (rows == rows.max(-1, keepdims=True))
    return np.nan_to_num(kurtoses).max(-1, initial=0, where=~is_extreme.all(-1))
