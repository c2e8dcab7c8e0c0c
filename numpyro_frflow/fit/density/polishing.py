"""Flow one mixture to its end, with as many components as pay or as were asked for."""

from __future__ import annotations

import dataclasses
import math

from ...families import family_of
from ...flow.approximation import Approximation
from ...importance.gate import pilot
from ..fitted import Fit
from . import growth
from .descent import refine
from .search import Search
from .stopping import size_factor

# In nats. A fit that will be corrected can stop sooner.
FINE_TOLERANCE, _TOLERANCE = 1e-3, 5e-3
_STEPS = 200  # only a flow that is not going to converge uses them all
_NOISY_STEPS = 80  # a noisy flow may never look converged
_CALM_STEPS, _CALM_STEP_SIZE = 8, 0.3  # short steps at the end average out the noise
_MAX_OVERSHOOT = 8  # components, which cost their square
_SETTLING_STEPS = 20  # enough for new components to show where the next are missing
# Components that overlap trade mass slowly, so their last flow is long and strict.
_LAST_STEPS, _LAST_TOLERANCE = 400, 2e-5


def polish(search: Search, start: Approximation, stage: str = "flow", steps: int = _STEPS) -> Fit:
    """Flow to convergence. Unless their number is fixed, needless components then go."""
    tolerance = FINE_TOLERANCE if search.options.correction is None else _TOLERANCE
    tolerance *= size_factor(start.base.dim)
    is_noisy = family_of(start.base).is_noisy
    fit = refine(search, stage, start, tolerance, min(steps, _NOISY_STEPS) if is_noisy else steps)
    if is_noisy and not fit.runaway:
        calm = refine(search, stage, fit.approximation, math.inf, _CALM_STEPS, _CALM_STEP_SIZE)
        fit = calm._replace(converged=fit.converged)
    if search.options.num_components != "auto" or fit.runaway:
        return fit
    return fit._replace(approximation=_simplified(fit.approximation))


def with_components(search: Search, fit: Fit, count: int) -> Fit:
    """Exactly `count` components. Overshooting and merging back evens out their places."""
    dim = search.target.dim
    if fit.approximation.base.num_components == count:
        return fit
    peak = count + (min(count + 2, _MAX_OVERSHOOT) if dim <= growth.MAX_DIM else 0)
    while (present := fit.approximation.base.num_components) < peak:
        more = min(peak - present, max(growth.MIN_NEW, present))
        proposals = pilot(search.target, fit.proposal, search.rng)
        grown = growth.grown(fit.approximation, proposals, more, search.rng)
        fit = refine(search, "growth", grown, FINE_TOLERANCE, _SETTLING_STEPS)
    start = _simplified(fit.approximation, count)
    return refine(search, "growth", start, _LAST_TOLERANCE * dim**2, _LAST_STEPS)


def _simplified(approximation: Approximation, count: int | None = None) -> Approximation:
    return dataclasses.replace(approximation, base=growth.simplify(approximation.base, count))
