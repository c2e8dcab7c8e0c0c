"""Modes that a nested fit leaves out. It can take in those of its scales, and no others.

A field that is interpolated from one mode shows nothing of a second, such as a Gaussian process
that explains the data as noise. So the field flows on from each other start, and from beyond each
valley of a scan. Without this such a fit is wrong, and passes every check.
"""

from __future__ import annotations

import numpy as np

from ..fit.context import Context, Fit
from ..flow.approximation import Approximation
from ..flow.arrays import concatenate, take
from ..flow.mixture import Mixture
from .design_points import (
    STEPS_FROM_A_GUESS,
    TOLERANCE,
    DesignPoints,
    converge_field,
)
from .explore import MAX_LOST_MASS, explore
from .field import FieldFlow, Gaussians
from .interpolation import Interpolation
from .locate import locate
from .mixtures import DEPTH
from .scan import Ray
from .transform import Nesting

_ELSEWHERE = 5.0  # nats by which a second mode must beat what the fit expects of its place
_OTHER_SCALE = 4.0  # sds from each known mode, in some scale
_MAX_SCALE_MODES = 3  # each shapes the hyperparameters anew


def with_other_modes(
    context: Context,
    flow: FieldFlow,
    fit: Fit,
    interpolation: Interpolation,
    rays: list[Ray],
    others: Gaussians,
    sds: np.ndarray,
) -> Fit:
    """The fit with each further mode of its scales, from their `rays` or from `others`.

    Those are where other starts ended. `sds` are the hyperparameters' conditional ones.
    """
    target = context.target
    is_scale = target.is_constrained[flow.structure.hyperparameters] | target.is_bare
    modes, scale_modes = _one_gaussian(fit.approximation.base), None

    if fit.converged and fit.findings.lost_mass <= MAX_LOST_MASS:
        for ray in rays:
            if (index := ray.beyond_a_valley) is None or not is_scale[ray.axis]:
                continue
            beyond = locate(context, flow, take(ray.points, [index]), sds)
            design_points = beyond.interpolation.design_points
            others = concatenate(
                [others, take(design_points.gaussians, [design_points.negative_elbo.argmin()])]
            )

    while (pair := _best_other_mode(flow, fit, others)) is not None:
        hyperparameters, means, _ = pair.gaussians
        places = flow.structure.join(hyperparameters, means[:, None])[:, 0]
        offsets = np.abs(hyperparameters[1] - modes.means)
        scores = offsets / np.sqrt(modes.scale_factors.variances())
        if not (scores[:, is_scale] > _OTHER_SCALE).any(1).all():
            return fit.noting(second_mode=places, scale_modes=scale_modes)
        (more, other, _), scale_modes = locate(context, flow, take(pair, [1]), sds), places
        if not other.converged or modes.num_components == _MAX_SCALE_MODES:
            return fit.noting(second_mode=places, scale_modes=scale_modes)
        modes = Mixture.even(*concatenate([modes[1:], other.approximation.base[1:]]))
        both = Interpolation.of(
            flow, concatenate([interpolation.design_points, more.design_points]), modes
        )
        fit, interpolation = explore(
            context, flow, both, other._replace(approximation=Approximation(modes))
        )
    return fit.noting(scale_modes=scale_modes)


def _one_gaussian(hyperparameters: Mixture) -> Mixture:
    """A diagonal Gaussian with the means and sds of a mixture."""
    mean, sds = hyperparameters.moments()
    return Mixture.even(mean[None], np.diag(sds))


def _best_other_mode(flow: FieldFlow, fit: Fit, others: Gaussians) -> DesignPoints | None:
    """The design points of the fit and of the best mode that it lacks, or None.

    The field flows on from each of `others`, at its own hyperparameters and at the fit's.
    """
    if not len(others.hyperparameters):
        return None
    fitted = fit.approximation
    nesting, centre = fitted.transform, fitted.base.heaviest().means
    assert isinstance(nesting, Nesting)
    own = nesting.gaussians(nesting.given(centre))
    starts = [
        own,
        others,
        others._replace(hyperparameters=centre.repeat(len(others.hyperparameters), 0)),
    ]
    design_points = converge_field(flow, concatenate(starts), TOLERANCE, STEPS_FROM_A_GUESS)

    ends, negative_elbo, decrement, _ = design_points
    given = nesting.given(ends.hyperparameters)
    offsets = ends.means - nesting.gaussians(given).means
    surprise = (given.scale_factor.solve(offsets[:, None]) ** 2).sum((1, 2)) / 2
    log_fit = fit.proposal.log_prob(ends.hyperparameters)
    behind, expected = negative_elbo - negative_elbo[0], log_fit[0] - log_fit + surprise
    is_second_mode = (behind < DEPTH) & (expected > np.maximum(behind, 0) + _ELSEWHERE + decrement)
    if not is_second_mode.any():
        return None
    return take(design_points, [0, np.where(is_second_mode, behind, np.inf).argmin()])
