"""Flow a mixture to convergence, add components where it misses mass, and merge needless ones.

The flow moves components but never makes one, and several that start together stay together. So new
ones are placed at proposals whose weight shows mass that the fit lacks. Pairs that end up alike are
merged by Runnalls' bound (2007), since a step costs the square of their number.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..families import family_of
from ..families.family import MAX_MIXTURE_DIM
from ..flow.approximation import Approximation, pull
from ..flow.arrays import concatenate, select, take
from ..flow.mixture import Mixture
from ..flow.scale_factors import DenseFactor
from ..importance.proposals import Proposals
from .context import Context, Fit
from .descent import refine, size_factor
from .modes.starts import START_SCALE

FINE_TOLERANCE = 1e-3  # nats, for a fit that nothing will correct
_STEPS = 200  # only a flow that is not going to converge uses them all

MIN_NEW = 3  # components a round, since one alone often joins its neighbour
_TINY = 1e-300  # so that any proposal can be chosen if none misses mass


class GrowthTuning(NamedTuple):
    """When a flow ends, how new components start, and which go.

    Attributes:
        tolerance: The nats at which a fit that will be corrected can stop.
        noisy_steps: The most steps of a noisy flow, which may never look converged.
        calm_steps: The short steps at its end, which average out the noise.
        calm_step_size: Their length.
        max_overshoot: The most components beyond a given number, since they cost their square.
        interim_steps: The steps after which new components show where the next are missing.
        last_steps: The steps for a given number of components, which trade mass slowly if they
            overlap.
        last_tolerance: The nats, over d^2, at which those end.
        new_mass: The weight of the new components together, so that the flow feels them at once.
        new_scale: The factor on the nearest component's sds, which halves its variance.
        min_weight: The weight below which a component goes: less than one of 4,000 draws.
        merging_loss: The nats that a merger may lose, for each unit of the lighter weight.
    """

    tolerance: float = 5e-3
    noisy_steps: int = 80
    calm_steps: int = 8
    calm_step_size: float = 0.3
    max_overshoot: int = 8
    interim_steps: int = 20
    last_steps: int = 400
    last_tolerance: float = 2e-5
    new_mass: float = 0.3
    new_scale: float = 0.7
    min_weight: float = 2e-4
    merging_loss: float = 0.1


def converge(
    context: Context, start: Approximation, stage: str = "flow", steps: int = _STEPS
) -> Fit:
    """The fit that `start` flows to. Unless their number is fixed, needless components go."""
    tuning = context.tuning.growth
    tolerance = FINE_TOLERANCE if context.options.correction is None else tuning.tolerance
    tolerance *= size_factor(start.base.dim)
    is_noisy = family_of(start.base).is_noisy
    steps = min(steps, tuning.noisy_steps) if is_noisy else steps
    fit = refine(context, stage, start, tolerance, steps)
    if is_noisy and not fit.runaway:
        short_steps = tuning.calm_steps, tuning.calm_step_size
        calm = refine(context, stage, fit.approximation, math.inf, *short_steps)
        fit = calm._replace(converged=fit.converged)
    if context.options.num_components != "auto" or fit.runaway:
        return fit
    return fit._replace(approximation=_simplified(fit.approximation, tuning))


def with_components(context: Context, fit: Fit, count: int) -> Fit:
    """The fit with exactly `count` components.

    Overshooting and merging back evens out their places.
    """
    dim, tuning = context.target.dim, context.tuning.growth
    if fit.approximation.base.num_components == count:
        return fit
    peak = count + (min(count + 2, tuning.max_overshoot) if dim <= MAX_MIXTURE_DIM else 0)
    while (present := fit.approximation.base.num_components) < peak:
        more = min(peak - present, max(MIN_NEW, present))
        start = grown(context, fit.approximation, context.pilot(fit), more)
        fit = refine(context, "growth", start, FINE_TOLERANCE, tuning.interim_steps)
    start = _simplified(fit.approximation, tuning, count)
    return refine(context, "growth", start, tuning.last_tolerance * dim**2, tuning.last_steps)


def _simplified(
    approximation: Approximation, tuning: GrowthTuning, count: int | None = None
) -> Approximation:
    return dataclasses.replace(approximation, base=simplify(approximation.base, tuning, count))


def grown(
    context: Context,
    approximation: Approximation,
    proposals: Proposals,
    count: int,
    is_narrow: bool = False,
) -> Approximation:
    """The approximation with `count` more components.

    Each starts at a proposal drawn by its missing mass, shaped like the nearest component. It takes
    one that `is_narrow` to stay on a spike.
    """
    base, bijector, tuning = approximation.base, approximation.transform, context.tuning.growth
    # The square root gives a chance to mass that only one stray proposal has seen.
    missing = np.sqrt(np.maximum(proposals.raw_weights - proposals.fit_weights, 0))
    missing = missing * proposals.raw_weights + _TINY
    chosen = context.rng.choice(
        len(proposals), count, replace=count > len(proposals), p=missing / missing.sum()
    )
    means = pull(approximation, proposals.points[chosen])
    nearest = base.log_terms(base.whiten(means)).argmax(0)
    new = Mixture(
        np.full(count, np.log(tuning.new_mass / count)),
        means,
        take(base.scale_factors, nearest).scaled(START_SCALE if is_narrow else tuning.new_scale),
    )
    # The parents shrink too, or one that spans several modes would stay where it is.
    parents = np.isin(np.arange(base.num_components), nearest)
    shrunk = base.scale_factors.scaled(tuning.new_scale)
    base = base._replace(scale_factors=select(parents, shrunk, base.scale_factors))
    return Approximation(concatenate([base, new]).normalised(), bijector)


def simplify(mixture: Mixture, tuning: GrowthTuning, at_most: int | None = None) -> Mixture:
    """The mixture without weightless components, and with nearly equal pairs merged.

    Given `at_most`, the cheapest pairs are merged until exactly that many are left instead.
    """
    if at_most is None:
        mixture = mixture.heaviest(int((mixture.weights >= tuning.min_weight).sum()))
    if not family_of(mixture).is_complete:
        return mixture.heaviest(at_most or mixture.num_components)
    while mixture.num_components > (at_most or 1):
        pairs = np.array(list(itertools.combinations(range(mixture.num_components), 2)))
        merged, costs = _merged(take(mixture, pairs[:, 0]), take(mixture, pairs[:, 1]))
        # Judged by its own mass, or a light component in a tail would always go.
        relative = costs / mixture.weights[pairs].min(1)
        best = np.argmin(relative if at_most is None else costs)
        if at_most is None and not relative[best] < tuning.merging_loss:
            break
        others = np.setdiff1d(np.arange(mixture.num_components), pairs[best])
        mixture = concatenate([take(mixture, others), take(merged, [best])])
    return mixture


def _merged(first: Mixture, second: Mixture) -> tuple[Mixture, np.ndarray]:
    """Each pair as one component with its moments, and Runnalls' bound on the KL lost."""
    log_weights = np.logaddexp(first.log_weights, second.log_weights)
    share = np.exp(second.log_weights - log_weights)[:, None, None]
    # In the coordinates in which `first` is standard, whatever the units of the parameters.
    offset = first.scale_factors.solve((second.means - first.means)[:, None, :])
    rows = [
        np.sqrt(1 - share) * np.eye(first.dim),
        np.sqrt(share) * first.scale_factors.solve(second.scale_factors.dense().matrix.mT),
        np.sqrt(share * (1 - share)) * offset,
    ]
    scale_factor = DenseFactor(
        first.scale_factors.dense().matrix @ np.linalg.qr(np.hstack(rows), mode="r").mT
    )
    costs = first.weights * (scale_factor.log_det() - first.scale_factors.log_det())
    costs += second.weights * (scale_factor.log_det() - second.scale_factors.log_det())
    merged = Mixture(log_weights, first.place(share * offset)[:, 0], scale_factor)
    return merged, np.nan_to_num(costs, nan=np.inf)
