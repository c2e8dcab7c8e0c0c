"""The first try on many rows, where a pass is costly and the posterior is likely near a Gaussian.

Single gradients find the basin, and a few undamped steps of the flow finish, as Newton's method
would. At any doubt it gives up, and the fit begins afresh.
"""

from __future__ import annotations

import numpy as np

from ...families.family import Scheme
from ...flow import step
from ...flow.approximation import Approximation
from ...flow.estimators import estimate, whitened_residual
from ...flow.mixture import Mixture
from ...flow.quadrature import default_quadrature
from ..fitted import Fit
from ..modes.restarts import restarts_agree
from ..modes.starts import finite_points
from .laplace import laplace
from .search import Search

_STARTS = 8  # of which the best is followed
_STEPS = 4  # from the mode one is usual, and a rare category takes three
_SETTLED = 0.05  # nats that a step gains, after which the next would gain about a hundredth of it


def by_newton(search: Search, warm: Approximation | Fit | None) -> Fit | None:
    """One Gaussian, if that suits the target and the options, and no start ends elsewhere."""
    target, last = search.target, warm.approximation if isinstance(warm, Fit) else warm
    if not _suits(search, last):
        return None
    search.journal.announce("newton")
    if last is None:
        starts = finite_points(target, _STARTS, search.rng)
        guess = search.family.start(starts[[target(starts, 0).value.argmin()]], target.rows**-0.5)
    else:
        guess = last.base
    mode = laplace(search, guess)
    fit = None if mode is None else _settled(search, mode)
    return fit if fit is not None and restarts_agree(search, fit) else None


def _suits(search: Search, last: Approximation | None) -> bool:
    target = search.target
    if last is not None:
        is_gaussian = last.transform is None and last.base.num_components == 1
        if not (is_gaussian and search.family.holds(last.base)):
            return False
    is_smooth = target.order == 1 and not (target.has_solver or target.periodic.any())
    is_allowed = search.options.may_be_one_gaussian and search.family.is_complete
    return target.has_many_rows and is_smooth and is_allowed


def _settled(search: Search, gaussian: Mixture) -> Fit | None:
    """The coarse rule is exact for a cubic energy, and no step is checked but by the next."""
    target, _, rng, journal = search
    quadrature = default_quadrature("gradient", target.dim, fine=False)
    rule, scheme = quadrature.rule(target.dim, rng), Scheme.of(quadrature, 1, target.dim)
    for _ in range(min(_STEPS, journal.steps_left - 1)):
        found = target(gaussian.place(rule.nodes), 1)
        rates = estimate(rule, whitened_residual(gaussian, rule.nodes, found))
        if not np.isfinite(rates.speed() + rates.value).all():
            return None
        journal.record("newton", rates.value[0], Approximation(gaussian))
        gaussian = step.advance(gaussian, rates, np.ones(1))
        if rates.speed()[0] < _SETTLED:
            return Fit(
                Approximation(gaussian), float(rates.value[0]), converged=True, scheme=scheme
            )
    return None
