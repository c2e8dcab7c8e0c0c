"""How far draws are from a reference."""

import re

import numpy as np

MEAN_TOLERANCE = 0.10  # in reference standard deviations
SD_TOLERANCE = 0.10  # |log(sd / reference sd)|


def errors(samples, reference):
    """Worst mean error in reference sds, and worst |log sd ratio|, over all scalars.

    `samples` maps a site to its draws, with one leading draw axis. The reference is by scalar,
    such as `beta[1]`, or by site.
    """
    mean_errors, sd_errors = [], []
    for label, (mean, sd) in reference.items():
        site, *index = re.findall(r"\w+", label)
        x = np.asarray(samples[site], float)[(slice(None), *(int(i) - 1 for i in index))]
        mean_errors.append(np.max(np.abs(x.mean(0) - mean) / sd))
        sd_errors.append(np.max(np.abs(np.log(x.std(0) / sd))))
    return float(np.max(mean_errors)), float(np.max(sd_errors))


def accurate(samples, reference):
    mean_error, sd_error = errors(samples, reference)
    return mean_error <= MEAN_TOLERANCE and sd_error <= SD_TOLERANCE
