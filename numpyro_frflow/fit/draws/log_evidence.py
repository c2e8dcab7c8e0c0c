"""The log evidence, once chains have shown where the weights fall short."""

from __future__ import annotations

import numpy as np

from ...flow.approximation import Approximation, draw
from ...flow.arrays import evenly
from ...importance.bridge import Estimate, log_ratio
from ...mcmc.sampling import Run
from ...target import Target

_SIZES, _ELEMENTS = (128, 2048), 1 << 18  # of each of the two samples


def bridged(target: Target, run: Run, fit: Approximation, rng: np.random.Generator) -> Estimate:
    """The log mass of the posterior where the run has been, by bridge sampling from the fit."""
    points = run.draws.reshape(-1, target.dim)
    size = min(len(points), int(np.clip(_ELEMENTS // target.dim, *_SIZES)))
    of_run, of_fit = (
        np.nan_to_num(-target(x, 0).value - fit.log_prob(x), nan=-np.inf, neginf=-np.inf)
        for x in (points[evenly(size, len(points))].astype(float), draw(fit, rng, size))
    )
    return log_ratio(of_run, of_fit, (float(np.clip(run.ess, 1, size)), size))
