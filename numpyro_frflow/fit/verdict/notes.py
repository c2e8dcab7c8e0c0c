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
    kurtoses = {name: _highest_kurtosis(x) for name, x in sites.items() if x.dtype.kind == "f"}
    heavy = [name for name, kurtosis in kurtoses.items() if kurtosis > _MAX_KURTOSIS]
    heavy.sort(key=lambda name: -kurtoses[name])
    found = Fault(heavy) if heavy else has_far_variance(evidence)
    if found is None:
        return ""
    return (
        f"The posterior has heavy tails (most of all: {found.names}). "
        "Report quantiles there, since means and sds are noisy under any sampler."
    )


def _highest_kurtosis(values: np.ndarray) -> float:
    columns = values.reshape(len(values), -1)
    columns = columns[:, :: max(1, columns.shape[1] // _MAX_COLUMNS)].astype(float)
    squares = (columns - columns.mean(0)) ** 2
    kurtoses = (squares**2).mean(0) / squares.mean(0) ** 2
    # The draws of a site with few values, such as an indicator, have no tail.
    has_tail = (columns == columns.min(0)).mean(0) + (columns == columns.max(0)).mean(0) < 1
    return np.nan_to_num(kurtoses[has_tail]).max(initial=0)
