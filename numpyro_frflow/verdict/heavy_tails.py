"""A note on tails that make an sd noisy under any sampler.

A sample's kurtosis shows them only if it happens to hold an extreme draw. So the power by which a
tail falls is also read, from the draws and from the density far beyond them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..flow.arrays import evenly
from ..importance.psis import pareto_ks
from .inspection import Fault, Inspection
from .of_tails import has_far_variance


class HeavyTailsTuning(NamedTuple):
    """What counts as a heavy tail, in the draws and beyond them.

    Attributes:
        max_kurtosis: The kurtosis at which the log sd of 4,000 exact draws has a standard error of
            0.055.
        batches: The runs of consecutive draws, the variance of whose means is then within 12%.
        max_columns: The most entries of one site whose kurtosis is worked out.
        max_pareto_k: The shape of a tail beyond which there is no kurtosis (Vehtari et al., 2024).
        suspect_kurtosis: One that a sample of such a tail all but always passes.
        heavy_share: The share of a site's entries that must have such a tail. Among many, noise
            alone gives some.
        stretch: The factor on a draw's distance from the median, to where it is moved.
        max_far_variance: The variance out there over that at the draw. It is 0.3 for Student's t
            with 2.5 degrees of freedom, 0.05 with 3, and 0.003 with 4.
        sample: The draws that are ranked by that distance.
        outer: The ranks of those that are moved.
        max_sites: The most sites, whose probes then fill one batch.
    """

    max_kurtosis: float = 50.0
    batches: int = 128
    max_columns: int = 512
    max_pareto_k: float = 0.25
    suspect_kurtosis: float = 8.0
    heavy_share: float = 0.25
    stretch: float = 32.0
    max_far_variance: float = 0.02
    sample: int = 256
    outer: tuple[int, ...] = (-32, -24, -16)
    max_sites: int = 20


def note_on_tails(inspection: Inspection, sites: Mapping[str, np.ndarray]) -> str:
    """A note that names the sites whose sd rests on a few draws or none. It may be empty."""
    tuning = inspection.tuning.heavy_tails
    (note,) = notes_on_kurtosis({name: draws[None] for name, draws in sites.items()}, 1, tuning)
    return note or _worded(has_far_variance(inspection) or _falls_slowly(inspection, tuning))


def notes_on_kurtosis(
    sites: Mapping[str, np.ndarray], count: int, tuning: HeavyTailsTuning
) -> list[str]:
    """Such a note for each of `count` data sets, which lie along the first axis."""
    kurtoses = {
        name: _kurtosis_if_heavy(x, tuning) for name, x in sites.items() if x.dtype.kind == "f"
    }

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


def _falls_slowly(inspection: Inspection, tuning: HeavyTailsTuning) -> Fault | None:
    """A fault if a site has much variance far out along rays through its draws.

    Along one axis a multivariate t falls much faster than any of its marginals does.
    """
    target, points = inspection.target, inspection.draws.points
    sites = sorted((site for site in target.sites if site.size), key=lambda site: -site.size)
    is_dear = target.has_solver or inspection.draws.error_bound is not None
    if is_dear or len(points) < tuning.sample or not (sites := sites[: tuning.max_sites]):
        return None
    sample = points[evenly(tuning.sample, len(points))].astype(float)
    offsets = sample - np.median(sample, axis=0)
    squares = (offsets / np.median(np.abs(offsets), axis=0)) ** 2
    probes = np.empty((2, len(sites), len(tuning.outer), target.dim))
    for index, site in enumerate(sites):
        outer = np.argsort(squares[:, site.part].sum(1))[list(tuning.outer)]
        probes[:, index] = sample[outer]
        probes[1, index, :, site.part] += (tuning.stretch - 1) * offsets[outer, site.part]
    near, far = target(probes, 0).value
    log_volumes = np.array([[site.size + 2] for site in sites]) * np.log(tuning.stretch)
    is_heavy = (log_volumes + near - far > np.log(tuning.max_far_variance)).all(1)
    heavy = [site.name for site, own in zip(sites, is_heavy, strict=True) if own]
    return Fault(heavy) if heavy else None


def _kurtosis_if_heavy(values: np.ndarray, tuning: HeavyTailsTuning) -> np.ndarray:
    """For each data set, the highest kurtosis of a site with heavy tails, and otherwise zero."""
    rows = values.reshape(*values.shape[:2], -1).mT
    rows = rows[:, :: max(1, rows.shape[1] // tuning.max_columns)].astype(float, order="C")
    kurtoses = _kurtoses(rows, tuning)
    has_power_tail = kurtoses > tuning.suspect_kurtosis
    if rows.shape[-1] >= tuning.sample and len(suspects := rows[has_power_tail]):
        distances = np.abs(suspects - np.median(suspects, axis=1, keepdims=True))
        ks = pareto_ks(distances)  # infinite if they are tied, as counts are
        has_power_tail[has_power_tail] = np.isfinite(ks) & (ks > tuning.max_pareto_k)
    highest = kurtoses.max(-1, initial=0)
    has_many = has_power_tail.sum(-1) > tuning.heavy_share * rows.shape[1]
    is_heavy = (highest > tuning.max_kurtosis) | has_many
    return highest * is_heavy


def _kurtoses(rows: np.ndarray, tuning: HeavyTailsTuning) -> np.ndarray:
    """For each row of draws, the kurtosis that would make the sd of independent ones as noisy.

    The variance of a log sd is (kurtosis - 1) / 4n times the autocorrelation time of the squares.
    A chain lingers in a tail, so that product is estimated by batch means (Flegal and Jones, 2010).
    """
    squares = (rows - rows.mean(-1, keepdims=True)) ** 2
    length = max(1, squares.shape[-1] // tuning.batches)
    count = squares.shape[-1] // length
    means = squares[..., : count * length].reshape(*rows.shape[:2], count, length).mean(-1)
    kurtoses = 1 + length * (means / means.mean(-1, keepdims=True)).var(-1)
    # The draws of a site with few values, such as an indicator, have no tail.
    is_extreme = (rows == rows.min(-1, keepdims=True)) | (rows == rows.max(-1, keepdims=True))
    return np.where(is_extreme.all(-1), 0, np.nan_to_num(kurtoses))
