"""How far draws are from a reference."""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..models.truth import LEVELS, Truth

ACCURATE = 0.10  # of a mean or a log sd; a quantile may be off by twice as much
METHOD = (
    "The error is the worst over all scalars: of a mean in reference sds, of a log sd, or half "
    "that of a quantile. A quantile's error is |probit(share of draws below the reference's "
    "quantile) - probit(level)|, at 2.5%, 50% and 97.5%. A share counts as at least half a draw "
    "from 0 or 1. A scalar whose kurtosis exceeds 50 is scored by its quantiles alone. "
    'In place of an error, "overflows" means that some draws or their moments are not finite.'
)


class Errors(NamedTuple):
    """The worst of each kind over all scalars; zero if the reference has none of that kind."""

    mean: float  # in reference sds
    sd: float  # of its log
    quantile: float  # in probits

    @property
    def worst(self):
        return max(self.mean, self.sd, self.quantile / 2)


def errors(samples, reference):
    """`samples` maps a site to its draws, with one leading draw axis.

    `reference` maps a site, or a scalar such as `beta[1]`, to the fields of a `Truth`.
    """
    found = []
    for label, truth in reference.items():
        site, *index = re.findall(r"\w+", label)
        x = np.asarray(samples[site], float)[(slice(None), *(int(i) - 1 for i in index))]
        found.append(_errors(x, *Truth(*truth)))
    return Errors(*np.nan_to_num(np.max(found, axis=0), nan=np.inf, posinf=np.inf).tolist())


def accurate(samples, reference):
    return errors(samples, reference).worst <= ACCURATE


def as_text(error, form=".2f"):
    return format(error, form) if np.isfinite(error) else "overflows"


def _errors(x, mean, sd, quantiles):
    of_mean = of_sd = of_quantiles = 0.0
    if mean is not None:
        of_mean, of_sd = np.abs(x.mean(0) - mean) / sd, np.abs(np.log(x.std(0) / sd))
    if quantiles is not None:
        shares = [(x < quantile).mean(0) for quantile in quantiles]
        shares = np.clip(shares, 0.5 / len(x), 1 - 0.5 / len(x))
        of_quantiles = np.abs(ndtri(shares).T - ndtri(LEVELS))
    return np.max(of_mean), np.max(of_sd), np.max(of_quantiles)


def discarded_stages(diagnostics):
    """The stages of a fit that served an approximation which its draws do not rest on."""
    nested, improving = {"hubs", "knots", "moves"}, {"growth", "tails"}
    if any(stage.name == "chains" for stage in diagnostics.stages):
        names = nested | improving | {"importance"}
    else:
        names = improving if diagnostics.hubs else nested - {"moves"}
    return [stage for stage in diagnostics.stages if stage.name in names]
