"""A note on tails that make an sd noisy under any sampler.

A sample's kurtosis shows them only if it happens to hold an extreme draw. So the power by which a
tail falls is also read, from the draws and from the density far beyond them.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..flow.arrays import evenly
from ..importance.psis import pareto_ks
from .inspection import Fault, Inspection
from .of_tails import has_far_variance

_MAX_KURTOSIS = 50.0  # there, the log sd of 4,000 exact draws has a standard error of 0.055
_BATCHES = 128  # of consecutive draws; the variance of their means is then within 12%
_MAX_COLUMNS = 512  # of one site whose kurtosis is worked out

_MAX_PARETO_K = 0.25  # beyond it there is no kurtosis (Vehtari et al., 2024)
_SUSPECT_KURTOSIS = 8.0  # which a sample of such a tail all but always passes
_HEAVY_SHARE = 0.25  # of a site's columns; among many, noise alone takes some k past that bound

# A draw is moved so many times as far from the median. The variance out there, over that at the
# draw, is then 0.3 for Student's t with 2.5 degrees of freedom, 0.05 with 3, and 0.003 with 4.
_STRETCH, _MAX_FAR_VARIANCE = 32.0, 0.02
_SAMPLE, _OUTER = 256, [-32, -24, -16]  # draws, and the ranks of those that are moved
_MAX_SITES = 20  # whose probes fill one batch


def note_on_tails(inspection: Inspection, sites: Mapping[str, np.ndarray]) -> str:
    """A note that names the sites whose sd rests on a few draws or none. It may be empty."""
    (note,) = notes_on_kurtosis({name: draws[None] for name, draws in sites.items()}, 1)
    return note or _worded(has_far_variance(inspection) or _falls_slowly(inspection))


def notes_on_kurtosis(sites: Mapping[str, np.ndarray], count: int) -> list[str]:
    """Such a note for each of `count` data sets, which lie along the first axis."""
    kurtoses = {name: _kurtosis_if_heavy(x) for name, x in sites.items() if x.dtype.kind == "f"}

    def heavy_sites(place: int) -> Fault | None:
        heavy = [name for name in kurtoses if kurtoses[name][place]]
        return Fault(sorted(heavy, key=lambda name: -kurtoses[name][place])) if heavy else None

    return [_worded(heavy_sites(place)) for place in range(count)]


def _worded(found: Fault | None) -> str:
    if found is None:
        return ""
    return (
        f"The posterior has heavy tails (most of all: {found.names}). "
        "Report quantiles there, since means and sds are noisy under any sampler."
    )


def _falls_slowly(inspection: Inspection) -> Fault | None:
    """A fault if a site has much variance far out along rays through its draws.

    Along one axis a multivariate t falls much faster than any of its marginals does.
    """
    target, points = inspection.target, inspection.draws.points
    sites = sorted((site for site in target.sites if site.size), key=lambda site: -site.size)
    is_dear = target.has_solver or inspection.draws.error_bound is not None
    if is_dear or len(points) < _SAMPLE or not (sites := sites[:_MAX_SITES]):
        return None
    sample = points[evenly(_SAMPLE, len(points))].astype(float)
    offsets = sample - np.median(sample, axis=0)
    squares = (offsets / np.median(np.abs(offsets), axis=0)) ** 2
    probes = np.empty((2, len(sites), len(_OUTER), target.dim))
    for index, site in enumerate(sites):
        outer = np.argsort(squares[:, site.part].sum(1))[_OUTER]
        probes[:, index] = sample[outer]
        probes[1, index, :, site.part] += (_STRETCH - 1) * offsets[outer, site.part]
    near, far = target(probes, 0).value
    log_volumes = np.array([[site.size + 2] for site in sites]) * np.log(_STRETCH)
    is_heavy = (log_volumes + near - far > np.log(_MAX_FAR_VARIANCE)).all(1)
    heavy = [site.name for site, own in zip(sites, is_heavy, strict=True) if own]
    return Fault(heavy) if heavy else None


def _kurtosis_if_heavy(values: np.ndarray) -> np.ndarray:
    """For each data set, the highest kurtosis of a site with heavy tails, and otherwise zero."""
    rows = values.reshape(*values.shape[:2], -1).mT
    rows = rows[:, :: max(1, rows.shape[1] // _MAX_COLUMNS)].astype(float, order="C")
    kurtoses = _kurtoses(rows)
    has_power_tail = kurtoses > _SUSPECT_KURTOSIS
    if rows.shape[-1] >= _SAMPLE and len(suspects := rows[has_power_tail]):
        distances = np.abs(suspects - np.median(suspects, axis=1, keepdims=True))
        ks = pareto_ks(distances)  # infinite if they are tied, as counts are
        has_power_tail[has_power_tail] = np.isfinite(ks) & (ks > _MAX_PARETO_K)
    highest = kurtoses.max(-1, initial=0)
    is_heavy = (highest > _MAX_KURTOSIS) | (has_power_tail.sum(-1) > _HEAVY_SHARE * rows.shape[1])
    return highest * is_heavy


def _kurtoses(rows: np.ndarray) -> np.ndarray:
    """For each row of draws, the kurtosis that would make the sd of independent ones as noisy.

    The variance of a log sd is (kurtosis - 1) / 4n times the autocorrelation time of the squares.
    A chain lingers in a tail, so that product is estimated by batch means (Flegal and Jones, 2010).
    """
    squares = (rows - rows.mean(-1, keepdims=True)) ** 2
    length = max(1, squares.shape[-1] // _BATCHES)
    count = squares.shape[-1] // length
    means = squares[..., : count * length].reshape(*rows.shape[:2], count, length).mean(-1)
    kurtoses = 1 + length * (means / means.mean(-1, keepdims=True)).var(-1)
    # The draws of a site with few values, such as an indicator, have no tail.
    is_extreme = (rows == rows.min(-1, keepdims=True)) | (rows == rows.max(-1, keepdims=True))
    return np.where(is_extreme.all(-1), 0, np.nan_to_num(kurtoses))
