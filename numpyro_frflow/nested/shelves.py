"""Take in a shelf: a long stretch over which a hyperparameter's density is low and almost level.

Once a scale is too small for the data to see, its density is its prior's. Under a vague prior that
can hold much of the mass however far below the peak it lies, and under a flat one all of it.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..fit.context import Context, Fit, Shelf
from ..flow.approximation import Approximation
from ..flow.arrays import concatenate, take
from ..flow.mixture import Mixture
from ..importance.weights import MAX_UNVISITED_MASS
from .explore import MAX_LOST_MASS, explore
from .field import FieldFlow
from .interpolation import Interpolation
from .scan import Ray

_MAY_BE_LEFT = 0.002  # of the mass, which moves a quantile at 2.5% by 0.04 probits
_EVEN_WEIGHT = 2.0  # within the error of a ray's masses


def is_shelf(ray: Ray) -> bool:
    """Whether enough of the mass lies far out along it to move a quantile."""
    return ray.far_mass > MAX_UNVISITED_MASS


def with_shelves(
    context: Context, flow: FieldFlow, fit: Fit, interpolation: Interpolation, rays: list[Ray]
) -> tuple[Fit, Interpolation]:
    """The fit and its interpolation, explored anew if the rays show mass that its design lacks.

    Its findings have any shelf that matters. It is open if it goes on past its ray, or the
    interpolation cannot follow it.
    """
    rays = [ray for ray in rays if ray.beyond_a_valley is None and len(ray.places) > 1]
    if not rays or fit.defensive is None:
        return fit, interpolation
    longest = max(rays, key=lambda ray: ray.mass_beyond)
    if longest.mass_beyond > MAX_UNVISITED_MASS:
        return fit.noting(open_shelf=_ends(flow, longest, -1)), interpolation

    heaviest = max(rays, key=lambda ray: ray.far_mass)
    far = heaviest.first_far
    missed = [ray for ray in rays if _missed_masses(ray, fit).sum() > _MAY_BE_LEFT]
    if missed and (is_shelf(heaviest) or fit.findings.lost_mass <= MAX_LOST_MASS):
        fit, interpolation = _explored_along(context, flow, fit, interpolation, missed)
    if not is_shelf(heaviest):
        return fit, interpolation
    if _missed_masses(heaviest, fit)[far:].sum() > MAX_UNVISITED_MASS:
        return fit.noting(open_shelf=_ends(flow, heaviest, -1)), interpolation
    axis = flow.structure.hyperparameters[heaviest.axis]
    mass = _masses_beyond(heaviest, fit.approximation.base)[far]
    return fit.noting(shelf=Shelf(axis, _ends(flow, heaviest, far), mass)), interpolation


def _explored_along(
    context: Context, flow: FieldFlow, fit: Fit, interpolation: Interpolation, rays: list[Ray]
) -> tuple[Fit, Interpolation]:
    """As `explore`, from the fit's mixture with as much weight again along those rays."""
    known = fit.approximation.base
    along = concatenate([_components(ray, known.moments()[1]) for ray in rays])
    start = concatenate([known, along.normalised()]).normalised()
    points = [interpolation.design_points, *(take(ray.points, np.s_[1:]) for ray in rays)]
    interpolation = Interpolation.of(flow, concatenate(points), start)
    return explore(context, flow, interpolation, fit._replace(approximation=Approximation(start)))


def _ends(flow: FieldFlow, ray: Ray, index: int) -> np.ndarray:
    """The whole points, (2, d), at the start of a ray and at that index."""
    hyperparameters, means, _ = take(ray.points.gaussians, [0, index])
    return flow.structure.join(hyperparameters, means[:, None])[:, 0]


def _masses_beyond(ray: Ray, mixture: Mixture) -> np.ndarray:
    """The mixture's mass beyond each place of the ray."""
    sds = np.sqrt(mixture.scale_factors.variances()[:, ray.axis])
    scores = (mixture.means[:, ray.axis] - ray.places[:, None]) / sds
    return ndtr(np.sign(ray.places[-1] - ray.places[0]) * scores) @ mixture.weights


def _missed_masses(ray: Ray, fit: Fit) -> np.ndarray:
    """The mass in each step of a ray that is more than the fit's design could be weighted up to."""
    held = -np.diff(_masses_beyond(ray, fit.defensive or fit.approximation.base))
    return np.maximum(ray.masses - _EVEN_WEIGHT * held, 0)


def _components(ray: Ray, sds: np.ndarray) -> Mixture:
    """A Gaussian for each step of the ray, with those `sds` across it."""
    places = ray.points.gaussians.hyperparameters
    widths = np.tile(sds, (len(places) - 1, 1))
    widths[:, ray.axis] = np.abs(np.diff(ray.places)) / 2
    found = Mixture.even((places[1:] + places[:-1]) / 2, widths[..., None] * np.eye(len(sds)))
    return take(found, ray.masses > _MAY_BE_LEFT / len(ray.masses))
